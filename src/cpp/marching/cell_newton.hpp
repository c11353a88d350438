// Newton's method on the equations of one cell, and the past that the cells before it have left.
#pragma once

#include <algorithm>
#include <cmath>
#include <limits>

#include "history/cell_kernel.hpp"
#include "machine/lanes.hpp"
#include "marching/cell_jacobian.hpp"

namespace fracvar {

using CellValues = std::vector<double>;  // By unknown, and then by node.

enum class Effort {
  confirming,  // Gives up unless q is all but the root, and the last Jacobian is still good.
  reusing,     // Starts with the last Jacobian, and gives up as soon as the steps grow.
  fresh,
  patient,  // Takes steps that grow, and shortens those that leave the domain of the formulas.
};

// P is the number of equal steps in a cell, or 0 for a polynomial of any degree.
template <int P>
class CellNewton {
 public:
  // `modes` has the most that each kernel will have.
  CellNewton(const MarchEquations& equations, int points, const std::vector<int>& modes,
             double tolerance)
      : equations_(equations),
        points_(points),
        n_(equations.size()),
        tolerance_(tolerance),
        values_(*equations.values, points),
        slopes_(*equations.slopes, points),
        jacobian_(equations, points),
        step_(n_ * points),
        roots_(points),
        own_(modes.size() * points, points),
        columns_(modes.size() * points, points),
        past_(equations.links.size(), points),
        sources_(equations.links.size(), points) {
    int first = 0;
    for (std::size_t k = 0; k < modes.size(); ++k) {
      const int count = std::ranges::count(equations.links, int(k), &MarchLink::kernel);
      memories_.push_back({first, Dense(count, modes[k])}), first += count;
    }
    for (double size : equations.unknown_sizes) floors.push_back(1e-5 * size);
    for (double size : equations.residual_sizes) units_.push_back(1 / size);
    for (int k = 0; k < equations.values->outputs(); ++k) outputs_.push_back(values_.output(k));
  }

  int p() const { return P ? P : points_; }
  bool reads(int input) const { return values_.reads(input) || slopes_.reads(input); }
  void set_input(int input, int node, double value) {
    values_.input(input)[node] = slopes_.input(input)[node] = value;
  }
  // At the last q whose residual was taken.
  const double* source(int link) const { return outputs_[n_ + link]; }
  const double* defined(int k) const { return outputs_[equations_.first_defined() + k]; }

  double* past(int link) { return past_[link]; }

  // The square roots of the cell's weights, and its part of a kernel. Once for each change.
  void set_roots(const double* roots) { std::copy_n(roots, p(), roots_.data()); }
  void set_own(int k, const CellKernel& kernel, int cell) {
    const Block own = kernel.own(cell);
    set_own(k, [&](int i, int j) { return own[i][j] * roots_[j] / roots_[i]; });
  }
  template <class Entries>
  void set_own(int k, Entries entry) {
    for (int i = 0; i < p(); ++i) {
      for (int j = 0; j < p(); ++j) own_[k * p() + i][j] = columns_[k * p() + j][i] = entry(i, j);
    }
  }
  void forget_jacobian() { sign_ = 0; }

  // For each kernel, before the cell is solved. On equal steps `remember` has done it.
  void recall(int k, const CellKernel& kernel, int cell) {
    const auto& [first, modes] = memories_[k];
    const Block past = past_.all().band(first, modes.rows());
    kernel.read(cell, modes, past, false);
    for (int l = 0; l < past.rows; ++l) {
      for (int i = 0; i < p(); ++i) past[l][i] /= roots_[i];
    }
  }

