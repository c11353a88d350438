#include "machine/vectors.hpp"

#include <algorithm>
#include <numeric>
#include <vector>

#include "machine/pipeline.hpp"
#include "machine/simd.hpp"

namespace fracvar {
namespace {

// A huge page, so that two threads seldom wait for the same one.
constexpr std::int64_t kPiece = 1 << 18;

double dot(const double* x, const double* y, std::int64_t count) {
  double total = 0;
  dispatch([&](auto width) {
    constexpr int W = decltype(width)::value;
    Vec<W> sums[4] = {};
    std::int64_t i = 0;
    for (; i + 4 * W <= count; i += 4 * W) {
      for (int k = 0; k < 4; ++k) sums[k] += load<W>(x + i + k * W) * load<W>(y + i + k * W);
    }
    double sum = 0;
    for (; i < count; ++i) sum += x[i] * y[i];
    for (int l = 0; l < W; ++l) sum += (sums[0][l] + sums[1][l]) + (sums[2][l] + sums[3][l]);
    total = sum;
  });
  return total;
}

}  // namespace

void add_scaled(const double* x, double factor, const double* y, double* out, std::int64_t count,
                const Poll& poll) {
  share_out((count + kPiece - 1) / kPiece, count, poll, [&](std::int64_t piece) {
    const std::int64_t first = piece * kPiece, last = std::min(first + kPiece, count);
    // Not dispatched: without a fused multiply-add this rounds as NumPy's x + factor * y does.
    if (x) {
      for (std::int64_t i = first; i < last; ++i) out[i] = x[i] + factor * y[i];
    } else {
      for (std::int64_t i = first; i < last; ++i) out[i] = factor * y[i];
    }
  });
}

void row_products(const double* x, const double* y, double* out, std::int64_t rows,
                  std::int64_t count, const Poll& poll) {
  const std::int64_t pieces = (count + kPiece - 1) / kPiece;
  std::vector<double> sums(rows * pieces);
  share_out(rows * pieces, rows * count, poll, [&](std::int64_t k) {
    const std::int64_t first = k % pieces * kPiece, at = k / pieces * count + first;
    sums[k] = dot(x + at, y + at, std::min(kPiece, count - first));
  });
  for (std::int64_t row = 0; row < rows; ++row) {
    out[row] = std::accumulate(sums.begin() + row * pieces, sums.begin() + (row + 1) * pieces, 0.0);
  }
}

void on_polygons(const double* values, std::int64_t rows, std::int64_t nodes, double first,
                 const double* places, double* out, std::int64_t count, const Poll& poll) {
  const std::int64_t pieces = (count + kPiece - 1) / kPiece;
  share_out(rows * pieces, rows * count, poll, [=](std::int64_t k) {
    const double *own = values + k / pieces * nodes, last = nodes - 1;
    double* to = out + k / pieces * count;
    for (std::int64_t i = k % pieces * kPiece, end = std::min(i + kPiece, count); i < end; ++i) {
      const double place = std::min(last, std::max(0.0, places[i] * nodes - first));
      const auto before = std::int64_t(place);
      const double share = place - before;
      to[i] = share > 0 ? own[before] + share * (own[before + 1] - own[before]) : own[before];
    }
  });
}

}  // namespace fracvar
