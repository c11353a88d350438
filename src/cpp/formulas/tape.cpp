#include "formulas/tape.hpp"

#include <algorithm>
#include <atomic>
#include <cmath>
#include <stdexcept>

#include "formulas/spline.hpp"
#include "machine/dense.hpp"
#include "machine/lanes.hpp"
#include "machine/watch.hpp"

namespace fracvar {
namespace {

constexpr int kLanes = 128;                // The live values of a batch then stay in the cache.
constexpr std::size_t kPart = 1 << 13;     // Nodes with a partial sum of their own.
constexpr double kThreadedWork = 1 << 21;  // Operations that repay the start of a thread.

constexpr int kOperands[] = {
#define FRACVAR_COUNT(name, operands) operands,
    FRACVAR_OPERATIONS(FRACVAR_COUNT)
#undef FRACVAR_COUNT
};

// A result never shares the slot of one of its operands.
inline void operate(Opcode operation, double* __restrict out, const double* __restrict a,
                    const double* __restrict b, const double* __restrict c, int count) {
#define FRACVAR_EACH(name, formula)                   \
  case Opcode::name:                                  \
    for (int i = 0; i < count; ++i) out[i] = formula; \
    break;
#define FRACVAR_LIBRARY(name) FRACVAR_EACH(name, std::name(a[i]))
  // clang-format off
  switch (operation) {
    FRACVAR_EACH(add, a[i] + b[i])
    FRACVAR_EACH(mul, a[i] * b[i])
    FRACVAR_EACH(div, a[i] / b[i])
    FRACVAR_EACH(neg, -a[i])
    FRACVAR_EACH(pow, std::pow(a[i], b[i]))
    FRACVAR_EACH(atan2, std::atan2(a[i], b[i]))
    FRACVAR_EACH(sign, a[i] > 0 ? 1.0 : a[i] < 0 ? -1.0 : a[i])
    FRACVAR_EACH(less, a[i] < b[i])
    FRACVAR_EACH(less_equal, a[i] <= b[i])
    FRACVAR_EACH(equal, a[i] == b[i])
    FRACVAR_EACH(select, a[i] != 0 ? b[i] : c[i])
    FRACVAR_LIBRARY(sqrt) FRACVAR_LIBRARY(exp) FRACVAR_LIBRARY(log) FRACVAR_LIBRARY(abs)
    FRACVAR_LIBRARY(sin) FRACVAR_LIBRARY(cos) FRACVAR_LIBRARY(tan)
    FRACVAR_LIBRARY(asin) FRACVAR_LIBRARY(acos) FRACVAR_LIBRARY(atan)
    FRACVAR_LIBRARY(sinh) FRACVAR_LIBRARY(cosh) FRACVAR_LIBRARY(tanh)
    FRACVAR_LIBRARY(erf) FRACVAR_LIBRARY(erfc)
    case Opcode::spline: case Opcode::call: break;
  }
  // clang-format on
#undef FRACVAR_LIBRARY
#undef FRACVAR_EACH
}

void gather(Source source, std::size_t first, int count, double* out) {
  const double* from = source.data + std::ptrdiff_t(first) * source.stride;
  if (source.stride == 1) {
    std::copy_n(from, count, out);
  } else {
    for (int i = 0; i < count; ++i) out[i] = from[i * source.stride];
  }
}

}  // namespace

FormulaTape::FormulaTape(int inputs, std::vector<double> constants, std::vector<TapeStep> steps,
                         std::vector<int> outputs, std::vector<Outside> functions,
                         std::vector<Lookup> lookups)
    : inputs_(inputs),
      constants_(std::move(constants)),
      steps_(std::move(steps)),
      outputs_(std::move(outputs)),
      functions_(std::move(functions)),
      lookups_(std::move(lookups)) {
  if (inputs < 0) throw std::invalid_argument("the number of inputs is negative");
  const int given = inputs + constants_.size(), count = steps_.size();
  std::vector<int> last_use(given + count, -1);
  const auto use = [&](int value, int step) {
    if (value < 0 || value >= given + step) throw std::invalid_argument("no such value");
    last_use[value] = step;
  };
  for (int k = 0; k < count; ++k) {
    const TapeStep& step = steps_[k];
    const bool fits = step.operation == Opcode::call
                          ? step.function >= 0 && step.function < int(functions_.size())
                          : std::size_t(step.operation) < std::size(kOperands) &&
                                int(step.operands.size()) == kOperands[int(step.operation)];
    const bool is_missing =
        step.operation == Opcode::spline && std::size_t(step.function) >= lookups_.size();
    if (!fits || is_missing) throw std::invalid_argument("a step does not fit its operation");
    for (int value : step.operands) use(value, k);
  }
  for (int value : outputs_) use(value, count);
  for (int value = 0; value < given; ++value) {
    slots_.push_back(value);
    read_.push_back(last_use[value] >= 0);
  }
  slot_count_ = given;
  std::vector<int> spare;
  for (int k = 0; k < count; ++k) {
    const TapeStep& step = steps_[k];
    if (spare.empty()) spare.push_back(slot_count_++);
    Instruction instruction{step.operation, spare.back(), {k, 0, 0}};
    spare.pop_back();
    slots_.push_back(instruction.result);
    for (std::size_t j = 0; j < step.operands.size(); ++j) {
      const int value = step.operands[j];
      if (step.operation != Opcode::call) instruction.operands[j] = slots_[value];
      if (value >= given && last_use[value] == k) {
        spare.push_back(slots_[value]);
        last_use[value] = -1;
      }
    }
    if (step.operation == Opcode::spline) instruction.operands[2] = step.function;
    code_.push_back(instruction);
  }
}

std::vector<char> FormulaTape::varying(const std::vector<Source>& sources) const {
  std::vector<char> varies(inputs_ + constants_.size()), result;
  for (int k = 0; k < inputs_; ++k) varies[k] = sources[k].stride != 0;
  for (const TapeStep& step : steps_) {
    varies.push_back(std::ranges::any_of(step.operands, [&](int value) { return varies[value]; }));
  }
  for (int value : outputs_) result.push_back(varies[value]);
  return result;
}

FormulaTape::Registers::Registers(const FormulaTape& tape, int lanes)
    : tape_(tape), lanes_(lanes), values_(std::size_t(tape.slot_count_) * lanes) {
  for (std::size_t k = 0; k < tape.constants_.size(); ++k) {
    std::fill_n(slot(tape.inputs_ + k), lanes, tape.constants_[k]);
  }
}

void FormulaTape::Registers::run(int count) {
  const Instruction *next = tape_.code_.data(), *const end = next + tape_.code_.size();
  const auto until_a_call = [&](auto lanes) {
    for (; next != end && next->operation < Opcode::spline; ++next) {
      const auto& [a, b, c] = next->operands;
      operate(next->operation, slot(next->result), slot(a), slot(b), slot(c), lanes);
    }
  };
  for (;; ++next) {
    if (count == 1) {
      until_a_call(Width<1>{});
    } else if (count == 8) {  // A stride of a march.
      dispatch_narrow([&](auto) { until_a_call(Width<8>{}); });
    } else {
      dispatch([&](auto) { until_a_call(count); });
    }
    if (next == end) return;
    if (const auto& [a, b, c] = next->operands; next->operation == Opcode::spline) {
      const auto& [spline, counts] = tape_.lookups_[c];
      spline->evaluate(counts, slot(a), slot(b), count, slot(next->result));
      continue;
    }
    const TapeStep& step = tape_.steps_[next->operands[0]];
    std::vector<const double*> arguments;
    for (int value : step.operands) arguments.push_back(slot(tape_.slots_[value]));
    tape_.functions_[step.function](arguments, count, slot(next->result));
  }
}

void FormulaTape::run(const std::vector<Source>& sources, std::size_t nodes,
                      const std::vector<double*>& rows, Source weights, double* sums,
                      const Poll& poll) const {
  const std::vector<char> varies = varying(sources);
  const int width = outputs(), lanes = std::min<std::size_t>(nodes, kLanes);
  const std::size_t parts = (nodes + kPart - 1) / kPart, cost = code_.size() + width + 1;
  const bool threaded = functions_.empty() && double(nodes) * cost > kThreadedWork;
  const int threads = threaded ? std::min<std::size_t>(thread_count(), parts) : 1;
  // Summed part by part, so that the result does not depend on the number of threads.
  std::vector<double> partial(parts * width);
  std::atomic<bool> stopped = false;
  run_in_parallel(threads, [&](int thread) {
    Watch watch(thread ? nullptr : &poll, 1 << 25, stopped);
    Registers registers(*this, lanes);
    double weight[kLanes];
    const std::size_t from = parts * thread / threads * kPart;
    const std::size_t to = std::min(parts * (thread + 1) / threads * kPart, nodes);
    for (std::size_t first = from; first < to && watch.proceed(cost * lanes); first += lanes) {
      const int count = std::min<std::size_t>(lanes, to - first);
      for (int k = 0; k < inputs_; ++k) {
        if (read_[k] && (sources[k].stride || first == from)) {
          gather(sources[k], first, count, registers.input(k));
        }
      }
      if (weights.stride || first == from) gather(weights, first, count, weight);
      registers.run(count);
      double* sum = partial.data() + first / kPart * width;
      for (int k = 0; k < width; ++k) {
        if (rows[k]) {
          std::copy_n(registers.output(k), count, rows[k] + first);
        } else if (varies[k]) {
          sum[k] += dot(registers.output(k), weight, count);
        } else if (first == 0) {
          sum[k] = *registers.output(k);
        }
      }
    }
  });
  std::fill_n(sums, width, 0.0);
  for (std::size_t k = 0; k < partial.size(); ++k) sums[k % width] += partial[k];
}

}  // namespace fracvar