  // For each kernel, once it is solved: takes the rows `source_of(link)` into the past.
  template <class Sources>
  void remember(int k, const CellKernel& kernel, int cell, Sources source_of) {
    const auto& [first, modes] = memories_[k];
    const Block sources = sources_.all().band(first, modes.rows());
    for (int l = 0; l < sources.rows; ++l) {
      const double* given = source_of(first + l);
      for (int i = 0; i < p(); ++i) sources[l][i] = P == 1 ? given[i] : given[i] * roots_[i];
      if (P != 1) std::fill(modes[l] + kernel.modes(), modes[l] + modes.cols(), 0.0);
    }
    if (P == 1) return kernel.step(cell, sources[0], modes, past_[first]);
    kernel.feed(cell, sources, modes, false);
  }

  // What an unknown has been raises the size below which its changes count as absolute.
  void note_sizes(const CellValues& q) {
    for (int k = 0; k < n_; ++k) {
      if (P) floors[k] += 1e-3 * P * std::abs(q[k * p()]) * roots_[0] * roots_[0];
      for (int i = 0; i < p() && !P; ++i)
        floors[k] += 1e-3 * std::abs(q[k * p() + i]) * roots_[i] * roots_[i];
    }
  }

  // Whether q has become the root near it, with that `share` of the cell's own integrals.
  bool solve(CellValues& q, double share, Effort effort) {
    const bool patient = effort == Effort::patient, confirming = effort == Effort::confirming;
    const double stale = n_ * p() > kLargeJacobian ? kStaleLarge : kStaleSmall;
    bool renew = effort > Effort::reusing || !sign_;
    double previous = kInfinity;
    if (!renew && jacobian_.overstates([&]() -> auto& { return run_on(slopes_, q), slopes_; })) {
      if (confirming) return false;
      renew = true;
    }
    if (!residual(q, share)) return false;
    for (int count = 0; count < (patient ? kPatientIterations : kIterations); ++count) {
      if (std::ranges::all_of(step_, [](double value) { return value == 0; })) return true;
      if (renew) {
        run_on(slopes_, q);
        sign_ = jacobian_.factor(slopes_, own_, share), rate_ = 1;
        if (!sign_ && jacobian_.pivot_fully()) sign_ = jacobian_.factor(slopes_, own_, share);
        if (!sign_) return false;
      }
      ++iterations;
      if (!jacobian_.solve(step_.data())) {
        renew = true, previous = kInfinity;
        if (residual(q, share)) continue;
        return false;
      }
      const bool stopped = stop_before_poles(q);
      if (patient) kept_ = q;
      double size = take_step(q);
      const double stiffness = jacobian_.stiffness();
      // The sources are then as near to those of the root as another evaluation would bring them.
      if (P && size * stiffness <= std::min(tolerance_, kUnseen) && !renew) return is_principal();
      const bool is_near = size <= std::max(std::min(kForeseen, stale * previous), tolerance_);
      if (confirming && (stopped || !is_near)) return false;
      for (int halvings = 0; !residual(q, share); ++halvings) {
        if (!patient || halvings == 30) return false;
        for (std::size_t i = 0; i < q.size(); ++i) q[i] = (q[i] + kept_[i]) / 2;
        size = std::max(size / 2, kRounding);
      }
      if (stopped) {
        renew = true, previous = kInfinity;
        continue;
      }
      // Until it is measured again, the rate of the step before stands, and is trusted less.
      const bool measured = previous < kInfinity;
      const double rate = rate_ = measured      ? size / previous
                                  : P && !count ? kAgeing * rate_ + kLeastRate
                                                : 1;
      if (size * std::min(rate, 1.0) * stiffness <= tolerance_ ||
          (measured && size <= tolerance_) ||
          (size < kRounding && rate > 0.5 && measured && renew)) {
        return is_principal();
      }
      const bool slow = count > 1 && measured && rate > 0.7 && renew;
      if (!patient && (slow || (effort == Effort::reusing && measured && rate > 1))) return false;
      // Far from the root, an old Jacobian would lead to another one.
      renew = count ? rate > stale : size > 0.1;
      previous = size;
    }
    return false;
  }

