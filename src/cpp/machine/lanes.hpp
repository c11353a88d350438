// Sums of several vectors at once, and short arrays as a few vectors.
#pragma once

#include <algorithm>
#include <cmath>

#include "machine/simd.hpp"

namespace fracvar {

constexpr int kTileSteps = 64;  // Equal steps that are worked on side by side.

// As `dispatch`, for code that is no quicker with more than four lanes. That saves compiling it.
template <class Task>
void dispatch_narrow(Task&& task) {
#if defined(FRACVAR_X86_DISPATCH) && !defined(FRACVAR_EMULATE_VECTORS)
  current_isa() == Isa::portable ? run_portable(task) : run_avx2(task);
#else
  dispatch([&](auto width) { task(Width<(width() < 4 ? width() : 4)>{}); });
#endif
}

// For a pass that goes backward from tile to tile, which the processor does not foresee.
inline void prefetch_numbers(const double* first, std::size_t count) {
  for (std::size_t i = 0; i < count; i += 8) prefetch<Cache::second>(first + i);
}

// The sum of the lanes of each.
template <int W>
inline Vec<4> totals(Vec<W> a, Vec<W> b, Vec<W> c, Vec<W> d) {
  if constexpr (W == 4) {
    const Vec<4> ab = Vec<4>{a[0], b[0], a[2], b[2]} + Vec<4>{a[1], b[1], a[3], b[3]};
    const Vec<4> cd = Vec<4>{c[0], d[0], c[2], d[2]} + Vec<4>{c[1], d[1], c[3], d[3]};
    return Vec<4>{ab[0], ab[1], cd[0], cd[1]} + Vec<4>{ab[2], ab[3], cd[2], cd[3]};
  } else {
    return Vec<4>{total<W>(a), total<W>(b), total<W>(c), total<W>(d)};
  }
}

// The largest size among the lanes.
template <int W>
inline double largest(Vec<W> values) {
  double sizes[W];
  for (int i = 0; i < W; ++i) sizes[i] = std::abs(values[i]);
  for (int half = W / 2; half > 0; half /= 2) {
    for (int i = 0; i < half; ++i) sizes[i] = std::max(sizes[i], sizes[i + half]);
  }
  return sizes[0];
}

// Covers N numbers by calls of body(width, first), with widths of 4, 2 and 1.
template <int N, class Body>
inline void in_pieces(Body body) {
  FRACVAR_UNROLL(4)
  for (int i = 0; i + 4 <= N; i += 4) body(Width<4>{}, i);
  if constexpr (N & 2) body(Width<2>{}, N / 4 * 4);
  if constexpr (N & 1) body(Width<1>{}, N - 1);
}

}  // namespace fracvar
