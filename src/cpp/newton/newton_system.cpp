#include "newton/newton_system.hpp"

#include <algorithm>
#include <cmath>

#include "machine/gmres.hpp"
#include "machine/vectors.hpp"
#include "newton/schur.hpp"

namespace fracvar {
namespace {

// Not a round number, so that it does not cancel a curvature of the problem.
constexpr double kEndCurvature = 0.73;
constexpr double kSlow = 0.25;  // Iterative refinement that gains less is followed by GMRES.
constexpr double kRoundingFloor = 1e-7;  // Such a solve is never repeated with a dearer factor.
constexpr double kMargin = 0.1;          // Of the tolerance, that a factor which iterates aims for.
constexpr double kInexact = 1e-6, kUsable = 1e-5, kTrusted = 1e-2;
constexpr double kMostKrylovSteps = 20, kMostKrylovNumbers = 2e8;

double length_of(const double* x, std::size_t size, const Poll& poll) {
  double square;
  row_products(x, x, &square, 1, size, poll);
  return std::sqrt(square);
}

}  // namespace

NewtonSystem::NewtonSystem(std::shared_ptr<const Program> program,
                           std::shared_ptr<const Scale> scale, std::vector<HeldEntry> hessian,
                           const Vector& curvatures, double shift, double regularization,
                           const Poll& poll, bool elastic)
    : program_(std::move(program)), scale_(std::move(scale)), hessian_(std::move(hessian)) {
  const int size = rows().local();
  const auto unit = [&](int row) { return scale_->cost / (scale_->rows[row] * scale_->rows[row]); };
  std::vector<HeldEntry> local;
  local.reserve(hessian_.size() + rows().bounds().size());
  corner_.reset(rows().count() - size, rows().count() - size);
  const auto add = [&](const HeldEntry& entry) {
    const int row = entry.row - size, col = entry.col - size;
    if (row < 0) return local.push_back(entry);
    if (col < 0) return border_.push_back({row, entry.col, entry.constant, entry.values});
    corner_[col][row] = corner_[row][col] += program_->mean(entry);
  };
  std::ranges::for_each(hessian_, add);
  for (std::size_t k = 0; curvatures && k < rows().bounds().size(); ++k) {
    const int row = rows().bounds()[k].row;
    const double* values = curvatures->data() + rows().first_slack(k);
    add({{row, row, row < size ? 0 : *values, row < size ? values : nullptr}, curvatures});
  }
  for (int row = 0; row < rows().count(); ++row) {
    const bool is_link = !elastic && size - program_->structure()->link_rows <= row && row < size;
    const double value = program_->is_unknown(row) ? shift : is_link ? 0 : -regularization;
    if (value) add({{row, row, value * unit(row), nullptr}, nullptr});
  }
  for (const Entry& entry : border_) solved_.push_back(entry.row);
  std::ranges::sort(solved_);
  solved_.erase(std::unique(solved_.begin(), solved_.end()), solved_.end());
  std::vector<Spike> spikes;
  for (const auto& [node, row] : program_->structure()->held) {
    solved_.push_back(corner_.rows() + ends_.size());
    ends_.push_back({rows().start(row) + node, kEndCurvature * unit(row), rows().weight(node)});
    spikes.push_back({node, row, row, ends_.back().curvature / ends_.back().weight});
  }
  matrix_ = program_->structure()->links->matrix(std::move(local), std::move(spikes));
  factor(false, poll);
}

void NewtonSystem::factor(bool accurate, const Poll& poll) {
  const int size = rows().local(), count = corner_.rows(), width = count + ends_.size();
  std::vector<double> units = scale_->rows;
  for (double& unit : units) unit /= std::sqrt(scale_->cost);
  accurate_ = accurate, border_excess_ = 0;
  inner_.reset();  // Before the new one takes its memory.
  border_singular_ = !std::ranges::all_of(units, [](double u) { return u > 0 && u < HUGE_VAL; });
  if (border_singular_) return;
  inner_ = matrix_->factor({units.begin(), units.begin() + size}, accurate, poll);
  if (singular() || !width) return;

  units.erase(units.begin(), units.begin() + size);
  columns_ = Buffer(solved_.size() * local_size());
  std::fill_n(columns_.data(), columns_.size(), 0.0);
  Block schur = schur_inverse_.reset(width, width);
  schur.part(0, 0, count, count).assign(corner_);
  for (std::size_t k = 0; k < solved_.size(); ++k) {
    double* column = columns_.data() + k * local_size();
    if (const int own = solved_[k]; own < count) {
      std::vector<double> selector(count);
      selector[own] = 1;
      add_border(selector.data(), column);
    } else {
      const End& end = ends_[own - count];
      column[end.at] = 1 / end.weight, schur[own][own] = 1 / end.curvature;
      units.push_back(std::sqrt(end.curvature));
    }
  }
  Dense terms(schur);
  for (int i = 0; i < width * width; ++i) terms[0][i] = std::abs(terms[0][i]);
  if (!solved_.empty()) inner_->solve(columns_.data(), columns_.data(), solved_.size(), {}, poll);
  for (std::size_t k = 0; k < solved_.size(); ++k) {
    const std::vector<double> through = adjoint(columns_.data() + k * local_size());
    for (int j = 0; j < width; ++j) {
      schur[solved_[k]][j] -= through[j], terms[solved_[k]][j] += std::abs(through[j]);
    }
  }
  const std::optional<int> negative = invert_schur(schur, terms, units);
  border_singular_ = !negative, border_excess_ = negative.value_or(0);
}

bool NewtonSystem::singular() const {
  return border_singular_ || !inner_ || inner_->inertia().zero > 0;
}

NodeIndex NewtonSystem::excess() const {
  if (!inner_) return 0;
  const auto& counts = program_->structure()->counts;
  const NodeIndex constraints = counts[1] * NodeIndex(rows().nodes()) + counts[3];
  return inner_->inertia().negative + border_excess_ - constraints;
}

std::vector<double> NewtonSystem::adjoint(const double* x) const {
  std::vector<double> found(corner_.rows());
  for (const auto& [row, col, constant, values] : border_) {
    found[row] += (values ? 1 : constant) * rows().integral(values, x + rows().start(col));
  }
  for (const End& end : ends_) found.push_back(x[end.at]);
  return found;
}

void NewtonSystem::add_border(const double* g, double* x) const {
  for (const auto& [row, col, constant, values] : border_) {
    double *to = x + rows().start(col), factor = g[row];
    for (std::size_t i = 0; factor && i < rows().nodes(); ++i) {
      to[i] += factor * (values ? values[i] : constant);
    }
  }
}

void NewtonSystem::precondition(const double* rhs, double* out, const Poll& poll,
                                Enough enough) const {
  if (border_singular_ || !inner_) return void(std::fill_n(out, rows().size(), NAN));
  enough.absolute *= std::sqrt(scale_->cost);
  inner_->solve(rhs, out, 1, enough, poll);
  const int count = corner_.rows(), width = schur_inverse_.rows();
  if (width < count) return void(std::fill_n(out, rows().size(), NAN));  // A is singular.
  if (!width) return;
  std::vector<double> right = adjoint(out), border(width);
  for (int k = 0; k < width; ++k) right[k] = (k < count ? rhs[local_size() + k] : 0) - right[k];
  for (int k = 0; k < width; ++k) border[k] = dot(schur_inverse_[k], right.data(), width);
  std::copy_n(border.begin(), count, out + local_size());
  for (std::size_t k = 0; k < solved_.size(); ++k) {
    const double* column = columns_.data() + k * local_size();
    add_scaled(out, -border[solved_[k]], column, out, local_size(), poll);
  }
}

void NewtonSystem::multiply(const double* x, double* out, const Poll& poll) const {
  matrix_->multiply(x, out, false, poll);
  for (const auto& [at, curvature, weight] : ends_) out[at] -= curvature / weight * x[at];
  const int count = corner_.rows();
  if (!count) return;
  const double* tail = x + local_size();
  add_border(tail, out);
  const std::vector<double> sums = adjoint(x);
  for (int k = 0; k < count; ++k) out[local_size() + k] = sums[k] + dot(corner_[k], tail, count);
}

bool NewtonSystem::solve(const double* rhs, double* x, double tolerance, bool any_inertia,
                         const Poll& poll, double negligible) {
  const NodeIndex before = excess();
  const double enough = std::max(tolerance, kRoundingFloor);
  double error = refine(rhs, x, tolerance, negligible, poll);
  if (excess() > std::max<NodeIndex>(before, 0) && !any_inertia) return false;
  if (!(error <= enough) && !accurate_) {
    factor(true, poll);
    if (singular()) return false;
    error = refine(rhs, x, tolerance, negligible, poll);
  }
  error_ = error <= enough ? error : krylov(rhs, x, tolerance, poll);
  return error_ <= std::max(tolerance, kUsable);
}

double NewtonSystem::size_of(const double* x, const Poll& poll) const {
  Norms norms = rows().norms(x, poll);
  const std::vector<double>& weights = rows().weights();
  // On graded cells a multiplier may be a point force, whose square has no integral.
  const double widest = std::ranges::max(weights);
  for (int row = program_->structure()->counts[0]; weights.size() > 1 && row < rows().local();
       ++row) {
    const double* values = x + rows().start(row);
    double square = 0;
    for (std::size_t i = 0; i < weights.size(); ++i) {
      square += (weights[i] * values[i]) * (weights[i] * values[i]);
    }
    norms[row] = std::sqrt(square / widest);
  }
  return program_->step_size(*scale_, norms, Part::all);
}

double NewtonSystem::refine(const double* rhs, double* x, double tolerance, double negligible,
                            const Poll& poll) const {
  const auto gradient_size = [&](const double* vector) {
    return program_->gradient_size(*scale_, rows().norms(vector, poll), Part::all);
  };
  precondition(rhs, x, poll, {kMargin * tolerance, negligible});
  const double size = size_of(x, poll), given = tolerance > kInexact ? gradient_size(rhs) : 0;
  // A factor that has solved well before misses only a small share.
  if (size * (error_ < kTrusted ? kTrusted : 1) <= negligible) return 0;
  const Buffer buffer(rows().size());
  double* work = buffer.data();
  for (double previous = size;;) {
    multiply(x, work, poll);
    add_scaled(rhs, -1, work, work, rows().size(), poll);
    if (const double left = given ? gradient_size(work) / given : 1; left <= tolerance) return left;
    precondition(work, work, poll, {.absolute = std::max(negligible, kMargin * tolerance * size)});
    const double correction = size_of(work, poll), rate = correction / previous;
    if (!(rate < kSlow)) return correction / size;
    add_scaled(x, 1, work, x, rows().size(), poll);
    if (correction * rate <= tolerance * size) return correction * rate / size;
    previous = correction;
  }
}

// On the preconditioned system, in scaled unknowns and the weighted norm.
double NewtonSystem::krylov(const double* rhs, double* x, double tolerance,
                            const Poll& poll) const {
  const std::size_t size = rows().size();
  const auto in_units = [&](const double* from, double* to, bool back) {
    for (int row = 0; row < rows().count(); ++row) {
      for (std::size_t i = 0, at = rows().start(row); i < rows().length(row); ++i, ++at) {
        const double root = row < rows().local() ? std::sqrt(rows().weight(i)) : 1;
        to[at] = back ? from[at] * scale_->rows[row] / root : from[at] * root / scale_->rows[row];
      }
    }
  };
  const Buffer right(size), residual(size), work(size);
  const auto apply = [&](const double* y, double* out) {
    in_units(y, work.data(), true);
    multiply(work.data(), out, poll);
    precondition(out, out, poll);
    in_units(out, out, false);
  };
  precondition(rhs, right.data(), poll);
  in_units(right.data(), right.data(), false);
  const double given = length_of(right.data(), size, poll);
  if (!std::isfinite(given)) return HUGE_VAL;
  const double enough = std::max(tolerance, 1e-12) * given;
  const int steps = std::clamp(kMostKrylovNumbers / size, 3.0, kMostKrylovSteps);
  std::fill_n(x, size, 0.0);
  std::copy_n(right.data(), size, residual.data());
  double left = given;
  for (int cycle = 0; cycle < 2 && left > enough; ++cycle) {
    gmres(apply, residual.data(), size, steps, enough / left);
    add_scaled(x, 1, residual.data(), x, size, poll);
    apply(x, residual.data());
    add_scaled(right.data(), -1, residual.data(), residual.data(), size, poll);
    left = length_of(residual.data(), size, poll);
  }
  in_units(x, x, true);
  return left / given;
}

}  // namespace fracvar
