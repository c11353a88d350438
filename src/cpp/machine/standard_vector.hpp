// The part of GCC's vector extension that the kernels use, in standard C++.
#pragma once

#include <cstdint>

namespace fracvar {

template <int W, class T>
struct StandardVector {
  // A comparison sets all bits of the lanes where it holds.
  using Mask = StandardVector<W, std::int64_t>;

  T lanes[W];

  T& operator[](int lane) { return lanes[lane]; }
  T operator[](int lane) const { return lanes[lane]; }

  template <class Result = StandardVector, class Formula>
  static Result each(Formula formula) {
    Result result;
    for (int i = 0; i < W; ++i) result.lanes[i] = formula(i);
    return result;
  }

  StandardVector operator-() const {
    return each([&](int i) { return -lanes[i]; });
  }
  StandardVector operator~() const {
    return each([&](int i) { return ~lanes[i]; });
  }

  // These are compiled only where they are used, so `&` does no harm to a vector of doubles.
#define FRACVAR_OPERATOR(op, Result, sign)                          \
  friend Result operator op(StandardVector a, StandardVector b) {   \
    return each<Result>([&](int i) { return sign(a[i] op b[i]); }); \
  }                                                                 \
  friend Result operator op(StandardVector a, T b) {                \
    return each<Result>([&](int i) { return sign(a[i] op b); });    \
  }                                                                 \
  friend Result operator op(T a, StandardVector b) {                \
    return each<Result>([&](int i) { return sign(a op b[i]); });    \
  }
#define FRACVAR_COMPARISON(op) FRACVAR_OPERATOR(op, Mask, -std::int64_t)
#define FRACVAR_ARITHMETIC(op)                    \
  FRACVAR_OPERATOR(op, StandardVector, T)         \
  template <class Other>                          \
  StandardVector& operator op## = (Other other) { \
    return *this = *this op other;                \
  }

  // clang-format off
  FRACVAR_ARITHMETIC(+) FRACVAR_ARITHMETIC(-) FRACVAR_ARITHMETIC(*) FRACVAR_ARITHMETIC(/)
  FRACVAR_ARITHMETIC(&) FRACVAR_ARITHMETIC(|) FRACVAR_ARITHMETIC(<<) FRACVAR_ARITHMETIC(>>)
  FRACVAR_COMPARISON(<) FRACVAR_COMPARISON(>) FRACVAR_COMPARISON(<=) FRACVAR_COMPARISON(>=)
  // clang-format on

#undef FRACVAR_ARITHMETIC
#undef FRACVAR_COMPARISON
#undef FRACVAR_OPERATOR
};

}  // namespace fracvar
