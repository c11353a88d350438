#include "marching/block_lu.hpp"

#include <algorithm>
#include <cmath>

#include "machine/dense.hpp"
#include "machine/simd.hpp"

namespace fracvar {
namespace {

constexpr std::size_t kAhead = 1024;  // Numbers.

// A column of up to 4 C numbers, in registers. The lanes past its length hold rubbish.
template <int C>
struct Sum {
  Vec<4> parts[C] = {};

  void add_product(const double* block, const double* x, int p) {
    for (int j = 0; j < p; ++j) {
      for (int c = 0; c < C; ++c) parts[c] += x[j] * load<4>(block + j * p + 4 * c);
    }
  }
  double operator[](int i) const { return parts[i / 4][i % 4]; }
};

// The arithmetic of blocks with 4 (C − 1) < p ≤ 4 C points. C = 0 stands for one point.
template <int C>
struct Blocks {
  int points;
  int p() const { return C ? points : 1; }

  // y += sign · block x.
  void apply(double* y, double sign, const double* block, bool full, const double* x) const {
    if constexpr (C > 0) {
      if (full) {
        Sum<C> sum;
        sum.add_product(block, x, p());
        for (int i = 0; i < p(); ++i) y[i] += sign * sum[i];
        return;
      }
    }
    for (int i = 0; i < p(); ++i) y[i] += sign * block[i] * x[i];
  }

  // The same with its transpose.
  void apply_back(double* y, double sign, const double* block, bool full, const double* x) const {
    if constexpr (C > 0) {
      if (full) {
        double padded[4 * C] = {};
        for (int i = 0; i < p(); ++i) padded[i] = sign * x[i];
        for (int j = 0; j < p(); ++j) {
          Vec<4> sum{};
          for (int c = 0; c < C; ++c)
            sum += load<4>(padded + 4 * c) * load<4>(block + j * p() + 4 * c);
          y[j] += (sum[0] + sum[2]) + (sum[1] + sum[3]);
        }
        return;
      }
    }
    apply(y, sign, block, false, x);
  }

  // c += sign · a b.
  void multiply(double* c, bool c_full, double sign, const double* a, bool a_full, const double* b,
                bool b_full) const {
    const int n = p();
    if (C && b_full) {
      for (int j = 0; j < n; ++j) apply(c + j * n, sign, a, a_full, b + j * n);
    } else if (C && a_full) {
      for (int j = 0; j < n; ++j) {
        for (int i = 0; i < n; ++i) c[j * n + i] += sign * b[j] * a[j * n + i];
      }
    } else {
      for (int i = 0; i < n; ++i) c[i * (c_full ? n + 1 : 1)] += sign * a[i] * b[i];
    }
  }

  int invert(double* a, bool full) const {
    if (C && full) {
      const Block block{a, p(), p(), p()};
      const int sign = fracvar::invert(block);
      return std::isfinite(block.largest()) ? sign : 0;
    }
    int sign = 1;
    for (int i = 0; i < p(); ++i) {
      const bool regular = std::isfinite(a[i]) && std::isfinite(a[i] = 1 / a[i]);
      sign *= !regular ? 0 : a[i] < 0 ? -1 : 1;
    }
    return sign;
  }
};

template <class Work>
void with_blocks(int points, Work&& work) {
  if (points == 1) return work(Blocks<0>{1});
  dispatch([&](auto) {
    if (points <= 8) return points <= 4 ? work(Blocks<1>{points}) : work(Blocks<2>{points});
    return points <= 12 ? work(Blocks<3>{points}) : work(Blocks<4>{points});
  });
}

}  // namespace

int SparseBlockLu::factor(double* values) const {
  int sign = 1;
  thread_local std::vector<const BlockSlot*> in_row;
  in_row.resize(size_);
  const BlockSlot** const where = in_row.data();
  with_blocks(points_, [&](auto blocks) {
    double kept[kMostPoints * (kMostPoints + 1)];
    const int p = blocks.p();
    if (p > 1) std::fill_n(kept + p, p * p + 4 - p, 0.0);
    for (int k = 0; k < size_ && sign; ++k) {
      for (int s = starts_[k]; s < starts_[k + 1]; ++s) where[slots_[s].pivot] = &slots_[s];
      for (int s = starts_[k]; s < diagonals_[k]; ++s) {
        const auto [offset, j, full] = slots_[s];
        const BlockSlot& pivot = slots_[diagonals_[j]];
        double* lower = values + offset;
        for (int i = 0; i < (full ? p * p : p); ++i) kept[i] = std::exchange(lower[i], 0.0);
        blocks.multiply(lower, full, 1, kept, full, values + pivot.offset, pivot.full);
        for (int u = diagonals_[j] + 1; u < starts_[j + 1]; ++u) {
          const BlockSlot &upper = slots_[u], &target = *where[upper.pivot];
          blocks.multiply(values + target.offset, target.full, -1, lower, full,
                          values + upper.offset, upper.full);
        }
      }
      const BlockSlot& own = slots_[diagonals_[k]];
      sign *= blocks.invert(values + own.offset, own.full);
    }
  });
  return sign;
}

void SparseBlockLu::solve(const double* values, double* rhs, double* x, bool transposed) const {
  with_blocks(points_, [&](auto blocks) {
    const int p = blocks.p();
    // Calls `use` with each block of a range of slots, and the part of `vector` for its pivot.
    const auto each = [&](int from, int to, double* vector, const std::vector<int>& index,
                          auto use) {
      for (int s = from; s < to; ++s) {
        use(values + slots_[s].offset, slots_[s].full, vector + index[slots_[s].pivot] * p);
      }
    };
    std::fill_n(x, size_ * p, 0.0);
    std::size_t fetched = 0;
    for (int k = 0; k < size_; ++k) {
      const BlockSlot& own = slots_[diagonals_[k]];
      // This pass skips half of the blocks, which would leave the processor no stream to follow.
      for (; fetched < std::min(own.offset + kAhead, length_); fetched += 8)
        prefetch<Cache::second>(values + fetched);
      if (!transposed) {
        each(starts_[k], diagonals_[k], rhs, rows_, [&](auto block, bool full, double* other) {
          blocks.apply(rhs + rows_[k] * p, -1, block, full, other);
        });
        continue;
      }
      blocks.apply_back(x + rows_[k] * p, 1, values + own.offset, own.full, rhs + cols_[k] * p);
      each(diagonals_[k] + 1, starts_[k + 1], rhs, cols_,
           [&](auto block, bool full, double* other) {
             blocks.apply_back(other, -1, block, full, x + rows_[k] * p);
           });
    }
    for (int k = size_ - 1; k >= 0; --k) {
      const BlockSlot& own = slots_[diagonals_[k]];
      if (transposed) {
        each(starts_[k], diagonals_[k], x, rows_, [&](auto block, bool full, double* other) {
          blocks.apply_back(other, -1, block, full, x + rows_[k] * p);
        });
        continue;
      }
      each(diagonals_[k] + 1, starts_[k + 1], x, cols_, [&](auto block, bool full, double* other) {
        blocks.apply(rhs + rows_[k] * p, -1, block, full, other);
      });
      blocks.apply(x + cols_[k] * p, 1, values + own.offset, own.full, rhs + rows_[k] * p);
    }
  });
}

}  // namespace fracvar
