#include "history/step_memory.hpp"

#include <algorithm>
#include <cmath>

namespace fracvar {
namespace {

constexpr int kWidest = 4;             // Idle modes fill the last vector.
constexpr double kFaded = 1e-290;      // Subnormal modes can stay for ever, and are slow.
constexpr double kShareOfError = 0.1;  // That one dropped mode may have.

// powers[k][j] becomes the coefficient of δᵏ in T_j(centre + δ).
void shift_chebyshev(Block powers, double centre) {
  powers[0][0] = 1;
  for (int j = 1; j < powers.cols; ++j) {
    for (int k = 0; k < powers.rows; ++k) {
      const double once = centre * powers[k][j - 1] + (k ? powers[k - 1][j - 1] : 0);
      powers[k][j] = j > 1 ? 2 * once - powers[k][j - 2] : once;
    }
  }
}

}  // namespace

StepMemory::StepMemory(const StepForm& form, int nodes, double factor, double error, bool backward)
    : form_(form), nodes_(nodes), error_(error), backward_(backward) {
  const Block given = form.series;
  const int terms = given.rows;
  Dense taps(terms, kLag), kept(terms, given.cols + kWidest);
  std::vector<double> sizes(given.cols), shares(terms);
  double first = 0;
  for (int m = 0; m < given.cols; ++m) {
    for (int j = 0; j < terms; ++j) sizes[m] += std::abs(given[j][m]);
    first += given[0][m];
  }
  for (int m = 0; m < given.cols; ++m) {
    const double loss = form.losses[m];
    double left = 1;
    for (int k = 1; k < kLag; ++k, left *= 1 - loss) {
      for (int j = 0; j < terms; ++j) taps[j][kLag - k] += factor * left * given[j][m];
    }
    for (int j = 0; j < terms && sizes[m] > 0; ++j) {
      shares[j] = std::max(shares[j], std::abs(given[j][m]) / sizes[m]);
    }
    if (sizes[m] * std::abs(left) <= kShareOfError * error * std::abs(first) * loss) continue;
    for (int j = 0; j < terms; ++j) kept[j][losses_.size()] = factor * left * given[j][m];
    losses_.push_back(loss);
  }
  const int count = (losses_.size() + kWidest - 1) / kWidest * kWidest;
  losses_.resize(count, 1.0), modes_.resize(count);
  for (double loss : losses_) decays_.push_back(1 - loss);
  series_.reset(terms, kLag + count).part(0, 0, terms, kLag).assign(taps);
  series_.all().part(0, kLag, terms, count).assign(kept.all().part(0, 0, terms, count));
  if (!form.blend) {
    local_ = series_, taps_.assign(taps[0], taps[0] + kLag);
    for (int lag = 1; lag < kLag; ++lag) by_lag_[lag] = taps_[kLag - lag];
    return;
  }
  shift_chebyshev(powers_.reset(terms, terms), 1);
  for (int k = 0; k < terms; ++k) steepness_.push_back(dot(powers_[k], shares.data(), terms));
  taps_.resize(kLag * kTileSteps);
}

void StepMemory::open(int tile) {
  std::copy_n(sources_ + kTileSteps, kLag, sources_);
  for (double& mode : modes_) mode = std::abs(mode) < kFaded ? 0 : mode;
  if (form_.blend) expand(tile);
}

void StepMemory::look_ahead() {
  if (tile_ < 0) return open(++tile_);  // The modes get nothing from the first steps.
  if (step_ == kTileSteps) open(++tile_), step_ = 0;
  dispatch_narrow([&](auto width) {
    FRACVAR_UNROLL(1)
    for (int j = 0; j < kLag; j += 4)
      store<4>(by_modes_ + j, begin<width(), true>(step_ + j, false).by_modes);
  });
}

void StepMemory::expand(int tile) {
  const std::ptrdiff_t first = std::ptrdiff_t(tile) * kTileSteps, last = nodes_ - 1;
  const std::ptrdiff_t start = backward_ ? first + kTileSteps + kLag - 1 : first - kLag;
  double lows[4] = {1, 1, 1, 1}, highs[4] = {-1, -1, -1, -1};
  for (int step = 0; step < kLag + kTileSteps; step += 4) {
    for (int j = 0, i = step; j < 4; ++j, ++i) {
      const double blend = offsets_[i] =
          form_.blend[std::clamp<std::ptrdiff_t>(backward_ ? start - i : start + i, 0, last)];
      lows[j] = std::min(lows[j], blend), highs[j] = std::max(highs[j], blend);
    }
  }
  const double low = std::ranges::min(lows), high = std::ranges::max(highs);
  for (double& offset : offsets_) offset -= (low + high) / 2;
  const double reach = (high - low) / 2;
  int terms = series_.rows();
  double tail = 0, reaches[kMostSeriesTerms];
  reaches[0] = 1;
  for (int k = 1; k < terms; ++k) reaches[k] = reaches[k - 1] * reach;
  while (terms > 1 && (tail += steepness_[terms - 1] * reaches[terms - 1]) <= error_) --terms;
  shift_chebyshev(powers_.reset(terms, series_.rows()), (low + high) / 2);
  const Block local = local_.reset(terms, series_.cols());
  add_product(local, 1, powers_, series_);
  // A weight belongs to the later of its two steps, which a backward pass has met first.
  dispatch_narrow([local, taps = taps_.data(), offsets = offsets_, backward = backward_](auto) {
    for (int i = 0; i < kTileSteps; ++i) {
      const auto at = [&](int lag) {
        return backward ? load<4>(offsets + i + lag) : offsets[kLag + i] - Vec<4>{};
      };
      const Vec<4> early = at(0), late = at(4);
      Vec<4> older = load<4>(local[local.rows - 1]), newer = load<4>(local[local.rows - 1] + 4);
      for (int k = local.rows - 2; k >= 0; --k)
        older = older * early + load<4>(local[k]), newer = newer * late + load<4>(local[k] + 4);
      store<4>(taps + i * kLag, older), store<4>(taps + i * kLag + 4, newer);
    }
  });
}

void add_past(const StepForm& form, const double* x, double* y, int nodes, bool transposed) {
  for (const auto& [back, weight] : form.taps) {
    if (back >= nodes) continue;
    add_multiple<2>(transposed ? y : y + back, weight, transposed ? x + back : x, nodes - back);
  }
  if (!form.losses) return;
  StepMemory memory(form, nodes, 1, kStepRounding, transposed);
  const int tiles = (nodes - 1) / kTileSteps + 1;
  for (int count = 0; count < tiles; ++count) {
    const int tile = transposed ? tiles - 1 - count : count;
    const auto node = [&](int step) {
      return std::ptrdiff_t(tile) * kTileSteps + (transposed ? kTileSteps - 1 - step : step);
    };
    memory.open(tile);
    dispatch_narrow([&](auto width) {
      for (int step = 0; step < kTileSteps; step += 4) {
        StepMemory::Quartet quartet = memory.begin<width(), true>(step, transposed);
        FRACVAR_UNROLL(4)
        for (int j = 0; j < 4; ++j) {
          if (const auto i = node(step + j); i < nodes)
            y[i] += quartet.past(j), quartet.fresh[j] = x[i];
        }
        memory.end(quartet);
      }
    });
  }
}

}  // namespace fracvar
