#include "moments/moment_system.hpp"

#include <algorithm>
#include <utility>

#include "machine/simd.hpp"

namespace fracvar {
namespace {

using std::size_t;

constexpr size_t kMostVectors = 8;

// Entries `first` to `last` of a row, as Count vectors. The last vector may overlap the one before
// it, which spares a scalar tail.
template <int W, size_t Count>
struct Span {
  size_t first, last;

  // out = base + Σ value · (row `column` of rows), in registers. base may be null, or out.
  template <class Entries>
  void combine(const double* base, const Entries& entries, const double* rows, size_t length,
               double* out) const {
    auto at = [&](size_t v) { return v + 1 < Count ? first + v * W : last - W; };
    Vec<W> sums[Count];
    FRACVAR_UNROLL(8)
    for (size_t v = 0; v < Count; ++v) sums[v] = base ? load<W>(base + at(v)) : Vec<W>{};
    for (size_t k = 0, count = entries.size(); k < count; ++k) {
      const auto [column, value] = entries[k];
      FRACVAR_UNROLL(8)
      for (size_t v = 0; v < Count; ++v) sums[v] += value * load<W>(rows + column * length + at(v));
    }
    FRACVAR_UNROLL(8)
    for (size_t v = 0; v < Count; ++v) store<W>(out + at(v), sums[v]);
  }
};

// Calls `work` with spans that cover `length` entries, and do not overlap each other.
template <int W, size_t Count = kMostVectors, class Work>
inline void for_spans(size_t length, const Work& work, size_t first = 0) {
  if constexpr (Count == kMostVectors) {
    if (length < W) {
      for (size_t i = 0; i < length; ++i) work(Span<1, 1>{i, i + 1});
      return;
    }
    for (; length - first > Count * W; first += Count / 2 * W)
      work(Span<W, Count / 2>{first, first + Count / 2 * W});
  }
  if constexpr (Count > 1)
    if (length - first <= (Count - 1) * W) return for_spans<W, Count - 1>(length, work, first);
  work(Span<W, Count>{first, length});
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

// One lane's row of such a matrix, as pairs of a column and a value.
template <int W>
struct LaneRow {
  const double* values;
  size_t columns;

  size_t size() const { return columns; }
  std::pair<size_t, double> operator[](size_t j) const { return {j, values[j * W]}; }
};

// Gauss–Jordan elimination with row pivoting in each lane: R of [G | R] becomes G⁻¹R.
template <int W>
inline void eliminate(Lanes<W>& table, size_t rows) {
  auto magnitude = [](Vec<W> value) { return choose(value < 0, -value, value); };
  for (size_t k = 0; k < rows; ++k) {
    for (size_t i = k + 1; i < rows; ++i) {
      const auto larger = magnitude(table.get(i, k)) > magnitude(table.get(k, k));
      for (size_t j = k; j < table.columns; ++j) {
        const Vec<W> upper = table.get(k, j), lower = table.get(i, j);
        table.set(k, j, choose(larger, lower, upper));
        table.set(i, j, choose(larger, upper, lower));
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
    for_spans<width>(nodes, [&](auto span) {
      for (size_t i = 0; i < ports_; ++i)
        span.combine(nullptr, observe_rows_[i], y, nodes, out + i * nodes);
    });
  });
}

void MomentSystem::slope(const double* y, const double* forces, size_t nodes, double* out) const {
  dispatch([&](auto width) {
    for_spans<width>(nodes, [&](auto span) {
      for (size_t i = 0; i < size_; ++i) {
        double* row = out + i * nodes;
        span.combine(nullptr, linear_rows_[i], y, nodes, row);
        span.combine(row, drive_rows_[i], forces, nodes, row);
      }
    });
  });
}

void MomentSystem::jacobian(const double* hessian, size_t nodes, double* out) const {
  dispatch([&](auto width) {
    constexpr int W = width;
    // Local copies, since the compiler must assume that a store may change a member.
    const size_t size = size_, ports = ports_;
    const double *linear = linear_.data(), *observed = observe_.data();
    const Row* drive = drive_rows_.data();
    Lanes<W> second(ports, ports), table(controls_, controls_ + ports), gains(ports, ports);
    std::vector<double> responses(ports * size);  // row i is the derivative of force i in y
    double* response = responses.data();

    for (size_t first = 0; first < nodes; first += W) {
      const size_t count = std::min<size_t>(W, nodes - first);
      for (size_t entry = 0; entry < ports * ports; ++entry) {
        const double* from = hessian + entry * nodes + first;
        if (count == W)
          second.set(0, entry, load<W>(from));
        else
          std::copy_n(from, count, second.at(0, entry));
      }
      find_gains(second, controls_, table, gains);

      for_spans<W>(size, [&](auto span) {
        for (size_t lane = 0; lane < count; ++lane) {
          for (size_t i = 0; i < ports; ++i) {
            const LaneRow<W> row{gains.at(i, 0) + lane, ports};
            span.combine(nullptr, row, observed, size, response + i * size);
          }
          double* block = out + (first + lane) * size * size;
          for (size_t i = 0; i < size; ++i)
            span.combine(linear + i * size, drive[i], response, size, block + i * size);
        }
      });
    }
  });
}

}  // namespace fracvar
