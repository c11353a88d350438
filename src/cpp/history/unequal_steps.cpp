// With order = degree + β and β <= 1, the whole integrals turn the steps into a piecewise
// polynomial F. Then I^β F is a closed form over the last cell, plus modes for all earlier ones:
//
//   z(t) = ∫ exp(-s (t - τ)) F(τ) dτ,
//   z(t + h) = exp(-s h) z(t) + Σ_j F^(j)(t) h^(j+1) φ_(j+1)(s h),   φ_j(x) = Σ_k (-x)^k / (k + j)!
#include "history/unequal_steps.hpp"

#include <algorithm>
#include <array>
#include <atomic>
#include <cmath>
#include <cstdint>
#include <numbers>
#include <numeric>
#include <stdexcept>
#include <vector>

#include "history/exponential_sum.hpp"
#include "machine/simd.hpp"
#include "machine/watch.hpp"

namespace fracvar {
namespace {

constexpr int most_terms = static_cast<int>(largest_order) + 1;
// exp(-dead) is below rounding.
constexpr double dead = 40;

constexpr auto inverse_factorial = [] {
  std::array<double, most_terms + 1> table{1};
  for (int k = 1; k <= most_terms; ++k) table[k] = table[k - 1] / k;
  return table;
}();

// exp(-x) for x >= 0.
template <int W>
Vec<W> decay(Vec<W> x) {
  using Bits = Vec<W, std::uint64_t>;
  constexpr double shifter = 0x1.8p52, ln2_high = 0x1.62e42feep-1, ln2_low = 0x1.a39ef35793c76p-33;
  const auto negligible = x > 200;
  x = choose(negligible, Vec<W>{}, x);
  const Vec<W> shifted = shifter - x * std::numbers::log2e, twos = shifted - shifter;
  const Vec<W> rest = (-x - twos * ln2_high) - twos * ln2_low;
  Vec<W> sum = {};
  for (int k = 13; k >= 0; --k) sum = sum * rest + inverse_factorial[k];
  const Bits scaled = std::bit_cast<Bits>(sum) + (std::bit_cast<Bits>(shifted) << 52);
  return choose(negligible, Vec<W>{}, std::bit_cast<Vec<W>>(scaled));
}

// What all rows share. Lengths are in units of the whole interval.
struct Mesh {
  Mesh(double order, const double* cell_widths, std::size_t cell_count)
      : widths(cell_widths), cells(cell_count) {
    if (!(order > -1 && order <= most_terms)) throw std::invalid_argument("order out of range");
    length = std::accumulate(widths, widths + cells, 0.0);
    double shortest = 1;
    for (std::size_t i = 0; i < cells; ++i) {
      if (!(widths[i] > 0 && widths[i] / length > 1e-280)) {
        throw std::invalid_argument("a step is not above 1e-280 of the interval");
      }
      if (i > 0) shortest = std::min(shortest, widths[i] / length);
    }
    terms = std::max(1, static_cast<int>(std::ceil(order)));
    beta = order - (terms - 1);
    scale = std::pow(length, order);
    for (int j = 0; j < terms; ++j) local.push_back(1 / std::tgamma(j + 1 + beta));
    // Enough for x < terms, where φ_terms is summed as a series.
    series.assign(20 + static_cast<int>(9 * std::sqrt(terms - 1)), 1);
    for (int k = 1; k < std::ssize(series); ++k) series[k] = -series[k - 1] / (terms + k);
    modes = power_exponential_sum(-beta, shortest, 1, 2e-15);
    while (modes.rates.size() % 8 != 0) {
      modes.rates.push_back(modes.rates.back());
      modes.coefficients.push_back(0);
    }
  }

  const double* widths;
  std::size_t cells;
  int terms;
  double length, beta, scale;
  std::vector<double> local, series;
  ExponentialSum modes;
};

// One row's way through the mesh. `Terms` is mesh.terms, or 0 to read that at run time.
template <int W, int Terms>
class March {
 public:
  explicit March(const Mesh& mesh)
      : mesh_(mesh), high_(mesh.modes.rates.size()), low_(mesh.modes.rates.size()) {}

  double cross(std::size_t cell, double height) {
    const double h = mesh_.widths[cell] / mesh_.length;
    const double next = mesh_.widths[std::min(cell + 1, mesh_.cells - 1)] / mesh_.length;
    derivatives_[terms() - 1] = height;
    double last_cell = 0, power = 1;
    for (int j = 0; j < terms(); ++j, power *= h) {
      const double term = derivatives_[j] * power;
      last_cell += term * mesh_.local[j];
      loads_[j] = term * h;
    }
    const double earlier = advance_modes(h, dead / std::min(h, next));
    advance_polynomial(h);
    return mesh_.scale * (earlier + last_cell * std::pow(h, mesh_.beta));
  }

 private:
  static constexpr int capacity = Terms > 0 ? Terms : most_terms;
  int terms() const { return Terms > 0 ? Terms : mesh_.terms; }

