#include "history/cell_kernel.hpp"

#include <algorithm>
#include <cmath>
#include <span>
#include <stdexcept>

#include "history/step_memory.hpp"
#include "machine/pipeline.hpp"
#include "machine/simd.hpp"

namespace fracvar {
namespace {

constexpr int kFewRows = 4;     // From here on, products of matrices are quicker.
constexpr double kDead = 1e-2;  // Of the squared error.

void scale(Block a, double factor) {
  for (int i = 0; i < a.rows; ++i) {
    for (int j = 0; j < a.cols; ++j) a[i][j] *= factor;
  }
}

Dense product(Block a, Block b) {
  Dense c(a.rows, b.cols);
  add_product(c, 1, a, b);
  return c;
}

// From the last cell back, drops the directions of the state that no later cell can tell apart.
// The forward pass has left every direction equally easy to reach, so this truncation is balanced.
void drop_unseen(ShortKernel& kernel, const std::vector<double>& units, double error) {
  Dense seen(0, 0);  // From the state after the cell to all later outputs, in a short form.
  for (int k = kernel.size() - 1; k >= 0; --k) {
    CellMaps& cell = kernel[k];
    const int points = cell.own.rows(), rank = cell.entering.cols();
    Dense outputs(points + seen.rows(), rank);
    outputs.all().band(0, points).assign(cell.entering);
    scale(outputs.all().band(0, points), 1 / units[k]);
    add_product(outputs.all().band(points, seen.rows()), 1, seen, cell.carried);
    const Dense kept = row_basis(Dense(outputs), error), back = transposed(kept);
    const Dense tall = product(outputs, back);
    seen = product(row_basis(transposed(tall), 1e-3 * error), tall);
    cell.entering = product(cell.entering, back);
    cell.carried = product(cell.carried, back);
    if (k == 0) break;
    kernel[k - 1].carried = product(kept, kernel[k - 1].carried);
    kernel[k - 1].leaving = product(kept, kernel[k - 1].leaving);
  }
}

}  // namespace

void add_applied(const ShortKernel& kernel, Block y, double factor, Block x, bool transposed) {
  const int cells = kernel.size(), points = x.rows / cells;
  const auto add = transposed ? add_transposed_product : add_product;
  Dense z(0, x.cols), next;
  for (int step = 0; step < cells; ++step) {
    const int k = transposed ? cells - 1 - step : step;
    const CellMaps& cell = kernel[k];
    const Block from = x.band(k * points, points), to = y.band(k * points, points);
    add(to, factor, cell.own, from);
    add(to, factor, transposed ? cell.leaving : cell.entering, z);
    next.reset(transposed ? cell.carried.cols() : cell.carried.rows(), x.cols);
    add(next, 1, cell.carried, z);
    add(next, 1, transposed ? cell.entering : cell.leaving, from);
    std::swap(z, next);
  }
}

CellKernel::CellKernel(Dense own, Dense entering, Dense leaving, Dense losses)
    : own_(std::move(own)),
      entering_(std::move(entering)),
      leaving_(std::move(leaving)),
      losses_(std::move(losses)) {
  const auto fits = [&](const Dense& blocks, int cols) {
    return blocks.rows() == std::ptrdiff_t(cells()) * points() && blocks.cols() == cols;
  };
  if (!own_.rows() || !fits(own_, points()) || !fits(entering_, modes()) ||
      !fits(leaving_, modes())) {
    throw std::invalid_argument("the blocks and modes of a kernel must have the same cells");
  }
}

std::optional<StepForm> CellKernel::step_form() const {
  if (cells() > 1 || points() > 1) return std::nullopt;
  StepForm form{{}, entering_, losses_[0], nullptr};
  for (int m = 0; m < modes(); ++m) form.series[0][m] *= leaving_[0][m];
  return form;
}

void CellKernel::read(int cell, Block z, Block y, bool transposed) const {
  const Block maps = of(transposed ? leaving_ : entering_, cell);
  dispatch([=](auto width) {
    for (int row = 0; row < z.rows; ++row) {
      for (int i = 0; i < maps.rows; ++i)
        y[row][i] = dot_lanes<decltype(width)::value>(maps[i], z[row], maps.cols);
    }
  });
}

void CellKernel::feed(int cell, Block x, Block z, bool transposed) const {
  const Block maps = of(transposed ? entering_ : leaving_, cell);
  const double* losses = losses_[cells() > 1 ? cell : 0];
  dispatch([=](auto width) {
    for (int row = 0; row < z.rows; ++row) {
      const auto step = [&](int m, auto lanes) {
        constexpr int W = decltype(lanes)::value;
        const Vec<W> old = load<W>(z[row] + m);
        Vec<W> gain = -load<W>(losses + m) * old;
        for (int i = 0; i < maps.rows; ++i) gain += x[row][i] * load<W>(maps[i] + m);
        store<W>(z[row] + m, old + gain);
      };
      int m = 0;
      for (; m + width <= maps.cols; m += width) step(m, width);
      for (; m < maps.cols; ++m) step(m, Width<1>{});
    }
  });
}

void CellKernel::step(int cell, const double* x, Block z, double* y) const {
  if (cells() > 1) {
    feed(cell, {const_cast<double*>(x), z.rows, 1, 1}, z, false);
    if (cell + 1 < cells()) read(cell + 1, z, {y, z.rows, 1, 1}, false);
    return;
  }
  const double *entering = entering_[0], *leaving = leaving_[0], *losses = losses_[0];
  const int count = modes();
  dispatch([=](auto width) {
    constexpr int W = decltype(width)::value;
    for (int row = 0; row < z.rows; ++row) {
      double* __restrict state = z[row];
      const double source = x[row];
      const auto advance = [&](int m, auto lanes) {
        constexpr int L = decltype(lanes)::value;
        const Vec<L> old = load<L>(state + m);
        const Vec<L> next = old + (source * load<L>(leaving + m) - load<L>(losses + m) * old);
        store<L>(state + m, next);
        return next * load<L>(entering + m);
      };
      Vec<W> even{}, odd{};
      int m = 0;
      for (; m + 2 * W <= count; m += 2 * W)
        even += advance(m, width), odd += advance(m + W, width);
      double sum = total<W>(even + odd);
      for (; m < count; ++m) sum += advance(m, Width<1>{})[0];
      y[row] = sum;
    }
  });
}

void CellKernel::add_applied(Block x, Block y, bool transposed) const {
  const int p = points();
  if (x.rows > kBand) {
    const auto one_band = [&](int band) {
      const int first = band * kBand, count = std::min(kBand, x.rows - first);
      add_applied(x.band(first, count), y.band(first, count), transposed);
    };
    return share_out((x.rows + kBand - 1) / kBand, std::int64_t(x.rows) * x.cols * modes() / 16,
                     [] {}, one_band);
  }
  if (const std::optional<StepForm> form = step_form()) {
    const bool steady = is_steady();
    for (int row = 0; row < x.rows; ++row) {
      add_past(*form, x[row], y[row], x.cols, transposed);
      if (steady) add_multiple<2>(y[row], own(0)[0][0], x[row], x.cols);
      for (int i = 0; i < x.cols && !steady; ++i) y[row][i] += own(i)[0][0] * x[row][i];
    }
    return;
  }
  if (x.rows >= kFewRows && has_short_form()) return add_applied_to_many(x, y, transposed);
  Dense z(x.rows, modes()), past(x.rows, p);
  for (int step = 0, count = x.cols / p; step < count; ++step) {
    const int k = transposed ? count - 1 - step : step;
    const Block from = x.part(0, k * p, x.rows, p), to = y.part(0, k * p, x.rows, p);
    read(k, z, past, transposed);
    feed(k, from, z, transposed);
    const Block block = own(k);
    if (p > 1) add_product(to, 1, from, transposed ? block : fracvar::transposed(block).all());
    for (int row = 0; row < x.rows; ++row) {
      if (p == 1) to[row][0] += block[0][0] * from[row][0];
      for (int i = 0; i < p; ++i) to[row][i] += past[row][i];
    }
  }
}

// The modes have a column for each row of x.
void CellKernel::add_applied_to_many(Block x, Block y, bool transposed) const {
  const int p = points(), count = cells();
  Dense z(modes(), x.rows), given(p, x.rows), found;
  for (int step = 0; step < count; ++step) {
    const int k = transposed ? count - 1 - step : step;
    for (int row = 0; row < x.rows; ++row) {
      for (int i = 0; i < p; ++i) given[i][row] = x[row][k * p + i];
    }
    (transposed ? add_transposed_product : add_product)(found.reset(p, x.rows), 1, own(k), given);
    add_product(found, 1, of(transposed ? leaving_ : entering_, k), z);
    for (int row = 0; row < x.rows; ++row) {
      for (int i = 0; i < p; ++i) y[row][k * p + i] += found[i][row];
    }
    dispatch([modes = z.all(), losses = losses_[k]](auto) {
      for (int m = 0; m < modes.rows; ++m) {
        const double loss = losses[m];
        for (double& mode : std::span(modes[m], modes.cols)) mode -= loss * mode;
      }
    });
    add_transposed_product(z, 1, of(transposed ? entering_ : leaving_, k), given);
  }
}

const ShortKernel& CellKernel::shortened(double error) const {
  if (!is_steady() && cells() == 1) throw std::invalid_argument("this kernel has no short form");
  const std::lock_guard lock(mutex_);
  if (const auto found = shortened_.find(error); found != shortened_.end()) return found->second;
  const int count = cells(), p = points(), width = modes();
  std::vector<double> units(count);
  Dense felt(count + 1, width);  // The squared effect of each mode from each cell on.
  for (int k = count - 1; k >= 0; --k) {
    units[k] = std::sqrt(std::max(own(k).largest(), 1e-300));
    for (int m = 0; m < width; ++m) {
      felt[k][m] = felt[k + 1][m] * (1 - losses_[k][m]) * (1 - losses_[k][m]);
      for (int i = 0; i < p; ++i) felt[k][m] += std::pow(of(entering_, k)[i][m] / units[k], 2);
    }
  }
  ShortKernel kernel(count);
  Dense amplitudes(0, 0);  // The modes in terms of the short state.
  for (int k = 0; k < count; ++k) {
    // Only the modes that are alive at this edge, which are the first ones.
    const int rank = amplitudes.cols(), before = amplitudes.rows();
    const Block leaving = of(leaving_, k);
    int alive = width;
    const auto strength = [&](int m) {
      double square = 0;
      for (int j = 0; j < rank && m < before; ++j)
        square += std::pow((1 - losses_[k][m]) * amplitudes[m][j], 2);
      for (int i = 0; i < p; ++i) square += std::pow(leaving[i][m] / units[k], 2);
      return square * felt[k + 1][m];
    };
    while (alive && strength(alive - 1) < kDead * error * error) --alive;
    Dense reached(alive, rank + p), weighted(alive, rank + p);
    for (int m = 0; m < alive; ++m) {
      const double decay = 1 - losses_[k][m], weight = std::sqrt(felt[k + 1][m]),
                   unit = 1 / units[k];
      for (int j = 0; j < rank && m < before; ++j) reached[m][j] = decay * amplitudes[m][j];
      for (int i = 0; i < p; ++i) reached[m][rank + i] = unit * leaving[i][m];
      for (int j = 0; j < rank + p; ++j) weighted[m][j] = weight * reached[m][j];
    }
    const Dense basis = row_basis(weighted, 0.3 * error);
    kernel[k] = {Dense(own(k)), product(of(entering_, k).part(0, 0, p, before), amplitudes),
                 Dense(basis.all().part(0, 0, basis.rows(), rank)),
                 Dense(basis.all().part(0, rank, basis.rows(), p))};
    scale(kernel[k].leaving, units[k]);
    amplitudes = product(reached, transposed(basis));
  }
  drop_unseen(kernel, units, error);
  return shortened_[error] = std::move(kernel);
}

}  // namespace fracvar
