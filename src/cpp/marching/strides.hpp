// Several equal steps of a march as one cell, where they resolve the curve so well that it can be
// foreseen. The formulas and the sums then fill vectors, and one evaluation often does for all.
#pragma once

#include <optional>

#include "history/step_memory.hpp"
#include "marching/cell_newton.hpp"

namespace fracvar {

class Strides {
 public:
  static constexpr int kSteps = StepMemory::kLag;
  static constexpr int kKnown = 5;  // Values, a stride apart, from which the next are foreseen.
  using Inputs = std::vector<std::pair<int, Source>>;

  // `memories` has one for each link, with constant weights. `single` takes the other steps.
  Strides(const MarchEquations& equations, const MarchSettings& settings, Block variables,
          const Inputs& inputs, std::vector<std::optional<StepMemory>>& memories,
          CellNewton<1>& single)
      : equations_(equations),
        variables_(variables),
        memories_(memories),
        single_(single),
        newton_(equations, kSteps, std::vector<int>(settings.kernels.size()), settings.tolerance),
        q_(equations.size() * kSteps) {
    for (const auto& [input, source] : inputs) {
      if (source.stride) varying_.emplace_back(input, source);
      for (int i = 0; i < kSteps; ++i) newton_.set_input(input, i, *source.data);
    }
    newton_.set_roots(std::vector(kSteps, settings.roots[0]).data());
    for (std::size_t l = 0; l < memories.size(); ++l) {
      const int k = equations.links[l].kernel;
      const double own = settings.kernels[k]->own(0)[0][0];
      newton_.set_own(k, [&](int i, int j) { return i == j ? own : memories[l]->weight(i - j); });
    }
    for (int m = 0; m < kKnown; ++m) {  // Lagrange's polynomials
      for (int i = 0; i < kSteps; ++i) {
        foresight_[m][i] = 1;
        for (int other = 0; other < kKnown; ++other) {
          if (other != m) foresight_[m][i] *= ((i + 1.0) / kSteps + other) / (other - m);
        }
      }
    }
  }

  bool is_due(int node) const { return node == next_try_; }

  // Goes on from a node that is due for as long as it can, and gives the first that is left.
  int run(int first, Reporter& report) {
    int node = first;
    newton_.floors = single_.floors, newton_.forget_jacobian();
    for (bool going = true; going; report(node)) {
      dispatch_narrow([&](auto) {
        for (int k = 0; k < kSteps && (going = take(node)); ++k) node += kSteps;
      });
    }
    single_.floors = newton_.floors;
    for (std::size_t l = 0; l < memories_.size(); ++l) *single_.past(l) = memories_[l]->past();
    // A new Jacobian costs about as much as the single steps of n² strides.
    const bool has_paid = node - first > kSteps * equations_.size() * equations_.size();
    pause_ = has_paid ? kSteps : std::min(2 * pause_, kLongestPause);
    next_try_ = std::ptrdiff_t(node) + pause_;
    return node;
  }

 private:
  static constexpr int kLongestPause = 4096;

  bool take(int node) {
    if (variables_.cols - node < kSteps || !foresee(node)) return false;
    for (const auto& [input, source] : varying_) {
      for (int i = 0; i < kSteps; ++i)
        newton_.set_input(input, i, source.data[(std::ptrdiff_t(node) + i) * source.stride]);
    }
    for (std::size_t l = 0; l < memories_.size(); ++l) memories_[l]->pasts(newton_.past(l));
    if (!newton_.solve(q_, 1, Effort::confirming)) return false;
    for (std::size_t l = 0; l < memories_.size(); ++l) memories_[l]->push_all(newton_.source(l));
    for (int k = 0; int row : equations_.unknowns) keep(&q_[kSteps * k++], row, node);
    for (int k = 0; int row : equations_.defined) keep(newton_.defined(k++), row, node);
    newton_.note_sizes(q_);
    return true;
  }

  // False if that leads past a pole.
  bool foresee(int node) {
    for (int k = 0; int row : equations_.unknowns) {
      const double* last = variables_[row] + node - 1;
      in_pieces<kSteps>([&](auto w, int i) {
        Vec<w()> change{};
        for (int m = 1; m < kKnown; ++m)
          change += (last[-m * kSteps] - *last) * load<w()>(foresight_[m] + i);
        store<w()>(&q_[k * kSteps + i], *last + change);
      });
      ++k;
    }
    return std::ranges::all_of(equations_.poles, [&](const MarchPole& pole) {
      return pole.sign * (q_[(pole.unknown + 1) * kSteps - 1] - pole.value) > 0;
    });
  }

  void keep(const double* values, int row, int node) const {
    double* to = variables_[row] + node;
    in_pieces<kSteps>([&](auto w, int i) { store<w()>(to + i, load<w()>(values + i)); });
  }

  const MarchEquations& equations_;
  Block variables_;
  std::vector<std::optional<StepMemory>>& memories_;
  CellNewton<1>& single_;
  CellNewton<kSteps> newton_;
  CellValues q_;
  Inputs varying_;
  double foresight_[kKnown][kSteps];
  int pause_ = kSteps;
  std::ptrdiff_t next_try_ = kTileSteps;
};

}  // namespace fracvar
