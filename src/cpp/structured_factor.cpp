#include "structured_factor.hpp"

#include <algorithm>
#include <cmath>
#include <limits>

#if defined(__x86_64__)
#include <xmmintrin.h>
#endif

namespace fracvar {
namespace {

// Pivots serve further nodes until their multipliers grow to about this.
constexpr double kLargestReusedMultiplier = 1e3;
// So many of the latest pivot orders are tried before a new one is sought.
constexpr std::size_t kRecentOrders = 4;
constexpr NodeIndex kNumbersPerThread = 1 << 15;
constexpr std::size_t kNumbersForFreshPages = 1 << 21;

// Fast modes decay into denormal numbers, on which x86 processors are very slow. This flushes them
// to zero while it lives, except around the calls of the poll, which it also spaces out.
class Pace {
 public:
  Pace(const Poll& poll, const Riccati& riccati, int size)
      : poll_(poll),
        interval_(1 + (1 << 20) / (size * size + riccati.modes() * (riccati.couplings + 8))) {
    flush(true);
  }
  ~Pace() { flush(false); }

  // Call once for each kLanes nodes.
  void step() {
    if ((steps_ += 8) < interval_) return;
    steps_ = 0;
    flush(false);
    poll_();
    flush(true);
  }

 private:
#if defined(__x86_64__)
  void flush(bool on) const { _mm_setcsr(on ? saved_ | 0x8040 : saved_); }
  unsigned saved_ = _mm_getcsr();
#else
  void flush(bool) const {}
#endif
  const Poll& poll_;
  int interval_, steps_ = 0;
};

// The lanes of the nodes first <= i < last in the group of kLanes nodes that holds `node`.
Lanes lanes_around(NodeIndex node, NodeIndex first, NodeIndex last) {
  const NodeIndex base = node / kLanes * kLanes;
  return {base, int(std::max(first, base) - base), int(std::min(last, base + kLanes) - base)};
}

// The processor does not follow so many short streams by itself.
inline void prefetch_group(const double* vector, int size, NodeIndex nodes, NodeIndex base) {
  if (base < 0 || base + kLanes > nodes) return;
  for (int row = 0; row < size; ++row) {
    for (int i = 0; i < kLanes; i += 8) __builtin_prefetch(vector + row * nodes + base + i);
  }
}

inline void copy_lanes(const Lanes& lanes, const double* from, double* to) {
  std::copy(from + lanes.first, from + lanes.last, to + lanes.first);
}

}  // namespace

// Runs one of the programs of a run on one group of nodes after another.
class StructuredFactor::Registers {
 public:
  explicit Registers(const StructuredFactor& factor) : factor_(factor) {}

  double* operator[](int index) const { return storage_.data() + index * kLanes; }
  const double* const* outputs() const { return outputs_.data(); }

  void prepare(const Run& run, const LaneProgram& program) {
    const BlockPattern& pattern = factor_.pattern_;
    const auto fill = [&](int index, double value) { std::fill_n((*this)[index], kLanes, value); };
    if (storage_.size() < std::size_t(program.registers) * kLanes) {
      storage_ = Buffer(program.registers * kLanes);
      std::fill_n(storage_.data(), storage_.size(), 0.0);
      fill(BlockPattern::kOne, 1.0);
      for (int row = 0; row < pattern.size; ++row) {
        fill(pattern.scale_register(row), factor_.scale_[row]);
      }
    }
    int index = pattern.uniform_register(0);
    for (double value : factor_.uniform_values(run)) fill(index++, value);
    execute(program.setup, storage_.data());
    program_ = &program;
    outputs_.clear();
    for (int output : program.outputs) outputs_.push_back((*this)[output]);
  }

  void load_rhs(const Lanes& lanes, const double* rhs) {
    for (int row = 0; row < factor_.pattern_.size; ++row) {
      copy_lanes(lanes, rhs + row * factor_.nodes_ + lanes.base,
                 (*this)[factor_.pattern_.rhs_register(row)]);
    }
  }

