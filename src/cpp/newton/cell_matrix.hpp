// The Newton matrix on cells: a sparse symmetric block at each node, and causal couplings.
#pragma once

#include <map>
#include <memory>
#include <vector>

#include "history/cell_kernel.hpp"
#include "machine/threads.hpp"

namespace fracvar {

using NodeValues = std::vector<double>;
// The entries of one row, by column.
using NodeRow = std::map<int, NodeValues>;

// factor · kernel from the row `earlier` to the row `later`, and its adjoint the other way.
struct CellCoupling {
  int later, earlier;
  std::shared_ptr<const CellKernel> kernel;
  double factor;
};

// On `size` rows of nodal values; self-adjoint in the inner product with the quadrature weights.
struct CellMatrix {
  CellMatrix(const std::vector<double>& weights, int points, int size);

  int size() const { return rows.size(); }
  int nodes() const { return roots.size(); }

  // The values at (row, col), made as zeros if there are none. Only those with col ≤ row are kept.
  NodeValues& entry(int row, int col);
  void couple(CellCoupling coupling);

  // y += the couplings · x.
  void add_coupled(const double* x, double* y, const Poll& poll) const;

  int points;
  std::vector<double> roots;  // Of the weights.
  std::vector<NodeRow> rows;
  std::vector<CellCoupling> couplings;
};

}  // namespace fracvar