  // Follows the root as the cell's own share of the integrals rises from 0 to 1. Past a fold, as in
  // a relaxation oscillation, a step has to jump; a cell should be split instead.
  bool rescue(CellValues& q) {
    const CellValues start = q;
    CellValues last = q;
    double reached = 0, stride = 0.25;
    for (int count = 0; count < 60 && stride >= std::max(1e-3 * reached, 1e-12); ++count) {
      const double share = std::min(reached + stride, 1.0);
      if (!solve(q = last, share, Effort::fresh)) {
        stride /= 4;
      } else if (share == 1) {
        return true;
      } else {
        reached = share, stride *= 3, last = q;
      }
    }
    if (p() > 1 && reached > 0) return false;
    return solve(q = start, 1, Effort::patient) || solve(q = last, 1, Effort::patient);
  }

  // For a first cell. An equation that is implicit in its derivatives, as y y′ = f is, may be
  // singular at the initial values q, and then tells Newton's method nothing. So the derivatives
  // start from their guesses, or else from ± their sizes, and the links' outputs follow from them.
  bool leave_singular_start(CellValues& q) {
    run_on(slopes_, q);
    sign_ = 0;  // The factors are overwritten.
    if (jacobian_.factor(slopes_, own_, 0)) return false;
    const CellValues start = q;
    std::vector<int> output(n_, -1);  // By equation. A link's first pivot is its output.
    for (auto pivot = equations_.pivots.rbegin(); pivot != equations_.pivots.rend(); ++pivot) {
      output[pivot->first] = pivot->second;
    }
    for (const double sign : {1.0, -1.0}) {
      for (int i = 0; i < n_ * p(); ++i) {
        q[i] = start[i] ? start[i] : sign * equations_.unknown_sizes[i / p()];
      }
      // Each pass settles one more link of a chain.
      for (int pass = 0; pass < std::min(past_.rows(), kLongestChain) && residual(q, 1); ++pass) {
        for (const MarchLink& link : equations_.links) {
          const int e = link.equation;
          for (int i = 0; i < p() && output[e] >= 0; ++i) {
            q[output[e] * p() + i] -= step_[e * p() + i] / units_[e];
          }
        }
      }
      if (solve(q, 1, Effort::patient)) return true;
    }
    return false;
  }

  // Whether the formulas are finite at q, or q is too large for them to be.
  bool is_defined(CellValues& q) {
    return residual(q, 1) || Block{q.data(), 1, int(q.size()), 0}.largest() > 1e290;
  }

  int iterations = 0;
  CellValues floors;  // For each unknown.

 private:
  static constexpr double kInfinity = std::numeric_limits<double>::infinity();
  static constexpr double kRounding = 1e-7;  // A step below this that no longer shrinks is noise.
  static constexpr double kUnseen = 1e-11, kForeseen = 1e-7;
  // A slower contraction calls for a new Jacobian. A large one is worth more iterations.
  static constexpr double kStaleSmall = 0.01, kStaleLarge = 0.1;
  static constexpr double kAgeing = 1.1, kLeastRate = 1e-4;
  static constexpr int kLongestChain = 16;
  static constexpr int kLargeJacobian = 16, kIterations = 24, kPatientIterations = 100;

  struct Memory {
    int first;    // Link.
    Dense modes;  // A row for each link.
  };

  template <class Body>
  void each_node(Body body) const {
    if constexpr (P > 0) return in_pieces<P>(body);
    int i = 0;
    for (; i + 2 <= points_; i += 2) body(Width<2>{}, i);
    if (i < points_) body(Width<1>{}, i);
  }

  void copy(const double* from, double* to) const {
    each_node([&](auto w, int i) { store<w()>(to + i, load<w()>(from + i)); });
  }

  void run_on(FormulaTape::Registers& registers, const CellValues& q) const {
    for (int k = 0; k < n_; ++k) copy(&q[k * p()], registers.input(equations_.unknowns[k]));
    registers.run(p());
  }