  void run(NodeIndex base) {
    const BlockPattern& pattern = factor_.pattern_;
    std::copy_n(factor_.varying_values(base), pattern.varying.size() * kLanes,
                (*this)[pattern.varying_register(0)]);
    execute(program_->body, storage_.data());
  }

 private:
  const StructuredFactor& factor_;
  Buffer storage_;
  const LaneProgram* program_ = nullptr;
  std::vector<const double*> outputs_;
};

// Eliminates the nodes from the last to the first, and cuts them into runs.
class StructuredFactor::Builder {
 public:
  Builder(StructuredFactor& factor, const NodeMatrix& matrix)
      : f_(factor),
        registers_(factor),
        sweep_(factor.riccati_),
        remaining_(factor.nodes_),
        gathered_(factor.nodes_),
        late_(matrix.size),
        most_growth_(std::pow(kLargestReusedMultiplier, 2) +
                     std::pow(kLargestMultiplier * matrix.size, 2)) {
    for (const Entry& entry : matrix.entries) {
      if (!entry.values) continue;
      arrays_.push_back({f_.pattern_.varying_index(entry.row, entry.col), entry.values});
      // What is eliminated before any varying entry is the same at all nodes.
      late_[entry.row] = late_[entry.col] = true;
    }
  }

  NodeIndex remaining() const { return remaining_; }
  NodeIndex negative() const { return negative_; }

  // Eliminates at least one node and at most kLanes. False if the next block is singular.
  bool advance() {
    gather();
    if (!f_.runs_.empty() && extend(f_.runs_.back())) return true;

    const int p = f_.riccati_.couplings;
    Run run{remaining_, remaining_, nullptr, {sweep_.curvature(), sweep_.curvature() + p * p}};
    // A node with spikes is a run of its own.
    const auto later = f_.spikes_.lower_bound(remaining_);
    floor_ =
        later == f_.spikes_.begin() ? 0 : std::min(std::prev(later)->first + 1, remaining_ - 1);
    for (const BlockPrograms* programs : recent_) {
      if (start(run, programs)) return true;
    }
    const auto pivots = choose_pivots(scaled_block(run), late_);
    return pivots &&
           start(run, &f_.programs_.try_emplace(*pivots, f_.pattern_, *pivots).first->second);
  }

 private:
  // Copies the varying entries, which their owner may change once the factor is made.
  void gather() {
    if (gathered_ < remaining_) return;
    const Lanes lanes = lanes_around(remaining_ - 1, 0, remaining_);
    double* group = f_.varying_values(gathered_ = lanes.base);
    std::fill_n(group, f_.pattern_.varying.size() * kLanes, 0.0);
    for (const auto& [index, values] : arrays_) {
      for (int i = 0; i < lanes.last; ++i) group[index * kLanes + i] += values[lanes.base + i];
    }
  }

  std::vector<double> scaled_block(const Run& run) const {
    const BlockPattern& pattern = f_.pattern_;
    std::vector<double> values = f_.uniform_values(run), block(pattern.size * pattern.size);
    const double* own = f_.varying_values(gathered_) + (remaining_ - 1 - gathered_);
    for (const auto& [row, col] : pattern.varying) {
      values[pattern.uniform_index(row, col)] += own[pattern.varying_index(row, col) * kLanes];
    }
    for (std::size_t i = 0; i < values.size(); ++i) {
      const auto [row, col] = pattern.uniform[i];
      block[row * pattern.size + col] = block[col * pattern.size + row] =
          values[i] * f_.scale_[row] * f_.scale_[col];
    }
    return block;
  }

  bool start(Run& run, const BlockPrograms* programs) {
    run.programs = programs;
    registers_.prepare(run, programs->condense);
    open_ = true;
    if (!extend(run)) return false;
    f_.runs_.push_back(std::move(run));
    std::erase(recent_, programs);
    recent_.insert(recent_.begin(), programs);
    if (recent_.size() > kRecentOrders) recent_.pop_back();
    return true;
  }

