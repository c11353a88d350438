#include "newton/lane_program.hpp"

#include <algorithm>
#include <numeric>

#include "machine/simd.hpp"

namespace fracvar {
namespace {

template <class Formula>
inline void for_lanes(const Instruction& instruction, double* registers, Formula formula) {
  double* result = registers + instruction.result * kLanes;
  const double* a = registers + instruction.a * kLanes;
  const double* b = registers + instruction.b * kLanes;
  const double* c = registers + instruction.c * kLanes;
  // The result may replace an operand, but only lane by lane.
  FRACVAR_INDEPENDENT
  for (int i = 0; i < kLanes; ++i) result[i] = formula(a[i], b[i], c[i]);
}

}  // namespace

void execute(const std::vector<Instruction>& instructions, double* registers) {
  dispatch([&](auto) {
    for (const Instruction& step : instructions) {
      switch (step.operation) {
        case Operation::add_product:
          for_lanes(step, registers, [](double a, double b, double c) { return a + b * c; });
          break;
        case Operation::subtract_product:
          for_lanes(step, registers, [](double a, double b, double c) { return a - b * c; });
          break;
        case Operation::eliminate:
          for_lanes(step, registers,
                    [](double a, double b, double c) { return eliminate(a, b, c); });
          break;
        case Operation::inverse:
          for_lanes(step, registers, [](double, double b, double) { return 1.0 / b; });
          break;
        case Operation::count_negative:
          for_lanes(step, registers,
                    [](double a, double b, double) { return a + (b < 0.0 ? 1.0 : 0.0); });
          break;
      }
    }
  });
}

Tape::Value Tape::input(bool varies) {
  varies_.push_back(varies);
  return varies_.size() - 1;
}

Tape::Value Tape::record(Operation operation, Value a, Value b, Value c) {
  const Value result = input(varies(a) || varies(b) || varies(c));
  instructions_.push_back({operation, result, a, b, c});
  return result;
}

LaneProgram Tape::compile(const std::vector<Value>& outputs) const {
  const int values = varies_.size(), inputs = values - instructions_.size();

  // Count the readers of each value, backwards so that dead instructions do not count. A value
  // that must outlive the program gets a reader that never comes.
  std::vector<int> readers(values);
  std::fill_n(readers.begin(), inputs, 1);
  for (Value output : outputs) ++readers[output];
  for (auto step = instructions_.rbegin(); step != instructions_.rend(); ++step) {
    if (readers[step->result] == 0) continue;
    for (Value operand : {step->a, step->b, step->c}) {
      readers[operand] += varies(operand) == varies(step->result) ? 1 : 2;
    }
  }

  LaneProgram program;
  program.registers = inputs;
  std::vector<int> home(values), unused;
  std::iota(home.begin(), home.begin() + inputs, 0);
  for (const bool varying : {false, true}) {
    for (const auto& [operation, result, a, b, c] : instructions_) {
      if (varies(result) != varying || readers[result] == 0) continue;
      for (Value operand : {a, b, c}) {
        if (--readers[operand] == 0) unused.push_back(home[operand]);
      }
      if (unused.empty()) unused.push_back(program.registers++);
      home[result] = unused.back();
      unused.pop_back();
      (varying ? program.body : program.setup)
          .push_back({operation, home[result], home[a], home[b], home[c]});
    }
  }
  for (Value output : outputs) program.outputs.push_back(home[output]);
  return program;
}

}  // namespace fracvar
