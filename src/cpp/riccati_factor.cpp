#include <cmath>
#include <numeric>
#include <stdexcept>
#include <utility>

#include "riccati_shape.hpp"

namespace fracvar {
namespace {

// Woodbury's identity may lose this factor in accuracy before a run ends.
constexpr double kLoss = 1e3;

// Lane l of the result is lane l ^ K of v.
template <int K, class V>
inline V swapped(V v) {
  if constexpr (sizeof(V) == 2 * sizeof(double)) {
    return __builtin_shufflevector(v, v, K, 1 ^ K);
  } else {
    return __builtin_shufflevector(v, v, K, 1 ^ K, 2 ^ K, 3 ^ K);
  }
}

template <int N, class Body>
inline void unrolled(Body body) {
  [&]<int... K>(std::integer_sequence<int, K...>) {
    (body(Width<K>{}), ...);
  }(std::make_integer_sequence<int, N>{});
}

// P is symmetric, so only its L×L blocks on and below the diagonal are kept. Vector k of the
// block at (a, b) holds P(a + (l ^ k), b + l) in lane l: then the sums of its rows, like those of
// its columns, need no transposition. Each block is followed by the products r r that decay it.
template <class S>
class Stepper {
  static constexpr int L = S::L, P = S::P, M = S::M;
  using V = typename S::V;

 public:
  Stepper(S shape, const Riccati& riccati, double* blocks)
      : s(shape), r(riccati.r.data()), u(riccati.u.data()), blocks_(blocks) {}

  int advance(const Lanes lanes, const double* const* t, const double* shift, double* state) {
    const int pp = p() * p();
    for (int i = 0; i < pp; ++i) pi[i] = state[i];
    for (int i = 0; i < p() * m(); i += L) store<L>(w + i, load<L>(state + pp + i));
    int lane = lanes.last;
    for (; lane > lanes.first && find_h(t, lane - 1, shift); --lane) {
      keep(lanes.base + lane - 1);
      update();
    }
    for (int i = 0; i < pp; ++i) state[i] = pi[i];
    for (int i = 0; i < p() * m(); i += L) store<L>(state + pp + i, load<L>(w + i));
    return lane;
  }

 private:
  int p() const { return s.p(); }
  int m() const { return s.m(); }
  // Rows and columns 0 to p − 1 of H are the sources; the targets follow.
  double& h(int i, int j) { return h_[i * 2 * p() + j]; }

  // With κ = I − T_AA δ: the source rows of H are κ⁻¹ times those of T, and
  // H_BB = T_BB + T_BA δ H_AB.
  //
  // If κ is an H-matrix with a positive diagonal, then so is every matrix between I and κ. None
  // is singular, so D has the inertia of the shifted block, and κ needs no pivoting. The test is
  // that its comparison matrix has positive pivots; no scaling of the unknowns changes it.
  bool find_h(const double* const* t, int lane, const double* shift) {
    const int p = this->p();
    const auto T = [&](int i, int j) { return t[i * 2 * p + j][lane]; };
    for (int i = 0; i < p * p; ++i) delta[i] = pi[i] - shift[i];
    for (int i = 0; i < p; ++i) {
      if (!(std::abs(shift[i * p + i]) <= kLoss * std::abs(pi[i * p + i]))) return false;
      for (int j = 0; j < p; ++j) {
        double value = i == j;
        for (int k = 0; k < p; ++k) value -= T(i, k) * delta[k * p + j];
        kappa[i * p + j] = value;
        comparison[i * p + j] = i == j ? value : -std::abs(value);
      }
      for (int j = 0; j < 2 * p; ++j) h(i, j) = T(i, j);
    }
    for (int k = 0; k < p; ++k) {
      const double least = comparison[k * p + k], pivot = kappa[k * p + k];
      if (!(least > 1 / kLoss && pivot < kLoss)) return false;
      const double inverse = 1 / pivot;
      for (int j = 0; j < 2 * p; ++j) h(k, j) *= inverse;
      for (int j = k + 1; j < p; ++j) kappa[k * p + j] *= inverse;
      for (int i = 0; i < p; ++i) {
        if (i == k) continue;
        const double multiplier = kappa[i * p + k];
        for (int j = 0; j < 2 * p; ++j) h(i, j) -= multiplier * h(k, j);
        for (int j = k + 1; j < p; ++j) kappa[i * p + j] -= multiplier * kappa[k * p + j];
      }
      for (int i = k + 1; i < p; ++i) {
        const double multiplier = comparison[i * p + k] / least;
        for (int j = k + 1; j < p; ++j) comparison[i * p + j] -= multiplier * comparison[k * p + j];
      }
    }
    for (int i = p; i < 2 * p; ++i) {
      for (int j = p; j < 2 * p; ++j) h(i, j) = T(i, j);
      for (int k = 0; k < p; ++k) {
        double value = -0.0;
        for (int l = 0; l < p; ++l) value += T(i, l) * delta[l * p + k];
        for (int j = p; j < 2 * p; ++j) h(i, j) += value * h(k, j);
        h(i, k) = h(k, i);
      }
    }
    return true;
  }

  // Forms R W and stores what the solves need of this node.
  void keep(NodeIndex node) {
    const auto small = s.small(node);
    const auto gains = s.gains(node);
    for (int c = 0; c < p(); ++c) {
      for (int k = 0; k < p(); ++k) {
        V sum = -V{};
        for (int a = s.begin(k); a < s.end(k); a += L) {
          const V gain = load<L>(r + a) * load<L>(w + (c * m() + a));
          store<L>(rw + (c * m() + a), gain);
          gains.set(c * m() + a, gain);
          sum += gain;
        }
        small.w_sum[k * p() + c] = S::sum(sum);
        small.delta[c * p() + k] = delta[c * p() + k];
        small.h_source[c * p() + k] = h(c, k);
        small.h_target[c * p() + k] = h(c, p() + k);
      }
    }
  }

