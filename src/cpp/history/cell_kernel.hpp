// A causal integral on cells: a block on the diagonal, and modes that carry each cell to later
// ones.
#pragma once

#include <map>
#include <mutex>
#include <optional>
#include <vector>

#include "machine/dense.hpp"

namespace fracvar {

// One cell of a kernel whose state z has as few entries as an accuracy allows:
//   y = own x + entering z,   z ← carried z + leaving x.
struct CellMaps {
  Dense own, entering, carried, leaving;
};

using ShortKernel = std::vector<CellMaps>;

// y += factor · K x, or Kᵀ x, for each column of x.
void add_applied(const ShortKernel& kernel, Block y, double factor, Block x, bool transposed);

constexpr int kMostSeriesTerms = 64;

// The weights of a kernel on equal steps, after its own. It has either taps or modes, and points
// into the kernel.
struct StepForm {
  std::vector<std::pair<int, double>> taps;  // Lags with their weights.
  // The weight of the lag k is Σ c · (1 − losses)^(k−1). Each c is a Chebyshev series, with a row
  // for each degree, in the `blend` of the later step; or one number, if that is null.
  Dense series;
  const double *losses = nullptr, *blend = nullptr;
};

// On √weight × values:  y = own x + entering z,   z ← z − losses ∘ z + leavingᵀ x.
// A loss is 1 − decay, which keeps its digits where a slow mode meets a short cell.
class CellKernel {
 public:
  static constexpr int kBand = 24;  // Rows whose modes fit the first cache.

  // Each argument has the cells one below the other. With one cell, it stands for every cell.
  CellKernel(Dense own, Dense entering, Dense leaving, Dense losses);

  virtual ~CellKernel() = default;

  int cells() const { return losses_.rows(); }
  int points() const { return own_.cols(); }
  virtual int modes() const { return losses_.cols(); }
  virtual bool serves(int count) const { return cells() == 1 || cells() == count; }  // Cells.
  // Whether equal steps all have one own block.
  virtual bool is_steady() const { return cells() == 1 || points() > 1; }
  virtual bool has_short_form() const { return cells() > 1; }
  virtual std::optional<StepForm> step_form() const;

  virtual Block own(int cell) const { return of(own_, cell); }
  // For each row of z: y = entering z, or with `leaving` for the transposed kernel.
  virtual void read(int cell, Block z, Block y, bool transposed) const;
  // Carries each row of z across the cell, in which the same row of x is the source.
  virtual void feed(int cell, Block x, Block z, bool transposed) const;
  // On equal steps: `feed`, and then `read` for the next step, in one pass over the modes.
  virtual void step(int cell, const double* x, Block z, double* y) const;

  // y += K x, or Kᵀ x, for each row of x.
  void add_applied(Block x, Block y, bool transposed) const;

  // The same matrix to an `error` that is relative to the diagonal blocks of the two cells.
  virtual const ShortKernel& shortened(double error) const;

 private:
  void add_applied_to_many(Block x, Block y, bool transposed) const;
  Block of(const Dense& blocks, int cell) const {
    return blocks.all().band(cells() > 1 ? cell * points() : 0, points());
  }

  Dense own_, entering_, leaving_, losses_;
  mutable std::mutex mutex_;
  mutable std::map<double, ShortKernel> shortened_;
};

}  // namespace fracvar
