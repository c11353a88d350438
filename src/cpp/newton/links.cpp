#include "newton/links.hpp"

#include <algorithm>
#include <stdexcept>

namespace fracvar {
namespace {

// Gives the common interface to a factor of either kind.
template <class Factor>
class AnyFactor : public LocalFactor {
 public:
  template <class... Arguments>
  explicit AnyFactor(Arguments&&... arguments) : factor_(std::forward<Arguments>(arguments)...) {}

  Inertia inertia() const override {
    const auto [positive, negative, zero] = factor_.inertia();
    return {positive, negative, zero};
  }
  void solve(const double* rhs, double* out, int count, double, const Poll& poll) const override {
    factor_.solve(rhs, out, count, poll);
  }

 private:
  Factor factor_;
};

class MatrixOnSteps : public LocalMatrix {
 public:
  MatrixOnSteps(const StepLinks& links, std::vector<HeldEntry> entries, std::vector<Spike> spikes)
      : links_(links.shared_from_this(), &links),
        entries_(std::move(entries)),
        matrix_(links.assembled(entries_, std::move(spikes))) {}

  void multiply(const double* x, double* out, bool add, const Poll& poll) const override {
    fracvar::multiply(matrix_, x, out, add, poll);
  }
  std::unique_ptr<LocalFactor> factor(const std::vector<double>& scale, bool accurate,
                                      const Poll& poll) const override {
    return links_->factor(matrix_, scale, accurate, poll);
  }

 private:
  std::shared_ptr<const StepLinks> links_;
  std::vector<HeldEntry> entries_;
  NodeMatrix matrix_;
};

class MatrixOnCells : public LocalMatrix {
 public:
  MatrixOnCells(CellMatrix matrix, std::vector<Definition> definitions)
      : matrix_(std::move(matrix)), definitions_(std::move(definitions)) {}

  void multiply(const double* x, double* out, bool add, const Poll&) const override {
    if (!add) std::fill_n(out, std::size_t(matrix_.size()) * matrix_.nodes(), 0.0);
    matrix_.add_applied(x, out);
  }
  std::unique_ptr<LocalFactor> factor(const std::vector<double>& scale, bool accurate,
                                      const Poll& poll) const override {
    return std::make_unique<AnyFactor<CellFactor>>(matrix_, scale, definitions_, accurate, poll);
  }

 private:
  CellMatrix matrix_;
  std::vector<Definition> definitions_;
};

}  // namespace

StepLinks::StepLinks(NodeIndex node_count, int rows, std::vector<Coupling> couplings, Modes modes)
    : Links(node_count, rows), couplings_(std::move(couplings)), modes_(std::move(modes)) {
  assembled({}, {});
}

NodeMatrix StepLinks::assembled(const std::vector<HeldEntry>& entries,
                                std::vector<Spike> spikes) const {
  NodeMatrix matrix{nodes, size, {entries.begin(), entries.end()}, std::move(spikes), couplings_};
  matrix.check();
  return matrix;
}

std::unique_ptr<LocalMatrix> StepLinks::matrix(std::vector<HeldEntry> entries,
                                               std::vector<Spike> spikes) const {
  return std::make_unique<MatrixOnSteps>(*this, std::move(entries), std::move(spikes));
}

std::unique_ptr<LocalFactor> StepLinks::factor(const NodeMatrix& matrix,
                                               const std::vector<double>& scale, bool accurate,
                                               const Poll& poll) const {
  std::unique_lock lock(mutex_);
  auto sums = sums_[accurate];
  lock.unlock();  // The modes may come from Python, which has a lock of its own.
  if (!sums) {
    sums = std::make_shared<const std::vector<ModeSum>>(modes_(accurate));
    if (sums->size() != couplings_.size()) throw std::invalid_argument("a coupling has no modes");
    const std::lock_guard held(mutex_);
    sums_[accurate] = sums;
  }
  return std::make_unique<AnyFactor<StructuredFactor>>(matrix, *sums, scale, !accurate, recorded_,
                                                       poll);
}

CellLinks::CellLinks(CellMatrix couplings, std::vector<Definition> definitions)
    : Links(couplings.nodes(), couplings.size()),
      couplings_(std::move(couplings)),
      definitions_(std::move(definitions)) {}

std::unique_ptr<LocalMatrix> CellLinks::matrix(std::vector<HeldEntry> entries,
                                               std::vector<Spike> spikes) const {
  CellMatrix matrix = couplings_;
  for (const HeldEntry& entry : entries) {
    NodeValues& sum = matrix.entry(entry.row, entry.col);
    for (NodeIndex i = 0; i < nodes; ++i) sum[i] += entry.values ? entry.values[i] : entry.constant;
  }
  for (const auto& [node, row, col, value] : spikes) {
    if (node < 0 || node >= nodes) throw std::invalid_argument("a spike lies outside the matrix");
    matrix.entry(row, col)[node] += value;
  }
  return std::make_unique<MatrixOnCells>(std::move(matrix), definitions_);
}

}  // namespace fracvar
