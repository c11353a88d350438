// Both sweeps are bound by the latency from one node to the next. They take the long sums over the
// modes before the newest node has been added, and add its share, which is a scalar, afterwards.
#include "lane_program.hpp"
#include "riccati_shape.hpp"

namespace fracvar {
namespace {

// The state of a sweep: one number for each mode and one for each coupling.
template <class S>
struct State {
  State(S shape, double* saved) : s(shape), home(saved), modes(s.m()), ports(s.p()) {
    for (int a = 0; a < s.m(); a += S::L) store<S::L>(modes + a, load<S::L>(home + a));
    for (int k = 0; k < s.p(); ++k) ports[k] = home[s.m() + k];
  }
  ~State() {
    for (int a = 0; a < s.m(); a += S::L) store<S::L>(home + a, load<S::L>(modes + a));
    for (int k = 0; k < s.p(); ++k) home[s.m() + k] = ports[k];
  }

  const S s;
  double* home;
  Local<S::M> modes;
  Local<S::P> ports;
};

// With σ = Vᵀ q:  [x_A x_B] = [A B]ᵀ D⁻¹ (b − A σ),  q ← R (q + U x_B − W x_A).
template <class S>
void sweep_backward(const S s, const Riccati& riccati, const Lanes lanes,
                    const double* const* reduced, double* carry, double* saved) {
  constexpr int L = S::L;
  using V = typename S::V;
  const int p = s.p(), m = s.m();
  const double *r = riccati.r.data(), *u = riccati.u.data(), *u_sum = riccati.u_sum.data();
  State state(s, saved);
  auto& q = state.modes;
  auto& sigma = state.ports;
  Local<S::P> force(p), x_source(p), x_target(p);
  for (int lane = lanes.last - 1; lane >= lanes.first; --lane) {
    const NodeIndex node = lanes.base + lane;
    const auto small = s.small(node);
    const auto gains = s.gains(node);
    for (int k = 0; k < p; ++k) {
      force[k] = sigma[k];
      for (int c = 0; c < p; ++c) force[k] -= small.delta[k * p + c] * reduced[c][lane];
    }
    for (int k = 0; k < p; ++k) {
      double source = reduced[k][lane], target = reduced[p + k][lane];
      for (int c = 0; c < p; ++c) {
        source -= small.h_source[k * p + c] * force[c];
        target -= small.h_target[c * p + k] * force[c];
      }
      carry[node * 2 * p + k] = sigma[k];
      carry[node * 2 * p + p + k] = x_source[k] = source;
      x_target[k] = target;
    }
    for (int k = 0; k < p; ++k) {
      V sum = -V{};
      for (int a = s.begin(k); a < s.end(k); a += L) {
        V value = load<L>(r + a) * load<L>(q + a);
        sum += value;
        value += load<L>(u + a) * x_target[k];
        for (int c = 0; c < p; ++c) value -= gains.get(c * m + a) * x_source[c];
        store<L>(q + a, value);
      }
      double newest = u_sum[k] * x_target[k];
      for (int c = 0; c < p; ++c) newest -= small.w_sum[k * p + c] * x_source[c];
      sigma[k] = S::sum(sum) + newest;
    }
  }
}

// With ζ = Uᵀ z and ω = Wᵀ z:  x_A gains Aᵀ D⁻¹ (A ω − B ζ),  z ← R (z + V x_A).
// The state holds z = R (modes + V x_A) with the x_A of the node before.
template <class S>
void sweep_forward(const S s, const Riccati& riccati, const Lanes lanes, const double* carry,
                   double* forces, double* saved) {
  constexpr int L = S::L;
  using V = typename S::V;
  const int p = s.p(), m = s.m();
  const double *r = riccati.r.data(), *u = riccati.u.data(), *u_sum = riccati.u_sum.data();
  State state(s, saved);
  auto& z = state.modes;
  auto& x_source = state.ports;
  Local<S::P> zeta(p), omega(p);
  for (int lane = lanes.first; lane < lanes.last; ++lane) {
    const NodeIndex node = lanes.base + lane;
    const auto small = s.small(node);
    const auto gains = s.gains(node);
    for (int c = 0; c < p; ++c) {
      V sum = -V{};
      for (int a = 0; a < m; a += L) sum += gains.get(c * m + a) * load<L>(z + a);
      double value = S::sum(sum);
      for (int k = 0; k < p; ++k) value += small.w_sum[k * p + c] * x_source[k];
      omega[c] = value;
    }
    for (int k = 0; k < p; ++k) {
      V sum = -V{};
      for (int a = s.begin(k); a < s.end(k); a += L) {
        const V value = load<L>(z + a);
        sum += load<L>(u + a) * value;
        store<L>(z + a, load<L>(r + a) * (value + x_source[k]));
      }
      zeta[k] = S::sum(sum) + u_sum[k] * x_source[k];
    }
    for (int k = 0; k < p; ++k) {
      double value = carry[node * 2 * p + p + k];
      for (int c = 0; c < p; ++c) {
        value = value - small.h_target[k * p + c] * zeta[c] + small.h_source[k * p + c] * omega[c];
      }
      x_source[k] = value;
    }
    for (int k = 0; k < p; ++k) {
      double value = carry[node * 2 * p + k] - omega[k];
      for (int c = 0; c < p; ++c) value -= small.delta[k * p + c] * x_source[c];
      forces[k * kLanes + lane] = value;
      forces[(p + k) * kLanes + lane] = zeta[k];
    }
  }
}

}  // namespace

RiccatiSolveSweep::RiccatiSolveSweep(const Riccati& riccati)
    : riccati_(riccati), state_(riccati.modes() + riccati.couplings) {}

void RiccatiSolveSweep::backward(const Lanes& lanes, const double* const* reduced, double* carry) {
  dispatch_shape(riccati_, [&](auto shape) {
    sweep_backward(shape, riccati_, lanes, reduced, carry, state_.data());
  });
}

void RiccatiSolveSweep::forward(const Lanes& lanes, const double* carry, double* forces) {
  dispatch_shape(riccati_, [&](auto shape) {
    sweep_forward(shape, riccati_, lanes, carry, forces, state_.data());
  });
}

}  // namespace fracvar
