// The inner loops of the history sum: small matrix products over a panel of consecutive blocks.
// history_tables.hpp explains the steps. Call these inside `dispatch`.
#pragma once

#include <algorithm>
#include <cfloat>
#include <cstdint>
#include <utility>

#include "history/history_tables.hpp"
#include "machine/simd.hpp"

namespace fracvar {

// Each mode is high + low. A slow one adds up millions of terms, and `low` keeps their rounding.
struct ModeState {
  alignas(64) double high[HistoryTables::most_modes] = {};
  alignas(64) double low[HistoryTables::most_modes] = {};
};

// Where outputs go: output i, times `factor`, is written or added to to[i], or to[-i] if backward.
struct Sink {
  double* to;
  double factor = 1;
  bool backward = false, accumulate = false;

  Sink operator+(std::ptrdiff_t count) const {
    return {backward ? to - count : to + count, factor, backward, accumulate};
  }

  void put(const double* __restrict values, int count) const {
    const double scale = factor;
    if (backward && accumulate) {
      for (int i = 0; i < count; ++i) to[-i] += scale * values[i];
    } else if (backward) {
      for (int i = 0; i < count; ++i) to[-i] = scale * values[i];
    } else if (accumulate) {
      for (int i = 0; i < count; ++i) to[i] += scale * values[i];
    } else {
      for (int i = 0; i < count; ++i) to[i] = scale * values[i];
    }
  }
};

// Asks for the memory of the next panel, a few cache lines at a time, while this one is computed.
// Left to itself, the processor would fetch it only in a burst between panels, and wait.
class Lookahead {
 public:
  Lookahead() = default;
  Lookahead(const double* from, bool backward)
      : address_(reinterpret_cast<std::uintptr_t>(from)), stride_(backward ? -64 : 64) {}

  template <int Lines>
  void fetch() {
    if (stride_ == 0) return;
    FRACVAR_UNROLL(16)
    for (int line = 0; line < Lines; ++line, address_ += stride_) {
      prefetch<Cache::second>(reinterpret_cast<const void*>(address_));
    }
  }

 private:
  std::uintptr_t address_ = 0;
  std::ptrdiff_t stride_ = 0;
};

template <int W>
class Panel {
  static constexpr int block = HistoryTables::block, gap = HistoryTables::gap;
  static constexpr int rank = HistoryTables::rank, lanes = HistoryTables::lanes;
  static constexpr int most_modes = HistoryTables::most_modes;
  // Six rows of two vectors, with their operands, fill the 16 registers of AVX2.
  static constexpr int tile_rows = 6, columns = 2 * W;

 public:
  static constexpr int most_blocks = 2 * tile_rows, samples = most_blocks * block;

  explicit Panel(const HistoryTables& tables) : tables_(tables) {}

  Lookahead next_inputs, next_outputs;

  // Moves the first `modes` modes on by `blocks` blocks. `x` starts `gap` samples before them.
  void absorb(const double* x, int blocks, int modes, ModeState& state) {
    for_rows(blocks, [&](auto rows, int b) { advance<rows()>(x + b * block, modes, state); });
    renormalise(modes, state);
  }

  // As absorb, with all modes, and writes the outputs of the blocks.
  void evaluate(const double* x, int blocks, ModeState& state, Sink out) {
    for_rows(blocks, [&](auto rows, int b) {
      advance<rows()>(x + b * block, tables_.modes, state);
      observe<rows()>();
      expand<rows()>(x + b * block, out + b * block);
    });
    renormalise(tables_.modes, state);
  }

  // The outputs of one block, with the modes left where they are.
  void preview(const double* x, const ModeState& state, double* out) {
    for (int m = 0; m < tables_.modes; ++m) history_[0][m] = state.high[m] + state.low[m];
    observe<1>();
    expand<1>(x, Sink{out});
  }

 private:
  template <int R>
  struct Tile {
    Vec<W> sum[R][2];

    explicit Tile(Vec<W> left = Vec<W>{}, Vec<W> right = Vec<W>{}) {
      FRACVAR_UNROLL(8)
      for (int r = 0; r < R; ++r) sum[r][0] = left, sum[r][1] = right;
    }

    // sum += a b, for R rows of a and `count` rows of b.
    void multiply(const double* a, int a_stride, const double* b, int b_stride, int count,
                  int second = W) {
      FRACVAR_UNROLL(2)
      for (int k = 0; k < count; ++k, b += b_stride) {
        const Vec<W> left = load<W>(b), right = load<W>(b + second);
        FRACVAR_UNROLL(8)
        for (int r = 0; r < R; ++r) {
          sum[r][0] += a[r * a_stride + k] * left;
          sum[r][1] += a[r * a_stride + k] * right;
        }
      }
    }

    template <class Visit>
    void each(Visit visit) const {
      FRACVAR_UNROLL(8)
      for (int r = 0; r < R; ++r) visit(r, 0, sum[r][0]), visit(r, W, sum[r][1]);
    }
  };

  template <class Work>
  static void for_rows(int blocks, Work work) {
    int b = 0;
    for (; b + tile_rows <= blocks; b += tile_rows) work(Width<tile_rows>{}, b);
    if (b + 4 <= blocks) work(Width<4>{}, b), b += 4;
    if (b + 2 <= blocks) work(Width<2>{}, b), b += 2;
    if (b < blocks) work(Width<1>{}, b);
  }

