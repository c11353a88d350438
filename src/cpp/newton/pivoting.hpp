// L D Lᵀ of a small, sparse, symmetric indefinite matrix, with 1×1 and 2×2 pivots.
#pragma once

#include <array>
#include <compare>
#include <numeric>
#include <optional>
#include <tuple>
#include <vector>

namespace fracvar {

struct Pivot {
  int order;  // 1 or 2
  std::array<int, 2> rows;
  // Spelt out, as std::array has no <=> before libc++ 17.
  bool operator==(const Pivot&) const = default;
  std::strong_ordering operator<=>(const Pivot& other) const {
    return std::tie(order, rows[0], rows[1]) <=>
           std::tie(other.order, other.rows[0], other.rows[1]);
  }
};

// No multiplier of the pivots that `choose_pivots` returns is larger than this.
constexpr double kLargestMultiplier = 4.0;

// Stable pivots for `matrix` (row by row) that cause little fill. Every 2×2 pivot has one
// eigenvalue of each sign. Rows marked in `late` go last where there is a choice. Nothing if the
// matrix is singular or not finite.
std::optional<std::vector<Pivot>> choose_pivots(std::vector<double> matrix,
                                                const std::vector<char>& late);

// The elimination itself, on numbers or on the values of a Tape: `Arithmetic` has its operations.
template <class Arithmetic>
class Elimination {
 public:
  using Value = typename Arithmetic::Value;
  using Pair = std::array<Value, 2>;

  struct Multipliers {
    int row;
    Pair values;
  };

  struct Step {
    Pivot pivot;
    Value magnitude;  // The 1×1 pivot, or minus the determinant of the 2×2 one.
    std::array<Pair, 2> inverse;
    std::vector<Multipliers> below;
  };

  Elimination(Arithmetic& arithmetic, int size, std::vector<Value> matrix)
      : with_(arithmetic), size_(size), matrix_(std::move(matrix)), remaining_(size) {
    std::iota(remaining_.begin(), remaining_.end(), 0);
  }

  const std::vector<int>& remaining() const { return remaining_; }
  Value& at(int row, int col) { return matrix_[row * size_ + col]; }

  // Computes the step that `pivot` would give, and leaves the matrix as it is.
  void prepare(const Pivot& pivot, Step& step) {
    const int i = pivot.rows[0], j = pivot.rows[1];
    step.pivot = pivot;
    if (pivot.order == 1) {
      step.magnitude = at(i, i);
      step.inverse[0][0] = with_.inverse(step.magnitude);
    } else {
      step.magnitude = with_.eliminate(product(at(i, j), at(i, j)), at(i, i), at(j, j));
      const Value g = with_.inverse(step.magnitude), off = product(at(i, j), g);
      step.inverse[0] = {with_.subtract_product(0, at(j, j), g), off};
      step.inverse[1] = {off, with_.subtract_product(0, at(i, i), g)};
    }
    step.below.clear();
    for (int row : remaining_) {
      if (row == i || row == j || (at(row, i) == 0 && at(row, j) == 0)) continue;
      step.below.push_back({row, times_inverse(step, {at(row, i), at(row, j)})});
    }
  }

  void apply(const Step& step) {
    const Pivot& pivot = step.pivot;
    for (const auto& [row, multipliers] : step.below) {
      for (const Multipliers& other : step.below) {
        if (other.row > row) break;
        Value& entry = at(row, other.row);
        for (int k = 0; k < pivot.order; ++k) {
          entry = with_.eliminate(entry, multipliers[k], at(other.row, pivot.rows[k]));
        }
        at(other.row, row) = entry;
      }
    }
    for (int row : pivot.rows) std::erase(remaining_, row);
  }

  // Solves with the matrix that `steps` have eliminated.
  std::vector<Value> solve(const std::vector<Step>& steps, std::vector<Value> x) {
    for (const Step& step : steps) {
      const auto& [order, rows] = step.pivot;
      for (const auto& [row, l] : step.below) {
        for (int k = 0; k < order; ++k) x[row] = with_.subtract_product(x[row], l[k], x[rows[k]]);
      }
      const Pair divided = times_inverse(step, {x[rows[0]], x[rows[1]]});
      for (int k = 0; k < order; ++k) x[rows[k]] = divided[k];
    }
    for (auto step = steps.rbegin(); step != steps.rend(); ++step) {
      const auto& [order, rows] = step->pivot;
      for (const auto& [row, l] : step->below) {
        for (int k = 0; k < order; ++k) {
          x[rows[k]] = with_.subtract_product(x[rows[k]], l[k], x[row]);
        }
      }
    }
    return x;
  }

 private:
  Value product(Value b, Value c) { return with_.add_product(0, b, c); }

  Pair times_inverse(const Step& step, const Pair& x) {
    Pair result{};
    for (int k = 0; k < step.pivot.order; ++k) {
      for (int l = 0; l < step.pivot.order; ++l) {
        result[k] = with_.add_product(result[k], step.inverse[k][l], x[l]);
      }
    }
    return result;
  }

  Arithmetic& with_;
  int size_;
  std::vector<Value> matrix_;
  std::vector<int> remaining_;
};

}  // namespace fracvar
