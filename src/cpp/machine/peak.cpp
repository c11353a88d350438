#include "machine/peak.hpp"

#include "machine/simd.hpp"

namespace fracvar {

double spin_multiply_adds(int rounds) {
  constexpr int chains = 12;
  volatile double opaque = 0.5;
  int lanes = 0;
  dispatch([&](auto width) {
    const Vec<width()> factor = opaque - Vec<width()>{};
    Vec<width()> sums[chains], total = {};
    for (int i = 0; i < chains; ++i) sums[i] = factor + i;
    for (int round = 0; round < rounds; ++round) {
      FRACVAR_UNROLL(12)
      for (int i = 0; i < chains; ++i) sums[i] = sums[i] * factor + factor;
    }
    for (int i = 0; i < chains; ++i) total += sums[i];
    for (; lanes < width(); ++lanes) opaque = total[lanes];
  });
  return static_cast<double>(rounds) * chains * lanes;
}

}  // namespace fracvar
