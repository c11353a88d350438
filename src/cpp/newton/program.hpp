// A density on a mesh: the finite problem that the drivers solve. optimize/program.py describes it.
#pragma once

#include <array>
#include <memory>
#include <utility>
#include <vector>

#include "formulas/tape.hpp"
#include "newton/links.hpp"
#include "newton/rows.hpp"

namespace fracvar {

using Vector = std::shared_ptr<Buffer>;
using Norms = std::vector<double>;  // One for each row.

inline Vector new_vector(std::size_t size) { return std::make_shared<Buffer>(size); }

// A size for each row and for the cost. A row of the gradient then has the size cost / row, and one
// of a step is measured in its `units`.
struct Scale {
  std::vector<double> rows;
  double cost;
  std::vector<double> units;
};

// All of a program but its data.
struct Structure {
  // Throws std::invalid_argument if the parts do not fit each other.
  void check() const;

  std::shared_ptr<const FormulaTape> first, cost, second;
  std::vector<std::pair<int, int>> places;  // Of the outputs of `second`.
  std::array<int, 4> counts;                // Of variables, equations, scalars and conditions.
  Rows rows;
  std::shared_ptr<const Links> links;  // With the penalty.
  // The links alone, and a quadratic form that counts against the goal. Either may be null.
  std::shared_ptr<const LocalMatrix> link_matrix, penalty;
  std::vector<std::pair<NodeIndex, int>> held;  // The node and row of each held end value.
  int link_rows;  // So many of the equations, the last ones, are those of links.
};

// Adds stiffness/2 · (row − rest)² to the Lagrange function. On an unknown it is a price. On a
// multiplier it is negative, and lets the constraint give way, at a price of the same size.
struct Spring {
  int row;
  double stiffness, rest;
};

enum class Part { all, unknowns, constraints };

class Program {
 public:
  // `owner` keeps the data alive.
  Program(std::shared_ptr<const Structure> structure, std::vector<Source> data,
          std::shared_ptr<const void> owner);

  Program with_springs(std::vector<Spring> springs) const;

  const std::shared_ptr<const Structure>& structure() const { return structure_; }
  const Rows& rows() const { return structure_->rows; }
  bool is_unknown(int row) const;

  // Gives the cost, and writes the gradient of weight · cost + multipliers · constraints.
  double evaluate(const double* z, double weight, double* gradient, const Poll& poll) const;
  double cost(const double* z, const Poll& poll) const;
  // The local part of the Newton matrix.
  std::vector<HeldEntry> hessian(const double* z, double weight, const Poll& poll) const;
  double mean(const Entry& entry) const;

  // The scaled lengths of a part of a step, and of a gradient.
  double step_size(const Scale& scale, const Norms& norms, Part part) const;
  double gradient_size(const Scale& scale, const Norms& norms, Part part) const;

 private:
  std::vector<Source> sources(const double* z, const double* weight, bool constant = false) const;
  Source weights() const;
  // Adds their forces to the gradient, and gives their price.
  double pull(const double* z, double* gradient) const;
  template <class Term>
  double length(Part part, Term term) const;

  std::shared_ptr<const Structure> structure_;
  std::vector<Source> data_;
  std::shared_ptr<const void> owner_;
  std::vector<Spring> springs_;
};

}  // namespace fracvar
