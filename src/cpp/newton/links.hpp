// What joins the nodes of a mesh, and the local rows of the Newton matrices that it gives.
#pragma once

#include <functional>
#include <memory>
#include <vector>

#include "newton/cell_factor.hpp"
#include "newton/structured_factor.hpp"

namespace fracvar {

// An entry that keeps its values alive.
struct HeldEntry : Entry {
  std::shared_ptr<const void> owner;
};

// A solve that iterates may stop at either error. The second is that of the scaled solution.
struct Enough {
  double relative = 1e-5, absolute = 0;
};

// It may be approximate.
class LocalFactor {
 public:
  virtual ~LocalFactor() = default;
  // A factor that iterates may revise it with each solve.
  virtual Inertia inertia() const = 0;
  // For `count` vectors; `out` may be `rhs`.
  virtual void solve(const double* rhs, double* out, int count, Enough enough,
                     const Poll& poll) const = 0;
};

class LocalMatrix {
 public:
  virtual ~LocalMatrix() = default;
  // out = M x, or out += M x. The two must not overlap.
  virtual void multiply(const double* x, double* out, bool add, const Poll& poll) const = 0;
  // Pivots are judged on diag(scale) M diag(scale).
  virtual std::unique_ptr<LocalFactor> factor(const std::vector<double>& scale, bool accurate,
                                              const Poll& poll) const = 0;
};

class Links : public std::enable_shared_from_this<Links> {
 public:
  Links(NodeIndex node_count, int rows) : nodes(node_count), size(rows) {}
  virtual ~Links() = default;
  // The couplings, with these entries at each node and spikes at single ones.
  virtual std::unique_ptr<LocalMatrix> matrix(std::vector<HeldEntry> entries,
                                              std::vector<Spike> spikes) const = 0;

  const NodeIndex nodes;
  const int size;
};

// Toeplitz couplings on equal steps.
class StepLinks : public Links {
 public:
  // Gives the weights of each coupling, for a compact or an accurate factor.
  using Modes = std::function<std::vector<ModeSum>(bool accurate)>;

  StepLinks(NodeIndex node_count, int rows, std::vector<Coupling> couplings, Modes modes);
  std::unique_ptr<LocalMatrix> matrix(std::vector<HeldEntry> entries,
                                      std::vector<Spike> spikes) const override;
  NodeMatrix assembled(const std::vector<HeldEntry>& entries, std::vector<Spike> spikes) const;
  std::unique_ptr<LocalFactor> factor(const NodeMatrix& matrix, const std::vector<double>& scale,
                                      bool accurate, const Poll& poll) const;

 private:
  std::vector<Coupling> couplings_;
  Modes modes_;
  mutable std::mutex mutex_;
  mutable std::shared_ptr<const std::vector<ModeSum>> sums_[2];
  mutable RecordedPrograms recorded_;
};

// Causal couplings on cells. The `definitions` are those of CellFactor.
class CellLinks : public Links {
 public:
  CellLinks(CellMatrix coupled, std::vector<Definition> given);
  std::unique_ptr<LocalMatrix> matrix(std::vector<HeldEntry> entries,
                                      std::vector<Spike> spikes) const override;

  const CellMatrix couplings;
  const std::vector<Definition> definitions;
};

}  // namespace fracvar