  // The modes from `a` on, which belong to coupling k, of column j of R [−W U] H.
  V times_h(int a, int k, int j) {
    V value = load<L>(u + a) * h(p() + k, j);
    for (int c = 0; c < p(); ++c) value -= load<L>(rw + (c * m() + a)) * h(c, j);
    return value;
  }

  // Advances P, and forms the next W and Π from it.
  void update() {
    double* block = blocks_;
    for (int k = 0; k < p(); ++k) {
      const int end = s.end(k);
#pragma GCC unroll 6
      for (int a = s.begin(k); a < end; a += L) {
        for (int c = 0; c < p(); ++c) {
          const V column = times_h(a, k, c);
          unrolled<L>([&](auto i) { store<L>(x + (c * L + i) * L, swapped<i>(column)); });
          store<L>(w + (c * m() + a), -V{});
        }
        for (int l = 0; l <= k; ++l) update_row(a, k, l, block);
      }
    }
    for (int k = 0; k < p(); ++k) {
      for (int c = 0; c <= k; ++c) {
        V sum = -V{};
        for (int a = s.begin(k); a < s.end(k); a += L) sum += load<L>(w + (c * m() + a));
        pi[k * p() + c] = pi[c * p() + k] = S::sum(sum);
      }
    }
  }

  // The blocks whose rows are the modes from `a` on, of coupling k, and whose columns belong to l.
  void update_row(int a, int k, int l, double*& block) {
    const V column = times_h(a, k, p() + l);
    V y[L], rows[L];
    unrolled<L>([&](auto i) { y[i] = swapped<i>(column), rows[i] = -V{}; });
    const int end = l == k ? a + L : s.end(l);
#pragma GCC unroll 6
    for (int b = s.begin(l); b < end; b += L, block += 2 * L * L) {
      V v[L];
      const V ub = load<L>(u + b);
      for (int i = 0; i < L; ++i) {
        v[i] = load<L>(block + i * L) * load<L>(block + (L + i) * L) + y[i] * ub;
      }
      for (int c = 0; c < p(); ++c) {
        const V wb = load<L>(rw + (c * m() + b));
        for (int i = 0; i < L; ++i) v[i] -= load<L>(x + (c * L + i) * L) * wb;
      }
      for (int i = 0; i < L; ++i) store<L>(block + i * L, v[i]), rows[i] += v[i];
      if (b != a) add_to_w(k, b, L == 2 ? v[0] + v[1] : (v[0] + v[1]) + (v[L - 2] + v[L - 1]));
    }
    V sum = -V{};
    unrolled<L>([&](auto i) { sum += swapped<i>(rows[i]); });
    add_to_w(l, a, sum);
  }

  void add_to_w(int column, int a, V value) {
    store<L>(w + (column * m() + a), load<L>(w + (column * m() + a)) + value);
  }

  const S s;
  const double *r, *u;
  double* blocks_;
  Local<P * P> pi{p() * p()}, delta{p() * p()}, kappa{p() * p()}, comparison{p() * p()};
  Local<4 * P * P> h_{4 * p() * p()};
  Local<P * M> w{p() * m()}, rw{p() * m()};
  Local<P * L * L> x{p() * L * L};
};

}  // namespace

Riccati::Riccati(const NodeMatrix& matrix, const std::vector<ModeSum>& sums, bool is_compact)
    : couplings(sums.size()), starts{0}, compact(is_compact) {
  for (int k = 0; k < couplings; ++k) {
    for (std::size_t i = 0; i < sums[k].rates.size(); ++i) {
      r.push_back(std::exp(-sums[k].rates[i]));
      u.push_back(matrix.couplings[k].factor * sums[k].coefficients[i] * r.back());
    }
    u_sum.push_back(std::accumulate(u.begin() + starts.back(), u.end(), 0.0));
    starts.push_back((r.size() + 3) / 4 * 4);
    r.resize(modes());
    u.resize(modes());
  }
  gains = Buffer(((matrix.nodes + compact) >> compact) * couplings * modes());
  small = Buffer(matrix.nodes * 4 * couplings * couplings);
}

RiccatiFactorSweep::RiccatiFactorSweep(Riccati& riccati)
    : riccati_(riccati),
      isa_(current_isa()),
      state_(riccati.couplings * (riccati.couplings + riccati.modes())),
      blocks_(std::size_t(riccati.modes()) * (riccati.modes() + 4)) {
  const int L = isa_ == Isa::portable ? 2 : 4;
  double* out = blocks_.data();
  for (int a = 0; a < riccati.modes(); a += L) {
    for (int b = 0; b <= a; b += L) {
      out = std::fill_n(out, L * L, 0.0);
      for (int k = 0; k < L; ++k) {
        for (int l = 0; l < L; ++l) *out++ = riccati.r[a + (l ^ k)] * riccati.r[b + l];
      }
    }
  }
}

int RiccatiFactorSweep::advance(const Lanes& lanes, const double* const* t, const double* shift) {
  if (current_isa() != isa_) throw std::runtime_error("the instruction set changed mid-call");
  int lowest = lanes.first;
  dispatch_shape(riccati_, [&](auto shape) {
    lowest = Stepper(shape, riccati_, blocks_.data()).advance(lanes, t, shift, state_.data());
  });
  return lowest;
}

}  // namespace fracvar
