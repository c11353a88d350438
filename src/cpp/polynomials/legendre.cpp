#include "polynomials/legendre.hpp"

#include <algorithm>
#include <cmath>
#include <vector>

namespace fracvar {
namespace {

constexpr double kNoise = 3e-15;  // Of a cell's largest coefficient; a smaller tail is rounding.

std::vector<double> norms_of_basis(int points) {
  std::vector<double> roots(points);
  for (int k = 0; k < points; ++k) roots[k] = std::sqrt(2.0 * k + 1);
  return roots;
}

// NaN stays.
double at_least_zero(double value) { return value < 0 ? 0 : value; }

}  // namespace

void evaluate(const CellSeries& series, const std::int64_t* cells, const double* shares,
              std::size_t places, double* out) {
  const int points = series.points;
  const std::vector<double> roots = norms_of_basis(points);
  constexpr std::size_t kBatch = 256;  // Places, whose polynomials stay in the cache for all rows.
  std::vector<double> bases(std::min(kBatch, places) * points), fall(points);
  for (int k = 0; k < points; ++k) fall[k] = k / (k + 1.0);
  for (std::size_t first = 0; first < places; first += kBatch) {
    const std::size_t count = std::min(kBatch, places - first);
    for (std::size_t i = 0; i < count; ++i) {
      const double x = 2 * shares[first + i] - 1;
      double before = 0, value = 1;
      for (int k = 0; k < points; ++k) {
        bases[i * points + k] = roots[k] * value;
        const double next = x * value + fall[k] * (x * value - before);
        before = value, value = next;
      }
    }
    for (std::size_t row = 0; row < series.rows; ++row) {
      for (std::size_t i = 0; i < count; ++i) {
        const double *c = series.of(row, cells[first + i]), *basis = &bases[i * points];
        double sum = 0;
        for (int k = points - 1; k >= 0; --k) sum += c[k] * basis[k];
        out[row * places + first + i] = sum;
      }
    }
  }
}

void estimate_tails(const CellSeries& series, const bool* foci, double unseen, double* missed,
                    double* mean) {
  const int points = series.points, middle = (points - 3) / 2;
  const std::vector<double> roots = norms_of_basis(points);
  std::vector<double> jumps(series.cells + 1);
  for (std::size_t row = 0; row < series.rows; ++row) {
    double earlier_end = 0, earlier_top = 0;
    for (std::size_t cell = 0; cell < series.cells; ++cell) {
      const double* c = series.of(row, cell);
      double size = 0, start = 0, end = 0;
      for (int k = 0; k < points; ++k) {
        size = std::max(size, std::abs(c[k]));
        start += (k % 2 ? -c[k] : c[k]) * roots[k], end += c[k] * roots[k];
      }
      const auto pair = [&](int k) {
        const double unit = size > 1e-300 ? 1 / size : 1, a = c[k] * unit, b = c[k + 1] * unit;
        return std::sqrt(a * a + b * b) / unit;
      };
      const double top = pair(points - 2), last = at_least_zero(top - kNoise * size);
      // The decay over two degrees: the slower of the last one and the mean of the upper half.
      const double mean_decay = std::pow(last / pair(middle), 2.0 / (points - 2 - middle));
      const double decay =
          last > 0 ? std::min(std::max(last / pair(points - 4), mean_decay), 1.0) : 1;
      missed[cell] = last * decay, mean[cell] = last * std::pow(decay, 1 + points / 2.0);
      const double explained =
          3 * std::sqrt(points) * (top + earlier_top) + 1e-13 * std::abs(earlier_end);
      jumps[cell] =
          cell && !foci[cell] ? at_least_zero(std::abs(start - earlier_end) - explained) : 0;
      earlier_end = end, earlier_top = top;
    }
    for (std::size_t cell = 0; cell < series.cells; ++cell) {
      const double jump = std::max(jumps[cell], jumps[cell + 1]);
      *missed++ += jump * std::sqrt(unseen), *mean++ += jump * unseen / 2;
    }
  }
}

}  // namespace fracvar
