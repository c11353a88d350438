// The past of a kernel on equal steps, for a pass in either direction, a tile of steps at a time.
//
// The latest sources enter by their own weights, and the modes take only those from kLag steps
// back. So the long sums over the modes do not wait for the step before, and each mode stays in a
// register for four steps.
//
// Weights that vary are expanded about the middle of each tile, where few terms do.
#pragma once

#include <vector>

#include "history/cell_kernel.hpp"
#include "machine/lanes.hpp"

namespace fracvar {

// Steps within a tile are counted in the order of the pass. The kernel's own weight is left out.
class StepMemory {
 public:
  static constexpr int kLag = 8;

  // For `factor` times the kernel, to a relative `error`. The form must have modes.
  StepMemory(const StepForm& form, int nodes, double factor, double error, bool backward);

  // Before each tile, in turn. The last one may reach past the nodes.
  void open(int tile);

  // Four steps, from one that is a multiple of four.
  struct Quartet {
    // What the past gives at step j, once the `fresh` sources before it are set.
    double past(int j) const {
      double sum = -0.0;
      FRACVAR_UNROLL(8)
      for (int k = kLag - 1; k > j; --k) sum += taps[j * down + kLag - k] * older[j - k];
      sum += by_modes[j];  // What comes latest is added last.
      for (int k = j; k > 0; --k) sum += taps[j * down + kLag - k] * fresh[j - k];
      return sum;
    }

    Vec<4> by_modes;
    const double* taps;
    int down;
    double* older;
    double fresh[4];
  };

  // For each in turn. With kExact, slow modes keep their digits.
  template <int W, bool kExact>
  Quartet begin(int step, bool backward) {
    const Vec<4> by_modes = !form_.blend ? advance<W, kExact, false, false>(step)
                            : backward   ? advance<W, kExact, true, false>(step)
                                         : advance<W, kExact, false, true>(step);
    const int down = form_.blend ? kLag : 0;
    return {by_modes, &taps_[step * down], down, sources_ + kLag + step, {}};
  }
  static void end(const Quartet& quartet) {
    const double* fresh = quartet.fresh;
    store<4>(quartet.older, Vec<4>{fresh[0], fresh[1], fresh[2], fresh[3]});
  }

  // For a forward pass that goes one step at a time, in place of all the above. Takes the source of
  // each step in turn, and gives the past of the next one.
  double push(double source) {
    sources_[kLag + step_] = source;
    if (++step_ % kLag == 0 || tile_ < 0) look_ahead();
    return past();
  }
  double past() const {
    const double* taps = &taps_[form_.blend ? step_ * kLag : 0];
    double sum = by_modes_[step_ % kLag];
    for (int k = 1; k < kLag; ++k) sum += taps[k] * sources_[step_ + k];
    return sum;
  }

  // Between those it may go kLag steps at once, from a multiple of that, if the weights are
  // constant. Their `pasts` leave out what they give each other, by the `weight` of each lag.
  double weight(int lag) const { return lag > 0 ? by_lag_[lag] : 0; }
  void pasts(double* found) const {
    in_pieces<kLag>([&](auto w, int j) {
      Vec<w()> sum = load<w()>(by_modes_ + j);
      for (int back = kLag - 1 - j; back > 0; --back)
        sum += sources_[kLag + step_ - back] * load<w()>(by_lag_ + j + back);
      store<w()>(found + j, sum);
    });
  }
  void push_all(const double* sources) {
    double* to = sources_ + kLag + step_;
    in_pieces<kLag>([&](auto w, int j) { store<w()>(to + j, load<w()>(sources + j)); });
    step_ += kLag, look_ahead();
  }

 private:
  void look_ahead();

  template <int W, bool kExact, bool kWeighsSources, bool kWeighsSums>
  Vec<4> advance(int step) {
    const Block series = local_;
    const double* offsets = offsets_ + step + (kWeighsSums ? kLag : 0);
    const double* rates = kExact ? losses_.data() : decays_.data();
    double* modes = modes_.data();
    const auto all = [&](int j) { return sources_[step + j] - Vec<W>{}; };
    const Vec<W> sources[4] = {all(0), all(1), all(2), all(3)};
    Vec<W> sums[4] = {};
    for (int m = 0, count = modes_.size(); m < count; m += W) {
      Vec<W> weights[4], mode = load<W>(modes + m);
      for (Vec<W>& weight : weights) weight = load<W>(series[series.rows - 1] + kLag + m);
      for (int k = series.rows - 2; (kWeighsSources || kWeighsSums) && k >= 0; --k) {
        const Vec<W> term = load<W>(series[k] + kLag + m);
        for (int j = 0; j < 4; ++j) weights[j] = weights[j] * offsets[j] + term;
      }
      const Vec<W> rate = load<W>(rates + m);
      for (int j = 0; j < 4; ++j) {
        const Vec<W> gain = kWeighsSources ? weights[j] * sources[j] : sources[j];
        mode = kExact ? mode + (gain - rate * mode) : rate * mode + gain;
        sums[j] += kWeighsSources ? mode : weights[j] * mode;
      }
      store<W>(modes + m, mode);
    }
    return totals<W>(sums[0], sums[1], sums[2], sums[3]);
  }

  void expand(int tile);

  StepForm form_;
  int nodes_;
  double error_;
  bool backward_;
  // A row has the weights by falling lag, and then those of the modes. The first has a row for each
  // Chebyshev polynomial, and the second for each power of a step's offset.
  Dense series_, local_, powers_;
  std::vector<double> steepness_;  // Bounds on the relative Taylor coefficients.
  std::vector<double> modes_, losses_, decays_, taps_;
  int tile_ = -1, step_ = 0;  // Of `push`.
  double by_modes_[kLag] = {}, by_lag_[2 * kLag] = {};
  // Both start kLag steps before the tile.
  double sources_[kLag + kTileSteps] = {}, offsets_[kLag + kTileSteps] = {};
};

constexpr double kStepRounding = 1e-15;  // The error for a product or a march.

// y += K x, or Kᵀ x, without the own weight.
void add_past(const StepForm& form, const double* x, double* y, int nodes, bool transposed);

}  // namespace fracvar
