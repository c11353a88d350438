#include "newton/program.hpp"

#include <algorithm>
#include <cmath>
#include <stdexcept>

#include "machine/vectors.hpp"

namespace fracvar {

void Structure::check() const {
  const int count = rows.count(), local = rows.local();
  bool fits = first && cost && second && links && std::ranges::min(counts) >= 0 &&
              counts[0] + counts[1] == local && counts[2] + counts[3] == count - local &&
              first->outputs() == count + 1 && cost->outputs() == 1 &&
              std::cmp_equal(second->outputs(), places.size()) &&
              first->inputs() == cost->inputs() && first->inputs() == second->inputs() &&
              links->size == local && std::cmp_equal(links->nodes, rows.nodes());
  for (const auto& [row, col] : places) fits = fits && 0 <= col && col <= row && row < count;
  for (const auto& [node, row] : held) {
    fits = fits && 0 <= node && node < links->nodes && 0 <= row && row < local;
  }
  if (!fits) throw std::invalid_argument("the parts of a program do not fit each other");
}

Program::Program(std::shared_ptr<const Structure> structure, std::vector<Source> data,
                 std::shared_ptr<const void> owner)
    : structure_(std::move(structure)), data_(std::move(data)), owner_(std::move(owner)) {
  if (structure_->first->inputs() != 1 + rows().count() + std::ssize(data_)) {
    throw std::invalid_argument("the tapes take another number of data");
  }
}

Program Program::with_springs(std::vector<Spring> springs) const {
  for (const Spring& spring : springs) {
    if (spring.row < 0 || spring.row >= rows().count()) {
      throw std::invalid_argument("a spring needs a row of the program");
    }
  }
  Program twin = *this;
  twin.springs_ = std::move(springs);
  return twin;
}

double Program::pull(const double* z, double* gradient) const {
  double price = 0;
  for (const auto& [row, stiffness, rest] : springs_) {
    for (std::size_t i = 0, at = rows().start(row); i < rows().length(row); ++i, ++at) {
      const double force = stiffness * (z[at] - rest);
      gradient[at] += force;
      price += (row < rows().local() ? rows().weight(i) : 1) * std::abs(force * (z[at] - rest)) / 2;
    }
  }
  return price;
}

bool Program::is_unknown(int row) const {
  const auto& counts = structure_->counts;
  return row < rows().local() ? row < counts[0] : row - rows().local() < counts[2];
}

std::vector<Source> Program::sources(const double* z, const double* weight, bool constant) const {
  std::vector<Source> found;
  found.reserve(structure_->first->inputs());
  found.push_back({weight, 0});
  for (int row = 0; row < rows().count(); ++row) {
    found.push_back({z + rows().start(row), rows().length(row) > 1 && !constant});
  }
  found.insert(found.end(), data_.begin(), data_.end());
  return found;
}

Source Program::weights() const { return {rows().weights().data(), rows().weights().size() > 1}; }

double Program::evaluate(const double* z, double weight, double* gradient, const Poll& poll) const {
  const int count = rows().count(), local = rows().local();
  const std::size_t tail = rows().start(local);
  // A quadratic problem is solved from 0, where numbers can stand for the rows.
  const bool at_origin = std::all_of(z, z + rows().size(), [](double v) { return v == 0; });
  std::vector<double*> written(count + 1);
  for (int row = 0; row < local; ++row) written[row] = gradient + rows().start(row);
  std::vector<double> sums(count + 1);
  structure_->first->run(sources(z, &weight, at_origin), rows().nodes(), written, weights(),
                         sums.data(), poll);
  std::copy(sums.begin() + local, sums.end() - 1, gradient + tail);
  if (weight) sums.back() += pull(z, gradient) / weight;
  if (at_origin) return sums.back();
  if (structure_->link_matrix) structure_->link_matrix->multiply(z, gradient, true, poll);
  if (!structure_->penalty || !weight) return sums.back();
  const Buffer force(tail);
  structure_->penalty->multiply(z, force.data(), false, poll);
  add_scaled(gradient, 1, force.data(), gradient, tail, poll);
  for (std::size_t at = 0; at < tail; at += rows().nodes()) {
    sums.back() += rows().integral(z + at, force.data() + at) / (2 * weight);
  }
  return sums.back();
}

double Program::cost(const double* z, const Poll& poll) const {
  const double weight = 0;
  double sum;
  structure_->cost->run(sources(z, &weight), rows().nodes(), {nullptr}, weights(), &sum, poll);
  return sum;
}

std::vector<HeldEntry> Program::hessian(const double* z, double weight, const Poll& poll) const {
  const FormulaTape& tape = *structure_->second;
  const std::vector<Source> inputs = sources(z, &weight);
  const std::vector<char> varies = tape.varying(inputs);
  const std::size_t nodes = rows().nodes(), varying = std::ranges::count(varies, 1);
  const Vector values = new_vector(varying * nodes);
  std::vector<double*> written(varies.size());
  for (std::size_t k = 0, next = 0; k < varies.size(); ++k) {
    if (varies[k]) written[k] = values->data() + nodes * next++;
  }
  std::vector<double> numbers(varies.size());
  const double unused = 0;
  tape.run(inputs, varying ? nodes : 1, written, {&unused, 0}, numbers.data(), poll);
  std::vector<HeldEntry> entries;
  entries.reserve(varies.size() + rows().bounds().size());
  for (const auto& [row, col] : structure_->places) {
    const std::size_t k = entries.size();
    entries.push_back({{row, col, numbers[k], written[k]}, varies[k] ? values : nullptr});
  }
  for (const auto& [row, stiffness, rest] : springs_) {
    if (weight) entries.push_back({{row, row, stiffness, nullptr}, nullptr});
  }
  return entries;
}

double Program::mean(const Entry& entry) const {
  return entry.values ? rows().integral(nullptr, entry.values) : entry.constant;
}

template <class Term>
double Program::length(Part part, Term term) const {
  double square = 0;
  for (int row = 0; row < rows().count(); ++row) {
    if (part != Part::all && is_unknown(row) != (part == Part::unknowns)) continue;
    const double value = term(row);
    square += value * value;
  }
  return std::sqrt(square);
}

double Program::step_size(const Scale& scale, const Norms& norms, Part part) const {
  return length(part, [&](int row) { return norms[row] / scale.units[row]; });
}

double Program::gradient_size(const Scale& scale, const Norms& norms, Part part) const {
  return length(part, [&](int row) { return norms[row] * scale.rows[row]; }) / scale.cost;
}

}  // namespace fracvar
