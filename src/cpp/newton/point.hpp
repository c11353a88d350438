// A point of an interior-point iteration, and the steps that lead from it. All measures are scaled.
// The drivers in optimize/ decide; this only computes.
#pragma once

#include <optional>

#include "newton/newton_system.hpp"

namespace fracvar {

// The barrier is −mu Σ ∫ log slack. Slacks are kept apart from z, in which small ones would round
// to 0. Copies share their vectors, which never change.
struct Point {
  // Fills in all from `cost` on.
  void evaluate(const Poll& poll);

  const Rows& rows() const { return program->rows(); }
  bool finite() const;
  double violation() const;
  // The residual of the barrier problem, relative to multipliers that are large.
  double error() const;
  // weight · cost, with the barrier.
  double merit() const;
  // The largest unknown, against its size.
  double largest() const;
  // Whether the barrier's at the other point are within that share of these, at every node.
  bool keeps_curvatures(const Point& other, double share) const;
  // Minus the gradient, with the barrier's.
  Vector descent(const Poll& poll) const;
  std::shared_ptr<NewtonSystem> system(double shift, double regularization, const Poll& poll) const;

  std::shared_ptr<const Program> program;
  std::shared_ptr<const Scale> scale;
  double weight, mu;
  Vector z, slacks, duals;
  double cost = 0;
  Vector gradient = nullptr;     // Of weight · cost + multipliers · constraints.
  Norms sizes = {}, norms = {};  // Of z, and of the gradient.
};

class Step {
 public:
  // Each slack and dual keeps at least the share `keep` of its size.
  Step(Point from, Vector direction, double keep, const Poll& poll);

  // Newton's, or a simplified one if the `system` is another point's. It has no direction unless
  // that is positive on the tangent space.
  static Step newton(const Point& from, std::shared_ptr<NewtonSystem> system, double accuracy,
                     double negligible, double keep, const Poll& poll);

  // The derivative of the merit along the step.
  double slope(const Poll& poll) const;
  // The point at that share of the step. Single nodes stop short of their bounds, and each dual
  // goes as far as it can by itself. Nothing if that takes more than `most_cut` from the step.
  std::optional<Point> along(double length, double most_cut, const Poll& poll) const;
  // The full step, made to end on the central path, slack · dual = mu, node by node. Newton's
  // method is slow on that hyperbola near its corner, where a bound is about to switch, and a fine
  // mesh always has such nodes. So each node solves its own problem exactly after the step: with a
  // curvature c for its unknown, it keeps c · slack − dual, and so its stationarity. As mu falls
  // this becomes the primal-dual active set method, whose iteration count is independent of the
  // mesh. Nothing if that adds much to the step, or an unknown has two bounds on one side.
  std::optional<Point> centred(const Poll& poll) const;

  Point from;
  std::shared_ptr<NewtonSystem> system;
  Vector direction;
  Norms norms;
  double size = 0;     // Of the unknowns' part.
  double longest = 0;  // The largest share, up to 1, at which no node has to stop short.

 private:
  double keep_;
};

}  // namespace fracvar
