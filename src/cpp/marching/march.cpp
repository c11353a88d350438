#include "marching/march.hpp"

#include <stdexcept>

#include "marching/strides.hpp"

namespace fracvar {
namespace {

// Each has a StepMemory with tables of its own, and these must stay in the first cache.
constexpr std::size_t kMostLagged = 12;
constexpr int kFewestStrided = 2048;  // Steps. Fewer are seldom fine enough.

std::vector<int> mode_counts(const MarchSettings& settings) {
  std::vector<int> counts;
  for (const auto& kernel : settings.kernels) counts.push_back(kernel->modes());
  return counts;
}

template <int P>
class March {
 public:
  March(const MarchEquations& equations, const MarchSettings& settings, int points, Block variables,
        const std::vector<Source>& data)
      : equations_(equations),
        settings_(settings),
        variables_(variables),
        n_(equations.size()),
        newton_(equations, points, mode_counts(settings), settings.tolerance),
        q_(n_ * points),
        trends_(n_),
        is_lagged_(settings.kernels.size()) {
    std::vector<char> solved(variables.rows);
    Strides::Inputs inputs;
    for (int row : equations.unknowns) solved[row] = true;
    for (int k = 0; k < equations.values->inputs(); ++k) {
      const Source source = k < variables.rows ? Source{variables[k], 1} : data[k - variables.rows];
      if ((k < variables.rows && solved[k]) || !newton_.reads(k)) continue;
      inputs.emplace_back(k, source);
      if (source.stride) varying_.emplace_back(k, source);
      for (int i = 0; i < points; ++i) newton_.set_input(k, i, *source.data);
    }
    for (int k = 0; k < int(settings.kernels.size()) && P == 1; ++k) {
      if (!settings.kernels[k]->is_steady()) unsteady_.push_back(k);
    }
    if constexpr (P == 1) {
      const bool strided = may_stride();
      if (equations.links.size() <= kMostLagged) lag_the_modes(strided);
      if (strided) strides_.emplace(equations, settings, variables, inputs, lagged_, newton_);
    }
    if (P == 1) newton_.set_roots(settings.roots.data());
    for (int k = 0; k < n_; ++k) trends_[k].value = variables[equations.unknowns[k]][0];
  }

  MarchResult run(const Progress& progress) {
    Reporter report(progress, n_ * p());
    int most = 0;
    for (int cell = 0; cell < variables_.cols / p(); ++cell) {
      if (strides_ && strides_->is_due(cell)) {
        if ((cell = strides_->run(cell, report)) == variables_.cols) break;
        for (int k = 0; k < n_; ++k) {
          for (int back = 5; back > 0; --back)
            trends_[k].move_to(variables_[equations_.unknowns[k]][cell - back]);
        }
      }
      open(cell);
      newton_.iterations = 0;
      bool solved = P == 1 && cell > 1 && newton_.solve(predicted(true), 1, Effort::reusing);
      solved = solved || newton_.solve(predicted(false), 1, Effort::fresh);
      solved = solved || (settings_.persistent && newton_.rescue(predicted(false)));
      if (!solved && cell == 0) solved = newton_.leave_singular_start(predicted(false));
      if (!solved && !settings_.follow) {
        return {std::ptrdiff_t(cell) * p(), newton_.is_defined(predicted(false)), most};
      }
      most = std::max(most, newton_.iterations);
      close(cell, solved);
      report(double(cell) * p());
    }
    return {variables_.cols, true, most};
  }

 private:
  // An unknown's last value, and its backward differences from cell to cell.
  struct Trend {
    double value = 0, first = 0, second = 0, third = 0, fourth = 0;

    void move_to(double next) {
      const double change = next - value, bend = change - first;
      *this = {next, change, bend, bend - second, bend - second - third};
    }
  };

  int p() const { return newton_.p(); }

  bool may_stride() const {
    const auto has_modes = [](const auto& kernel) {
      const std::optional<StepForm> form = kernel->step_form();
      return form && form->losses && kernel->is_steady() && !form->blend;
    };
    return settings_.strided && !settings_.follow && variables_.cols >= kFewestStrided &&
           n_ <= CellJacobian::kFewUnknowns && equations_.links.size() <= kMostLagged &&
           std::ranges::all_of(settings_.kernels, has_modes);
  }

