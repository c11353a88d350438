#include "moment_system.hpp"

#include <algorithm>

#include "simd.hpp"

namespace fracvar {
namespace {

using std::size_t;

constexpr size_t kMostVectors = 8;

// Entries `first` to `last` of what `combine` computes, in registers. The last of the Count vectors
// may overlap the one before it, which spares a scalar tail.
template <int W, size_t Count, class Entries>
inline void combine_span(const double* base, const Entries& entries, const double* rows,
                         size_t length, size_t first, size_t last, double* out) {
  if constexpr (Count > 1)
    if (last - first <= (Count - 1) * W)
      return combine_span<W, Count - 1>(base, entries, rows, length, first, last, out);
  auto at = [&](size_t v) { return v + 1 < Count ? first + v * W : last - W; };
  Vec<W> sums[Count];
#pragma GCC unroll 8
  for (size_t v = 0; v < Count; ++v) sums[v] = base ? load<W>(base + at(v)) : Vec<W>{};
  for (const auto& [column, value] : entries) {
#pragma GCC unroll 8
    for (size_t v = 0; v < Count; ++v) sums[v] += value * load<W>(rows + column * length + at(v));
  }
#pragma GCC unroll 8
  for (size_t v = 0; v < Count; ++v) store<W>(out + at(v), sums[v]);
}

// out = base + Σ value · (row `column` of rows), over `length` entries. base may be null, or out.
template <int W, class Entries>
inline void combine(const double* base, const Entries& entries, const double* rows, size_t length,
                    double* out) {
  if (length < W) {
    for (size_t i = 0; i < length; ++i) {
      double sum = base ? base[i] : 0;
      for (const auto& [column, value] : entries) sum += value * rows[column * length + i];
      out[i] = sum;
    }
    return;
  }
  constexpr size_t half = kMostVectors / 2;
  size_t i = 0;
  for (; length - i > kMostVectors * W; i += half * W)
    combine_span<W, half>(base, entries, rows, length, i, i + half * W, out);
  combine_span<W, kMostVectors>(base, entries, rows, length, i, length, out);
}

// A matrix for each of W nodes, with the nodes in the lanes of a vector.
template <int W>
struct Lanes {
  Lanes(size_t height, size_t width) : columns(width), values(height * width * W) {}
  double* at(size_t i, size_t j) { return values.data() + (i * columns + j) * W; }
  Vec<W> get(size_t i, size_t j) { return load<W>(at(i, j)); }
  void set(size_t i, size_t j, Vec<W> value) { store<W>(at(i, j), value); }

  size_t columns;
  std::vector<double> values;
};

// Gauss–Jordan elimination with row pivoting in each lane: R of [G | R] becomes G⁻¹R.
template <int W>
inline void eliminate(Lanes<W>& table, size_t rows) {
  auto magnitude = [](Vec<W> value) { return value < 0 ? -value : value; };
  for (size_t k = 0; k < rows; ++k) {
    for (size_t i = k + 1; i < rows; ++i) {
      const auto larger = magnitude(table.get(i, k)) > magnitude(table.get(k, k));
      for (size_t j = k; j < table.columns; ++j) {
        const Vec<W> upper = table.get(k, j), lower = table.get(i, j);
        table.set(k, j, larger ? lower : upper);
        table.set(i, j, larger ? upper : lower);
      }
    }
    const Vec<W> inverse = 1 / table.get(k, k);
    for (size_t j = k + 1; j < table.columns; ++j) {
      const Vec<W> entry = table.get(k, j) * inverse;
      table.set(k, j, entry);
      for (size_t i = 0; i < rows; ++i)
        if (i != k) table.set(i, j, table.get(i, j) - table.get(i, k) * entry);
    }
  }
}

// The derivatives of (∂L/∂η, z) in (η, π), from the Hessian `second`. `table` is work space.
template <int W>
inline void find_gains(Lanes<W>& second, size_t controls, Lanes<W>& table, Lanes<W>& gains) {
  const size_t ports = second.columns, outputs = ports - controls;
  // dz = −L_zz⁻¹ (L_zη dη + dπ)
  for (size_t i = 0; i < controls; ++i) {
    for (size_t j = 0; j < controls; ++j) table.set(i, j, second.get(outputs + i, outputs + j));
    for (size_t j = 0; j < ports; ++j)
      table.set(i, controls + j,
                j < outputs ? -second.get(outputs + i, j) : Vec<W>{} - double(j == outputs + i));
  }
  eliminate(table, controls);
  for (size_t j = 0; j < ports; ++j) {
    for (size_t i = 0; i < outputs; ++i) {
      Vec<W> gain = j < outputs ? second.get(i, j) : Vec<W>{};
      for (size_t k = 0; k < controls; ++k)
        gain += second.get(i, outputs + k) * table.get(k, controls + j);
      gains.set(i, j, gain);
    }
    for (size_t k = 0; k < controls; ++k) gains.set(outputs + k, j, table.get(k, controls + j));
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
  std::vector<double> response(ports_ * size_);
  Row row(ports_);

  dispatch([&](auto width) {
    constexpr int W = width;
    Lanes<W> second(ports_, ports_), table(controls_, controls_ + ports_), gains(ports_, ports_);
    for (size_t first = 0; first < nodes; first += W) {
      const size_t count = std::min<size_t>(W, nodes - first);
      for (size_t entry = 0; entry < ports_ * ports_; ++entry)
        for (size_t lane = 0; lane < W; ++lane)
          second.at(0, entry)[lane] = hessian[entry * nodes + first + std::min(lane, count - 1)];
      find_gains(second, controls_, table, gains);

      for (size_t lane = 0; lane < count; ++lane) {
        // Row i of `response` is the derivative of force i in y.
        for (size_t i = 0; i < ports_; ++i) {
          for (size_t j = 0; j < ports_; ++j) row[j] = {j, gains.at(i, j)[lane]};
          combine<W>(nullptr, row, observe_.data(), size_, response.data() + i * size_);
        }
        double* block = out + (first + lane) * size_ * size_;
        for (size_t i = 0; i < size_; ++i)
          combine<W>(linear_.data() + i * size_, drive_rows_[i], response.data(), size_,
                     block + i * size_);
      }
    }
  });
}

}  // namespace fracvar
