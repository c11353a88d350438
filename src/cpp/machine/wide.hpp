// Numbers with more digits than a double, for weights and tables that must be right to the last
// one.
//
// Where long double is no longer than double, as with MSVC and on Apple's processors, a Wide is the
// unevaluated sum of two doubles. Call the functions without `std::`, so that either kind is found.
#pragma once

#include <cfloat>
#include <cmath>
#include <compare>

#include "machine/dialect.hpp"

namespace fracvar {

using std::abs, std::exp, std::expm1, std::log, std::pow, std::sqrt;

#if defined(FRACVAR_GNU_EXTENSIONS) && LDBL_MANT_DIG > DBL_MANT_DIG

using Wide = long double;

inline Wide reciprocal_gamma(Wide x) {
  return x <= 0 && x == std::floor(x) ? 0 : 1 / std::tgamma(x);
}

#else

// Sums, products and quotients hold about 100 bits, as long as nothing overflows.
class Wide {
 public:
  Wide(double value = 0) : high_(value) {}
  explicit operator double() const { return high_; }

  friend auto operator<=>(const Wide&, const Wide&) = default;

  Wide operator-() const { return {-high_, -low_}; }

  friend Wide operator+(Wide a, Wide b) {
    const Wide highs = exact_sum(a.high_, b.high_), lows = exact_sum(a.low_, b.low_);
    const Wide most = exact_sum(highs.high_, highs.low_ + lows.high_);
    return exact_sum(most.high_, most.low_ + lows.low_);
  }

  friend Wide operator*(Wide a, Wide b) {
    // Not a plain product, which a compiler might fuse into the sums that follow.
    const double product = std::fma(a.high_, b.high_, 0.0);
    const double lost = std::fma(a.high_, b.high_, -product);
    return exact_sum(product, lost + (a.high_ * b.low_ + a.low_ * b.high_));
  }

  friend Wide operator/(Wide a, Wide b) {
    const double first = a.high_ / b.high_;
    return exact_sum(first, (a - b * first).high_ / b.high_);
  }

  friend Wide operator-(Wide a, Wide b) { return a + -b; }
  Wide& operator+=(Wide other) { return *this = *this + other; }
  Wide& operator*=(Wide other) { return *this = *this * other; }
  Wide& operator/=(Wide other) { return *this = *this / other; }

  friend Wide abs(Wide x) { return x.high_ < 0 ? -x : x; }

  // This and `log` improve the double's value by one step of Newton's method.
  friend Wide sqrt(Wide x) {
    const Wide root = std::sqrt(x.high_);
    return x.high_ > 0 ? (root + x / root) * 0.5 : root;
  }

  friend Wide log(Wide x) {
    const Wide guess = std::log(x.high_);
    return guess + (x - exp(guess)) / x;
  }

  friend Wide exp(Wide x) {
    if (!(std::abs(x.high_) < 700)) return std::exp(x.high_);
    const Wide log_two(0x1.62e42fefa39efp-1, 0x1.abc9e3b39803fp-56);
    const int twos = static_cast<int>(std::lround(x.high_ / log_two.high_));
    return (1 + small_expm1(x - log_two * twos)) * std::ldexp(1.0, twos);
  }

  friend Wide expm1(Wide x) { return std::abs(x.high_) < 0.35 ? small_expm1(x) : exp(x) - 1; }
  friend Wide pow(Wide base, Wide exponent) { return exp(exponent * log(base)); }

  // As good as the library's gamma function, since the factors that lead to [1, 2] are exact.
  friend Wide reciprocal_gamma(Wide x) {
    Wide factor = 1;
    for (; x < 1; x += 1) factor *= x;
    for (; x > 2; x += -1) factor /= x - 1;
    return factor / std::tgamma(x.high_);
  }

 private:
  Wide(double high, double low) : high_(high), low_(low) {}

  static Wide exact_sum(double a, double b) {
    const double sum = a + b, of_b = sum - a;
    return {sum, (a - (sum - of_b)) + (b - of_b)};
  }

  // To 70 bits, for |x| < 0.35.
  static Wide small_expm1(Wide x) {
    Wide sum = 1;
    for (int k = 17; k > 1; --k) sum = 1 + sum * x / k;
    return sum * x;
  }

  double high_, low_ = 0;
};

#endif

}  // namespace fracvar
