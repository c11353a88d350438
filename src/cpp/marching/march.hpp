// Implicit time-marching on a given mesh: the discrete equations, solved cell by cell from the
// first to the last. An equal step is a cell of one node.
#pragma once

#include <chrono>

#include "history/cell_kernel.hpp"
#include "marching/equations.hpp"

namespace fracvar {

struct MarchSettings {
  std::vector<std::shared_ptr<const CellKernel>> kernels;
  std::vector<double> roots;  // Of the weights; or one number for equal steps.
  double tolerance;
  bool persistent;  // Whether a cell that resists Newton's method is worth a continuation.
  // Whether each cell starts from the given past, so that only that cell's own root is found anew.
  // A cell with no root then keeps its values.
  bool follow;
  bool strided;  // Whether equal steps may be taken several at once.
};

struct MarchResult {
  std::ptrdiff_t reached;  // The first node that was not solved.
  bool defined;            // Whether the formulas were finite there.
  int iterations;          // The most in one cell.
};

// Is told how far a march has come, and throws to stop it.
using Progress = std::function<void(double)>;

// Passes the progress on every 50 ms, and looks at the clock about as often as a cell is dear.
class Reporter {
 public:
  Reporter(const Progress& progress, int numbers_a_cell)
      : progress_(progress), between_looks_(2000 / numbers_a_cell / numbers_a_cell) {}

  void operator()(double reached) {
    if (++calls_ < between_looks_) return;
    const auto now = std::chrono::steady_clock::now();
    if (now - reported_ > std::chrono::milliseconds(50)) progress_(reached), reported_ = now;
    calls_ = 0;
  }

 private:
  const Progress& progress_;
  int between_looks_, calls_ = 0;
  std::chrono::steady_clock::time_point reported_ = std::chrono::steady_clock::now();
};

// `variables` has a row for each, and those of `unknowns` and `defined` are overwritten. The first
// node's values are the guess for that node. The progress is a node.
MarchResult march(const MarchEquations& equations, const MarchSettings& settings, Block variables,
                  const std::vector<Source>& data, const Progress& progress);

}  // namespace fracvar