  void lag_the_modes(bool all) {
    for (const MarchLink& link : equations_.links) {
      const CellKernel& kernel = *settings_.kernels[link.kernel];
      const std::optional<StepForm> form = kernel.step_form();
      const bool repays = form && form->losses && (all || kernel.modes() > StepMemory::kLag);
      lagged_.emplace_back();
      if (repays) lagged_.back().emplace(*form, variables_.cols, 1, kStepRounding, false);
      is_lagged_[link.kernel] = repays;
    }
  }

  // Differences count for as long as they fall, as they do where the steps resolve the curve.
  CellValues& predicted(bool with_trend) {
    for (int k = 0; k < n_; ++k) {
      const auto [value, first, second, third, fourth] = trends_[k];
      const bool smooth = std::abs(third) < 0.5 * std::abs(second);
      const double bend = second + third + (std::abs(fourth) < 0.1 * std::abs(third) ? fourth : 0);
      const double next = with_trend ? value + (first + (smooth ? bend : 0)) : value;
      for (int i = 0; i < p(); ++i) q_[k * p() + i] = next;
    }
    for (const auto& [k, sign, value] : equations_.poles) {
      if (sign * (q_[k * p()] - value) <= 0) std::fill_n(&q_[k * p()], p(), trends_[k].value);
    }
    return q_;
  }

  void open(int cell) {
    for (const auto& [input, source] : varying_) {
      for (int i = 0; i < p(); ++i) {
        newton_.set_input(input, i, source.data[(std::ptrdiff_t(cell) * p() + i) * source.stride]);
      }
    }
    for (int k : unsteady_) newton_.set_own(k, *settings_.kernels[k], cell);
    if (P == 1 && cell > 0) return;
    newton_.set_roots(&settings_.roots[cell * p()]);
    for (std::size_t k = 0; k < settings_.kernels.size(); ++k) {
      newton_.set_own(k, *settings_.kernels[k], cell);
      newton_.recall(k, *settings_.kernels[k], cell);
    }
  }

  void close(int cell, bool solved) {
    const int first = cell * p();
    const auto source = [&](int link) {
      const double* given = variables_[equations_.links[link].source] + first;
      return settings_.follow ? given : newton_.source(link);
    };
    for (int link = 0; std::optional<StepMemory>& memory : lagged_) {
      if (memory) *newton_.past(link) = memory->push(*source(link));
      ++link;
    }
    for (std::size_t k = 0; k < settings_.kernels.size(); ++k) {
      if (!is_lagged_[k]) newton_.remember(k, *settings_.kernels[k], cell, source);
    }
    for (int k = 0; k < n_; ++k) {
      double* stored = variables_[equations_.unknowns[k]] + first;
      trends_[k].move_to((settings_.follow ? stored : &q_[k * p()])[p() - 1]);
      for (int i = 0; i < p() && solved; ++i) stored[i] = q_[k * p() + i];
    }
    if (!solved) return;
    newton_.note_sizes(q_);
    for (std::size_t k = 0; k < equations_.defined.size(); ++k) {
      const double* values = newton_.defined(k);
      for (int i = 0; i < p(); ++i) variables_[equations_.defined[k]][first + i] = values[i];
    }
  }

  const MarchEquations& equations_;
  const MarchSettings& settings_;
  Block variables_;
  int n_;
  CellNewton<P> newton_;
  CellValues q_;
  std::vector<Trend> trends_;
  std::vector<char> is_lagged_;                    // By kernel.
  std::vector<std::optional<StepMemory>> lagged_;  // By link.
  std::vector<int> unsteady_;                      // Kernels.
  Strides::Inputs varying_;
  std::optional<Strides> strides_;
};

}  // namespace

MarchResult march(const MarchEquations& equations, const MarchSettings& settings, Block variables,
                  const std::vector<Source>& data, const Progress& progress) {
  equations.check(variables.rows, data.size(), settings.kernels.size());
  const bool equal = settings.roots.size() == 1;
  const int points =
      settings.kernels.empty() || !settings.kernels[0] ? 1 : settings.kernels[0]->points();
  bool fits = variables.cols > 0 && (equal || int(settings.roots.size()) == variables.cols);
  for (const auto& kernel : settings.kernels) {
    fits = fits && kernel && kernel->points() == points &&
           kernel->serves(variables.cols / points) &&
           (equal ? points == 1 : kernel->cells() * points == variables.cols);
  }
  if (!fits) throw std::invalid_argument("the mesh of the march does not fit its kernels");
  if (equal) return March<1>(equations, settings, 1, variables, data).run(progress);
  return March<0>(equations, settings, points, variables, data).run(progress);
}

}  // namespace fracvar
