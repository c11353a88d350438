#include "newton/links.hpp"

#include <algorithm>
#include <stdexcept>

#include "machine/lanes.hpp"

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
  void solve(const double* rhs, double* out, int count, Enough, const Poll& poll) const override {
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
  MatrixOnCells(const CellLinks& links, std::vector<HeldEntry> entries, std::vector<Spike> spikes)
      : links_(links.shared_from_this(), &links),
        entries_(std::move(entries)),
        spikes_(std::move(spikes)) {
    const auto fits = [&](const auto& part) {
      return std::min(part.row, part.col) >= 0 && std::max(part.row, part.col) < links.size;
    };
    if (!std::ranges::all_of(entries_, fits))
      throw std::invalid_argument("an entry lies outside the matrix");
    for (const Spike& spike : spikes_) {
      if (!fits(spike) || spike.node < 0 || spike.node >= links.nodes)
        throw std::invalid_argument("a spike lies outside the matrix");
    }
  }

  void multiply(const double* x, double* out, bool add, const Poll& poll) const override {
    const std::size_t n = links_->nodes;
    if (!add) std::fill_n(out, links_->size * n, 0.0);
    dispatch_narrow([&](auto width) {
      for (const Entry& entry : entries_) {
        const auto add_to = [&](double* __restrict to, const double* from) {
          if (!entry.values) return add_multiple<width()>(to, entry.constant, from, n);
          for (std::size_t i = 0; i < n; ++i) to[i] += entry.values[i] * from[i];
        };
        add_to(out + entry.row * n, x + entry.col * n);
        if (entry.row != entry.col) add_to(out + entry.col * n, x + entry.row * n);
      }
    });
    for (const auto& [node, row, col, value] : spikes_) {
      out[row * n + node] += value * x[col * n + node];
      if (row != col) out[col * n + node] += value * x[row * n + node];
    }
    links_->couplings.add_coupled(x, out, poll);
  }

  std::unique_ptr<LocalFactor> factor(const std::vector<double>& scale, bool accurate,
                                      const Poll& poll) const override {
    CellMatrix matrix = links_->couplings;
    for (const Entry& entry : entries_) {
      NodeValues& sum = matrix.entry(entry.row, entry.col);
      for (std::size_t i = 0; i < sum.size(); ++i)
        sum[i] += entry.values ? entry.values[i] : entry.constant;
    }
    for (const auto& [node, row, col, value] : spikes_) matrix.entry(row, col)[node] += value;
    return std::make_unique<AnyFactor<CellFactor>>(matrix, scale, links_->definitions, accurate,
                                                   poll);
  }

 private:
  std::shared_ptr<const CellLinks> links_;
  std::vector<HeldEntry> entries_;
  std::vector<Spike> spikes_;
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

CellLinks::CellLinks(CellMatrix coupled, std::vector<Definition> given)
    : Links(coupled.nodes(), coupled.size()),
      couplings(std::move(coupled)),
      definitions(std::move(given)) {}

std::unique_ptr<LocalMatrix> CellLinks::matrix(std::vector<HeldEntry> entries,
                                               std::vector<Spike> spikes) const {
  return std::make_unique<MatrixOnCells>(*this, std::move(entries), std::move(spikes));
}

}  // namespace fracvar