  // Leaves in `history_` the modes as they were before each block.
  template <int R>
  void advance(const double* x, int modes, ModeState& state) {
    const int padded = (modes + columns - 1) / columns * columns;
    for (int c = 0; c < tables_.depth[padded - 1]; c += columns) {
      Tile<R> tile;
      for (int k = 0; k < block; k += 16) {
        if (c == 0) next_inputs.fetch<2 * R>();
        tile.multiply(x + k, block, &tables_.compress[k * rank + c], rank, 16);
      }
      tile.each([&](int r, int i, Vec<W> value) { store<W>(&moments_[r][c + i], value); });
    }
    for (int m = 0; m < modes; m += columns) {
      // A block takes the mode z = high + low to z + decay z + gain. All of that goes to `low`,
      // which is so small in a slow mode that the rounding of 1 + decay does no harm.
      const auto lost = [&](int at) {
        return load<W>(&tables_.decay[at]) * load<W>(state.high + at);
      };
      Tile<R> tile(lost(m), lost(m + W));
      tile.multiply(moments_[0], rank, &tables_.excite[m], most_modes,
                    tables_.depth[m + columns - 1]);
      FRACVAR_UNROLL(2)
      for (int v = 0; v < 2; ++v) {
        const int at = m + v * W;
        Vec<W> low = load<W>(state.low + at);
        const Vec<W> ratio = 1 + load<W>(&tables_.decay[at]), start = load<W>(state.high + at);
        FRACVAR_UNROLL(8)
        for (int r = 0; r < R; ++r) {
          store<W>(&history_[r][at], start + low);
          low = ratio * low + tile.sum[r][v];
        }
        store<W>(state.low + at, low);
      }
    }
  }

  template <int R>
  void observe() {
    for (int c = 0, m = 0; c < rank; c += columns) {
      while (m < tables_.modes && tables_.depth[m] <= c) ++m;
      Tile<R> tile;
      tile.multiply(history_[0] + m, most_modes, tables_.observe.data() + m * rank + c, rank,
                    tables_.modes - m);
      tile.each([&](int r, int i, Vec<W> value) { store<W>(&moments_[r][c + i], value); });
    }
  }

  template <int R>
  void expand(const double* x, Sink out) {
    const double* diagonal = &tables_.near[lanes * lanes];
    for (int c = 0; c < block; c += columns) {
      Tile<R> tile;
      if (c % 8 == 0) next_outputs.fetch<(W + 3) / 4 * R>();
      tile.multiply(x, block, diagonal + (c + gap) * lanes, -lanes, c + gap + 1, W * lanes);
      // On the diagonal, later samples are masked out: zero weights would let their NaN through.
      const double* own = x + gap + c;
      FRACVAR_UNROLL(16)
      for (int k = 1; k < columns; ++k) {
        const Vec<W> weights = load<W>(diagonal - k % W * lanes);
        const Vec<W> full = load<W>(diagonal + (k < W ? W - k : 0) * lanes);
        FRACVAR_UNROLL(8)
        for (int r = 0; r < R; ++r) {
          const Vec<W> sample = own[r * block + k] - Vec<W>{};
          if (k < W) tile.sum[r][1] += full * sample;
          tile.sum[r][k / W] += weights * from_lane(k % W, sample);
        }
      }
      // The far field comes last, as in an integral it is the largest part.
      tile.multiply(moments_[0], rank, &tables_.expand[c], block, rank);
      emit(tile, out + c);
    }
  }

  template <int R>
  static void emit(const Tile<R>& tile, Sink out) {
    const auto write = [&](auto backward, auto accumulate) {
      tile.each([&](int r, int i, Vec<W> value) {
        double* to = backward ? out.to - (r * block + i + W - 1) : out.to + (r * block + i);
        if (backward) value = reversed(value, std::make_index_sequence<W>{});
        store<W>(to, accumulate ? load<W>(to) + out.factor * value : out.factor * value);
      });
    };
    constexpr std::true_type yes;
    constexpr std::false_type no;
    if (out.backward) return out.accumulate ? write(yes, yes) : write(yes, no);
    out.accumulate ? write(no, yes) : write(no, no);
  }

  template <std::size_t... Lane>
  static Vec<W> reversed(Vec<W> value, std::index_sequence<Lane...>) {
    return Vec<W>{value[W - 1 - Lane]...};
  }

  static Vec<W> from_lane(int first, Vec<W> value) {
    Vec<W, std::int64_t> mask;
    FRACVAR_UNROLL(8)
    for (int lane = 0; lane < W; ++lane) mask[lane] = lane < first ? 0 : -1;
    return std::bit_cast<Vec<W>>(std::bit_cast<Vec<W, std::int64_t>>(value) & mask);
  }

  // Also drops subnormal modes, which can stay for ever and are slow on many processors.
  static void renormalise(int modes, ModeState& state) {
    for (int m = 0; m < modes; m += W) {
      const Vec<W> high = load<W>(state.high + m), low = load<W>(state.low + m);
      const Vec<W> sum = high + low;
      const auto tiny = (sum < DBL_MIN) & (sum > -DBL_MIN);
      store<W>(state.high + m, choose(tiny, Vec<W>{}, sum));
      store<W>(state.low + m, choose(tiny, Vec<W>{}, low - (sum - high)));
    }
  }

  const HistoryTables& tables_;
  alignas(64) double moments_[tile_rows][rank];
  alignas(64) double history_[tile_rows][most_modes];
};

}  // namespace fracvar
