// The Jacobian of the equations in one cell, scaled by the sizes of residuals and unknowns.
//
// A few unknowns get a dense LU, and many a sparse one. Dense products stay out of that, and GMRES
// makes up for them, until it has once been too slow.
#pragma once

#include <optional>

#include "marching/block_lu.hpp"
#include "marching/equations.hpp"

namespace fracvar {

class CellJacobian {
 public:
  static constexpr int kFewUnknowns = 6;  // Up to these, a dense LU is as quick as a sparse one.

  CellJacobian(const MarchEquations& equations, int points);

  // From the outputs of the tape of slopes, and that `share` of each kernel's block of `own`.
  // Gives the sign of the determinant, or 0 if it is singular. An infinite slope, as √x has at 0,
  // is left out: the next iterate has moved on.
  int factor(FormulaTape::Registers& slopes, Block own, double share);
  // In place. False if the factors are to be made anew, in another way.
  bool solve(double* x);
  // Whether a slope that weighs in its equation has fallen far since `factor`. Steps would then be
  // short, as if they had converged. `slopes()` must run their tape; it is seldom called.
  template <class Slopes>
  bool overstates(Slopes slopes) {
    if (!has_weighed_) weigh();
    return !weighty_.empty() && has_fallen(slopes());
  }
  // At least 1: how much more a step moves a link's integral than its output, by slopes that vary.
  // While they stay steep the next step makes up for such an error, and after that none does.
  double stiffness() {
    if (!has_weighed_) weigh();
    return stiffness_;
  }
  // From now on pivots on all rows, if it did not and that is affordable.
  bool pivot_fully();

 private:
  enum class Way { iterative, sparse, dense };

  template <class Add>
  void each_block(Add add) const;
  void plan(Way way);
  void weigh();
  bool has_fallen(FormulaTape::Registers& slopes) const;
  void solve_dense(double* x);
  void precondition(double* x);
  void add_products(const double* x, double* y);

  const MarchEquations& equations_;
  int p_, n_;
  Way way_;
  LuFactor dense_;
  // A small matrix that serves many steps is inverted, since a product has no chain of pivots.
  Dense inverse_;  // Transposed.
  int solves_ = 0;
  std::optional<SparseBlockLu> pattern_;
  std::vector<BlockSlot> slots_;  // In the order of `each_block`.
  std::vector<double> values_, work_;
  std::vector<double> own_sizes_, largest_, local_;  // By kernel; the others by equation.
  std::vector<char> varies_;                         // By place.
  std::vector<int> weighty_;                         // Places.
  double stiffness_ = 1;
  bool has_weighed_ = false;
  Dense slopes_, terms_, sums_;
};

}  // namespace fracvar
