#include "moment_system.hpp"

#include <algorithm>
#include <cmath>
#include <utility>

#include "simd.hpp"

namespace fracvar {
namespace {

using std::size_t;

// out = base + Σ value · (row `column` of rows), over `length` entries. base may be null, or out.
template <int W, class Entries>
inline void combine(const double* base, const Entries& entries, const double* rows, size_t length,
                    double* out) {
  constexpr size_t unrolled = 4;
  size_t i = 0;
  auto block = [&]<size_t count>(std::integral_constant<size_t, count>) {
    for (; i + count * W <= length; i += count * W) {
      Vec<W> sums[count];
      for (size_t v = 0; v < count; ++v) sums[v] = base ? load<W>(base + i + v * W) : Vec<W>{};
      for (const auto& [column, value] : entries)
        for (size_t v = 0; v < count; ++v)
          sums[v] += value * load<W>(rows + column * length + i + v * W);
      for (size_t v = 0; v < count; ++v) store<W>(out + i + v * W, sums[v]);
    }
  };
  block(std::integral_constant<size_t, unrolled>{});
  block(std::integral_constant<size_t, 1>{});
  for (; i < length; ++i) {
    double sum = base ? base[i] : 0;
    for (const auto& [column, value] : entries) sum += value * rows[column * length + i];
    out[i] = sum;
  }
}

// Gauss–Jordan elimination with row pivoting: [G | R] becomes [I | G⁻¹R].
inline void eliminate(double* table, size_t rows, size_t width) {
  for (size_t k = 0; k < rows; ++k) {
    size_t best = k;
    for (size_t i = k + 1; i < rows; ++i)
      if (std::abs(table[i * width + k]) > std::abs(table[best * width + k])) best = i;
    double* pivot = table + k * width;
    if (best != k) std::swap_ranges(pivot, pivot + width, table + best * width);
    const double inverse = 1 / pivot[k];
    for (size_t j = k; j < width; ++j) pivot[j] *= inverse;
    for (size_t i = 0; i < rows; ++i) {
      const double factor = table[i * width + k];
      if (i == k || factor == 0) continue;
      for (size_t j = k; j < width; ++j) table[i * width + j] -= factor * pivot[j];
    }
  }
}

}  // namespace

MomentSystem::MomentSystem(size_t size, size_t ports, size_t controls, const double* linear,
                           const double* drive, const double* observe)
    : size_(size),
      ports_(ports),
      controls_(controls),
      linear_(linear, linear + size * size),
      observe_(observe, observe + ports * size),
      linear_rows_(sparse_rows(linear, size, size)),
      drive_rows_(sparse_rows(drive, size, ports)),
      observe_rows_(sparse_rows(observe, ports, size)) {}

std::vector<MomentSystem::Row> MomentSystem::sparse_rows(const double* matrix, size_t rows,
                                                         size_t columns) {
  std::vector<Row> result(rows);
  for (size_t i = 0; i < rows; ++i)
    for (size_t j = 0; j < columns; ++j)
      if (const double value = matrix[i * columns + j]; value != 0) result[i].push_back({j, value});
  return result;
}

void MomentSystem::observe(const double* y, size_t nodes, double* out) const {
  dispatch([&](auto width) {
    for (size_t i = 0; i < ports_; ++i)
      combine<width>(nullptr, observe_rows_[i], y, nodes, out + i * nodes);
  });
}

void MomentSystem::slope(const double* y, const double* forces, size_t nodes, double* out) const {
  dispatch([&](auto width) {
    for (size_t i = 0; i < size_; ++i) {
      double* row = out + i * nodes;
      combine<width>(nullptr, linear_rows_[i], y, nodes, row);
      combine<width>(row, drive_rows_[i], forces, nodes, row);
    }
  });
}

void MomentSystem::jacobian(const double* hessian, size_t nodes, double* out) const {
  const size_t outputs = ports_ - controls_, columns = controls_ + ports_;
  std::vector<double> table(controls_ * columns), response(ports_ * size_);
  Row gains(ports_);

  dispatch([&](auto width) {
    for (size_t node = 0; node < nodes; ++node) {
      auto second = [&](size_t i, size_t j) { return hessian[(i * ports_ + j) * nodes + node]; };

      // dz = −L_zz⁻¹ (L_zη dη + dπ)
      for (size_t i = 0; i < controls_; ++i) {
        double* row = table.data() + i * columns;
        for (size_t j = 0; j < controls_; ++j) row[j] = second(outputs + i, outputs + j);
        for (size_t j = 0; j < ports_; ++j)
          row[controls_ + j] = j < outputs ? -second(outputs + i, j) : -double(j == outputs + i);
      }
      eliminate(table.data(), controls_, columns);
      auto control = [&](size_t i, size_t j) { return table[i * columns + controls_ + j]; };

      // Row i of `response` is the derivative of force i in y.
      for (size_t i = 0; i < ports_; ++i) {
        for (size_t j = 0; j < ports_; ++j) {
          double gain = i >= outputs ? control(i - outputs, j) : j < outputs ? second(i, j) : 0;
          if (i < outputs)
            for (size_t k = 0; k < controls_; ++k) gain += second(i, outputs + k) * control(k, j);
          gains[j] = {j, gain};
        }
        combine<width>(nullptr, gains, observe_.data(), size_, response.data() + i * size_);
      }

      double* block = out + node * size_ * size_;
      for (size_t i = 0; i < size_; ++i)
        combine<width>(linear_.data() + i * size_, drive_rows_[i], response.data(), size_,
                       block + i * size_);
    }
  });
}

}  // namespace fracvar
