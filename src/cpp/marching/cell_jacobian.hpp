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
  // From now on pivots on all rows, if it did not and that is affordable.
  bool pivot_fully();

 private:
  enum class Way { iterative, sparse, dense };

  template <class Add>
  void each_block(Add add) const;
  void plan(Way way);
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
  Dense slopes_, terms_, sums_;
};

}  // namespace fracvar