  // Leaves the scaled residual in `step_`. False if it is not finite.
  bool residual(const CellValues& q, double share) {
    run_on(values_, q);
    for (int k = 0; k < n_; ++k) copy(outputs_[k], &step_[k * p()]);
    for (int l = 0; l < past_.rows(); ++l) {
      const MarchLink& link = equations_.links[l];
      const double *given = source(l), *block = columns_[link.kernel * p()];
      double* step = &step_[link.equation * p()];
      each_node([&](auto w, int i) {
        Vec<w()> own = given[0] * load<w()>(block + i);
        for (int j = 1; j < p(); ++j) own += given[j] * load<w()>(block + j * p() + i);
        store<w()>(step + i,
                   load<w()>(step + i) - link.gain * (load<w()>(past_[l] + i) + share * own));
      });
    }
    for (const auto& [rows, first, matrix] : equations_.products) {
      const Block terms = terms_.reset(matrix.cols(), p()), sums = sums_.reset(matrix.rows(), p());
      for (int k = 0; k < terms.rows; ++k) std::copy_n(outputs_[first + k], p(), terms[k]);
      add_product(sums, 1, matrix, terms);
      for (int k = 0; k < sums.rows; ++k) {
        for (int i = 0; i < p(); ++i) step_[rows[k] * p() + i] += sums[k][i];
      }
    }
    double sum = 0;
    for (int k = 0; k < n_; ++k) {
      each_node([&](auto w, int i) {
        const Vec<w()> scaled = units_[k] * load<w()>(&step_[k * p() + i]);
        store<w()>(&step_[k * p() + i], scaled), sum += total<w()>(scaled);
      });
    }
    return std::isfinite(sum);
  }

  // Gives its largest relative part.
  double take_step(CellValues& q) const {
    double size = 0;
    for (int k = 0; k < n_; ++k) {
      double change = 0, value = 0;
      each_node([&](auto w, int i) {
        const Vec<w()> step = equations_.unknown_sizes[k] * load<w()>(&step_[k * p() + i]);
        const Vec<w()> moved = load<w()>(&q[k * p() + i]) - step;
        store<w()>(&q[k * p() + i], moved);
        change = std::max(change, largest<w()>(step)), value = std::max(value, largest<w()>(moved));
      });
      size = std::max(size, change / (value + floors[k]));
    }
    return size;
  }

  // An implicit step has other roots than the one that grows out of the past as it lengthens from
  // 0, even beyond a blow-up. The determinant changes sign on the way to them.
  bool is_principal() {
    if (sign_ == reference_sign_) return true;
    const int sign = std::exchange(sign_, 0);  // The factors are overwritten.
    reference_sign_ = jacobian_.factor(slopes_, own_, 0);
    if (!reference_sign_) reference_sign_ = sign;
    return sign == reference_sign_;
  }

  // Shortens the step in each unknown that it would take most of the way to a pole.
  bool stop_before_poles(const CellValues& q) {
    bool stopped = false;
    for (const auto& [k, sign, value] : equations_.poles) {
      for (int i = k * p(); i < (k + 1) * p(); ++i) {
        const double most = 0.9 * (q[i] - value) / equations_.unknown_sizes[k];
        if (sign * step_[i] > sign * most && sign * most > 0) step_[i] = most, stopped = true;
      }
    }
    return stopped;
  }

  const MarchEquations& equations_;
  int points_, n_;
  double tolerance_, rate_ = 1;
  FormulaTape::Registers values_, slopes_;
  CellJacobian jacobian_;
  std::vector<const double*> outputs_;
  std::vector<Memory> memories_;
  CellValues step_, roots_, units_, kept_;
  Dense own_, columns_, past_, sources_, terms_, sums_;
  int sign_ = 0, reference_sign_ = 2;
};

}  // namespace fracvar