  // Modes above `fastest` die within this cell, and again within the next.
  double advance_modes(double h, double fastest) {
    const double *rates = mesh_.modes.rates.data(), *weights = mesh_.modes.coefficients.data();
    const auto count = std::ssize(high_);
    Vec<W> sum = {}, phi[capacity + 1];
    const auto gain = [&] {
      Vec<W> total = loads_[0] * phi[1];
      for (int j = 1; j < terms(); ++j) total += loads_[j] * phi[j + 1];
      return total;
    };
    std::ptrdiff_t m = 0;
    const auto slow_modes = [&](double limit, auto series_terms) {
      for (; m < count && rates[m + W - 1] * h < limit; m += W) {
        const Vec<W> x = load<W>(rates + m) * h, z = load<W>(&high_[m]);
        downward(x, series_terms(), phi);
        const Vec<W> loss = x * phi[1] * z, change = (gain() + load<W>(&low_[m])) - loss;
        sum += load<W>(weights + m) * (z - loss);
        store<W>(&high_[m], z + change);
        store<W>(&low_[m], change - ((z + change) - z));
      }
    };
    slow_modes(2e-4, Width<4>{});
    slow_modes(4e-2, Width<8>{});
    slow_modes(1, Width<18>{});
    for (; m < count && rates[m] < fastest; m += W) {
      const Vec<W> x = load<W>(rates + m) * h, factor = decay<W>(x), inverse = 1 / x;
      // The recurrence between the φ_j is stable upward while j <= x, and downward beyond.
      const bool mixed = rates[m] * h < terms();
      if (mixed) downward(choose(x < terms(), x, Vec<W>{}), std::ssize(mesh_.series), phi);
      Vec<W> upward = factor;
      for (int j = 1; j <= terms(); ++j) {
        upward = (inverse_factorial[j - 1] - upward) * inverse;
        phi[j] = mixed ? choose(x < j, phi[j], upward) : upward;
      }
      const Vec<W> z = factor * load<W>(&high_[m]);
      sum += load<W>(weights + m) * z;
      store<W>(&high_[m], z + gain());
      store<W>(&low_[m], Vec<W>{});
    }
    double total = 0;
    for (int lane = 0; lane < W; ++lane) total += sum[lane];
    return total;
  }

  void downward(Vec<W> x, std::ptrdiff_t series_terms, Vec<W>* phi) const {
    Vec<W> sum = mesh_.series[series_terms - 1] - Vec<W>{};
    for (auto k = series_terms - 2; k >= 0; --k) sum = sum * x + mesh_.series[k];
    phi[terms()] = sum * inverse_factorial[terms()];
    for (int j = terms() - 1; j > 0; --j) phi[j] = inverse_factorial[j] - x * phi[j + 1];
  }

  void advance_polynomial(double h) {
    for (int j = 0; j + 1 < terms(); ++j) {
      double change = 0;
      for (int k = terms() - 1; k > j; --k) {
        change = (change + derivatives_[k] * inverse_factorial[k - j]) * h;
      }
      change += rounding_[j];
      const double sum = derivatives_[j] + change;
      rounding_[j] = change - (sum - derivatives_[j]);
      derivatives_[j] = sum;
    }
  }

  const Mesh& mesh_;
  std::vector<double> high_, low_;
  // F, F', ... at the start of the cell, and what rounding has taken from them.
  double derivatives_[capacity] = {}, rounding_[capacity] = {}, loads_[capacity] = {};
};

}  // namespace

void integrate_steps(double order, const double* widths, std::size_t cells, const double* heights,
                     std::size_t rows, double* out, const Poll& poll) {
  if (cells == 0 || rows == 0) return;
  const Mesh mesh(order, widths, cells);
  const std::size_t worthwhile = std::min(rows, 1 + rows * cells / 4096);
  const auto threads = static_cast<int>(std::min<std::size_t>(worthwhile, thread_count()));
  const std::size_t between_polls = 1 + (1 << 25) / (mesh.terms * (8 + mesh.modes.rates.size()));
  std::atomic<bool> stopped{false};
  run_in_parallel(threads, [&](int thread) {
    Watch watch(thread == 0 && poll ? &poll : nullptr, between_polls, stopped);
    const auto march_rows = [&](auto width, auto terms) {
      for (std::size_t row = thread; row < rows; row += threads) {
        March<width(), terms()> march(mesh);
        for (std::size_t i = 0; i < cells; ++i) {
          if (!watch.proceed(1)) return;
          out[row * cells + i] = march.cross(i, heights[row * cells + i]);
        }
      }
    };
    dispatch([&](auto width) {
      if (mesh.terms == 1) return march_rows(width, Width<1>{});
      if (mesh.terms == 2) return march_rows(width, Width<2>{});
      march_rows(width, Width<0>{});
    });
  });
}

}  // namespace fracvar
