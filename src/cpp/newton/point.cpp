#include "newton/point.hpp"

#include <algorithm>
#include <cmath>

#include "machine/vectors.hpp"

namespace fracvar {
namespace {

constexpr double kDualSpread = 1e10;  // The most by which a dual may differ from mu / slack.
constexpr double kLargeMultiplier = 10;
constexpr double kLeastCurvature =
    1e-2;                            // It stands in for that of an unknown that enters linearly.
constexpr double kMostCentring = 3;  // Times the step.

double largest_ratio(const Point& point, bool of_unknowns) {
  double most = 0;
  for (int row = 0; row < point.rows().count(); ++row) {
    if (point.program->is_unknown(row) != of_unknowns) continue;
    most = std::max(most, point.sizes[row] / point.scale->rows[row]);
  }
  return most;
}

// At the same mu, with room for new slacks and duals.
Point beside(const Point& from, double length, const Vector& direction, const Poll& poll) {
  const Rows& rows = from.rows();
  Point point{from.program,
              from.scale,
              from.weight,
              from.mu,
              new_vector(rows.size()),
              new_vector(rows.slacks()),
              new_vector(rows.slacks())};
  add_scaled(from.z->data(), length, direction->data(), point.z->data(), rows.size(), poll);
  return point;
}

}  // namespace

void Point::evaluate(const Poll& poll) {
  gradient = new_vector(rows().size());
  cost = program->evaluate(z->data(), weight, gradient->data(), poll);
  sizes = rows().norms(z->data(), poll), norms = rows().norms(gradient->data(), poll);
}

bool Point::finite() const {
  return std::isfinite(cost) && std::ranges::all_of(norms, [](double n) { return n < HUGE_VAL; });
}

double Point::violation() const { return program->gradient_size(*scale, norms, Part::constraints); }

double Point::error() const {
  if (!finite()) return HUGE_VAL;
  Norms rest = norms;
  const double off_centre =
      rows().residuals(gradient->data(), slacks->data(), duals->data(), mu, rest.data());
  const double dual =
      std::max(program->gradient_size(*scale, rest, Part::unknowns), off_centre / scale->cost);
  return std::max(dual / std::max(1.0, largest_ratio(*this, false) / kLargeMultiplier),
                  violation());
}

double Point::merit() const {
  return (weight * cost - mu * rows().logarithms(slacks->data())) / scale->cost;
}

double Point::largest() const { return largest_ratio(*this, true); }

bool Point::keeps_curvatures(const Point& other, double share) const {
  if (other.rows().slacks() != rows().slacks()) return false;
  for (std::size_t i = 0; i < rows().slacks(); ++i) {
    const double own = duals->data()[i] * other.slacks->data()[i];
    if (!(std::abs(other.duals->data()[i] * slacks->data()[i] - own) < share * own)) return false;
  }
  return true;
}

Vector Point::descent(const Poll& poll) const {
  const Vector rhs = new_vector(rows().size());
  add_scaled(nullptr, -1, gradient->data(), rhs->data(), rows().size(), poll);
  rows().add_forces(rhs->data(), slacks->data(), mu);
  return rhs;
}

std::shared_ptr<NewtonSystem> Point::system(double shift, double regularization,
                                            const Poll& poll) const {
  const Vector curvatures = new_vector(rows().slacks());
  std::transform(duals->data(), duals->data() + rows().slacks(), slacks->data(), curvatures->data(),
                 std::divides());
  return std::make_shared<NewtonSystem>(program, scale, program->hessian(z->data(), weight, poll),
                                        curvatures, shift, regularization, poll);
}

Step::Step(Point start, Vector way, double keep, const Poll& poll)
    : from(std::move(start)), direction(std::move(way)), keep_(keep) {
  if (!direction) return;
  norms = from.rows().norms(direction->data(), poll);
  size = from.program->step_size(*from.scale, norms, Part::unknowns);
  const double fastest = from.rows().fastest(direction->data(), from.slacks->data());
  longest = (1 - keep) / std::max(1 - keep, fastest);
}

Step Step::newton(const Point& from, std::shared_ptr<NewtonSystem> system, double accuracy,
                  double negligible, double keep, const Poll& poll) {
  Vector direction;
  if (!system->singular() && system->excess() == 0) {
    direction = new_vector(from.rows().size());
    if (!system->solve(from.descent(poll)->data(), direction->data(), accuracy, false, poll,
                       negligible) ||
        system->excess() != 0) {
      direction = nullptr;
    }
  }
  Step step(from, std::move(direction), keep, poll);
  step.system = std::move(system);
  return step;
}

// The gradient holds J*λ too, which J d = −c takes out again.
double Step::slope(const Poll& poll) const {
  const Rows& rows = from.rows();
  double sum = -from.mu * rows.approach(direction->data(), from.slacks->data());
  Norms products(rows.count());
  for (const bool of_unknowns : {true, false}) {
    const Vector& other = of_unknowns ? direction : from.z;
    rows.products(from.gradient->data(), other->data(), products.data(), poll);
    for (int row = 0; row < rows.count(); ++row) {
      if (from.program->is_unknown(row) == of_unknowns) sum += products[row];
    }
  }
  return sum / from.scale->cost;
}

std::optional<Point> Step::along(double length, double most_cut, const Poll& poll) const {
  const Rows& rows = from.rows();
  Point point = beside(from, length, direction, poll);
  Norms cut(rows.count());
  rows.stop_short(from.z->data(), direction->data(), from.slacks->data(), length, keep_,
                  point.z->data(), point.slacks->data(), cut.data());
  if (length > longest && most_cut < HUGE_VAL) {
    // The kink would be a large error in a state's derivative.
    const auto is_cut_state = [&](const RowBound& bound) { return bound.soft && cut[bound.row]; };
    if (std::ranges::any_of(rows.bounds(), is_cut_state) ||
        !(from.program->step_size(*from.scale, cut, Part::all) <= most_cut)) {
      return std::nullopt;
    }
  }
  rows.next_duals(direction->data(), from.slacks->data(), from.duals->data(), point.slacks->data(),
                  from.mu, keep_, kDualSpread, point.duals->data());
  point.evaluate(poll);
  return point;
}

std::optional<Point> Step::centred(const Poll& poll) const {
  const Rows& rows = from.rows();
  std::vector<double> curvatures(rows.count());
  std::vector<char> sides(2 * rows.count());
  for (const auto& [row, sign, soft] : rows.bounds()) {
    if (sides[2 * row + (sign > 0)]++) return std::nullopt;
    curvatures[row] = kLeastCurvature * from.scale->cost / std::pow(from.scale->rows[row], 2);
  }
  for (const Entry& entry : system->hessian()) {
    if (entry.row != entry.col || !curvatures[entry.row]) continue;
    curvatures[entry.row] = std::max(curvatures[entry.row], from.program->mean(entry));
  }
  Point point = beside(from, 1, direction, poll);
  double* slacks = point.slacks->data();
  Norms added(rows.count());
  rows.centre(direction->data(), from.slacks->data(), from.duals->data(), from.mu,
              curvatures.data(), point.z->data(), slacks, added.data());
  if (!(from.program->step_size(*from.scale, added, Part::all) <= kMostCentring * size + 1e-14)) {
    return std::nullopt;
  }
  std::transform(slacks, slacks + rows.slacks(), point.duals->data(),
                 [&](double slack) { return from.mu / slack; });
  point.evaluate(poll);
  return point;
}

}  // namespace fracvar