  // Adds the nodes of one group to the run, as far as they can go. False if none can.
  bool extend(Run& run) {
    if (!open_ || remaining_ == floor_) return false;
    Lanes lanes = lanes_around(remaining_ - 1, floor_, remaining_);
    registers_.run(lanes.base);
    const int ports = f_.pattern_.ports.size(), wanted = lanes.first;
    const double* negative = registers_.outputs()[ports * ports];
    const double* growth = registers_.outputs()[ports * ports + 1];
    lanes.first = lanes.last;
    while (lanes.first > wanted && growth[lanes.first - 1] <= most_growth_) --lanes.first;
    if (ports) lanes.first = sweep_.advance(lanes, registers_.outputs(), run.shift.data());
    for (int i = lanes.first; i < lanes.last; ++i) negative_ += int(negative[i]);
    run.first = remaining_ = lanes.base + lanes.first;
    open_ = lanes.first == wanted;
    return lanes.first < lanes.last;
  }

  StructuredFactor& f_;
  Registers registers_;
  RiccatiFactorSweep sweep_;
  NodeIndex remaining_, gathered_, negative_ = 0;
  NodeIndex floor_ = 0;  // The current run cannot go below this node.
  bool open_ = false;    // It has not been refused a node yet.
  std::vector<char> late_;
  double most_growth_;
  std::vector<std::pair<int, const double*>> arrays_;
  std::vector<const BlockPrograms*> recent_;
};

StructuredFactor::StructuredFactor(const NodeMatrix& matrix, const std::vector<ModeSum>& sums,
                                   std::vector<double> scale, bool compact, NodeIndex most_negative,
                                   int least_negative_per_node, const Poll& poll)
    : nodes_(matrix.nodes),
      pattern_(matrix),
      scale_(std::move(scale)),
      constants_(pattern_.uniform.size()),
      varying_((nodes_ + kLanes) * pattern_.varying.size()),
      riccati_(matrix, sums, compact) {
  for (const auto& [row, col, constant, values] : matrix.entries) {
    if (!values) constants_[pattern_.uniform_index(row, col)] += constant;
  }
  for (std::size_t k = 0; k < sums.size(); ++k) {
    const auto& [target, source, factor, plan] = matrix.couplings[k];
    constants_[pattern_.uniform_index(target, source)] += factor * sums[k].diagonal;
  }
  for (const auto& [node, row, col, value] : matrix.spikes) {
    spikes_.insert({node, {pattern_.uniform_index(row, col), value}});
  }

  // Clearing fresh pages takes a third as long as the elimination, so a second thread does it.
  const bool helped = thread_count() > 1 && riccati_.gains.size() > kNumbersForFreshPages;
  std::atomic<bool> over = false;
  run_in_parallel(1 + helped, [&](int thread) {
    if (thread == 1) return populate(over);
    eliminate_nodes(matrix, most_negative, least_negative_per_node, poll);
    over = true;
  });
}

void StructuredFactor::populate(const std::atomic<bool>& over) const {
  constexpr NodeIndex step = 1 << 14;
  for (NodeIndex last = nodes_; last > 0 && !over; last -= step) {
    const NodeIndex first = std::max<NodeIndex>(last - step, 0);
    riccati_.populate(first, last);
    varying_.populate(first * pattern_.varying.size(), last * pattern_.varying.size());
  }
}

void StructuredFactor::eliminate_nodes(const NodeMatrix& matrix, NodeIndex most_negative,
                                       int least_negative_per_node, const Poll& poll) {
  Pace pace(poll, riccati_, pattern_.size);
  Builder builder(*this, matrix);
  while (builder.remaining() > 0) {
    const NodeIndex least = builder.negative() + builder.remaining() * least_negative_per_node;
    if (least > most_negative) {
      inertia_ = {unknowns() - least, least, 0};
      return;
    }
    if (!builder.advance()) break;
    pace.step();
  }
  const NodeIndex left = builder.remaining() * pattern_.size;
  inertia_ = {unknowns() - left - builder.negative(), builder.negative(), left};
  complete_ = left == 0;
}

std::vector<double> StructuredFactor::uniform_values(const Run& run) const {
  std::vector<double> values = constants_;
  const auto [begin, end] = spikes_.equal_range(run.last - 1);
  for (auto spike = begin; spike != end; ++spike) {
    values[spike->second.first] += spike->second.second;
  }
  const int p = riccati_.couplings;
  for (int i = 0; i < p; ++i) {
    for (int j = 0; j < p; ++j) {
      const int row = pattern_.ports[i], col = pattern_.ports[j];
      if (row < col) continue;
      double& value = values[pattern_.uniform_index(row, col)];
      value = eliminate(value, run.shift[i * p + j], 1.0);
    }
  }
  return values;
}

double* StructuredFactor::varying_values(NodeIndex base) const {
  return varying_.data() + base * pattern_.varying.size();
}

void StructuredFactor::solve_one(const double* rhs, double* out, const Poll& poll) const {
  const bool coupled = riccati_.couplings > 0;
  Pace pace(poll, riccati_, pattern_.size);
  Registers registers(*this);
  const Buffer carry(nodes_ * pattern_.ports.size());

  RiccatiSolveSweep backward(riccati_);
  for (auto run = runs_.begin(); coupled && run != runs_.end(); ++run) {
    registers.prepare(*run, run->programs->reduce);
    for (NodeIndex node = run->last - 1; node >= run->first; pace.step()) {
      const Lanes lanes = lanes_around(node, run->first, run->last);
      registers.load_rhs(lanes, rhs);
      registers.run(lanes.base);
      prefetch_group(rhs, size(), nodes_, lanes.base - 2 * kLanes);
      backward.backward(lanes, registers.outputs(), carry.data());
      node = lanes.base - 1;
    }
  }

  RiccatiSolveSweep forward(riccati_);
  for (auto run = runs_.rbegin(); run != runs_.rend(); ++run) {
    registers.prepare(*run, run->programs->expand);
    for (NodeIndex node = run->first; node < run->last; pace.step()) {
      const Lanes lanes = lanes_around(node, run->first, run->last);
      prefetch_group(rhs, size(), nodes_, lanes.base + 2 * kLanes);
      if (coupled) forward.forward(lanes, carry.data(), registers[pattern_.port_register(0)]);
      registers.load_rhs(lanes, rhs);
      if (out != rhs) prefetch_group(out, size(), nodes_, lanes.base + 2 * kLanes);
      registers.run(lanes.base);
      for (int row = 0; row < pattern_.size; ++row) {
        copy_lanes(lanes, registers.outputs()[row], out + row * nodes_ + lanes.base);
      }
      node = lanes.base + kLanes;
    }
  }
}

void StructuredFactor::solve(const double* rhs, double* out, NodeIndex count,
                             const Poll& poll) const {
  if (!complete_) {
    std::fill_n(out, count * unknowns(), std::numeric_limits<double>::quiet_NaN());
    return;
  }
  const int threads =
      unknowns() < kNumbersPerThread ? 1 : std::clamp<NodeIndex>(count, 1, thread_count());
  const Poll no_poll = [] {};
  // One vector for each thread at a time, so that an interrupt waits for one solve at most.
  for (NodeIndex first = 0; first < count; first += threads) {
    run_in_parallel(std::min<NodeIndex>(threads, count - first), [&](int thread) {
      const NodeIndex offset = (first + thread) * unknowns();
      solve_one(rhs + offset, out + offset, thread == 0 ? poll : no_poll);
    });
  }
}

}  // namespace fracvar
