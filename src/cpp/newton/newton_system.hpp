// The Newton system: local rows by the mesh's factorisation, global rows as a border.
//
//   [ A   B ] [ x ]   [ r ]
//   [ B*  C ] [ g ] = [ s ]         B* is the adjoint of B in the weighted inner product.
//
// With unstable dynamics and an end condition, A alone is hopelessly ill-conditioned although the
// whole is not. So each held end value y gets a curvature ρ in A, which one more border column
// takes back: [A + ρ e e*, e; e*, 1/ρ] has the Schur complement A, and one more positive
// eigenvalue.
//
// The factorisation may be approximate. It only preconditions: residuals use the exact product.
#pragma once

#include <cmath>

#include "newton/program.hpp"

namespace fracvar {

class NewtonSystem {
 public:
  // The `hessian`, with the `curvatures` of all bounds if those are not null. `shift` is added on
  // the scaled diagonal of the unknowns, and `regularization` taken from that of the multipliers.
  // Links can always hold, and the factor is far quicker if they do; they have none unless
  // `elastic`.
  NewtonSystem(std::shared_ptr<const Program> program, std::shared_ptr<const Scale> scale,
               std::vector<HeldEntry> hessian, const Vector& curvatures, double shift,
               double regularization, const Poll& poll, bool elastic = false);

  const Program& program() const { return *program_; }
  const std::vector<HeldEntry>& hessian() const { return hessian_; }
  bool singular() const;
  // The number of negative eigenvalues less that of the constraints: 0 where the Hessian is
  // positive on the constraints' tangent space. It means nothing if the matrix is singular.
  NodeIndex excess() const;
  // The estimated relative error of the last solution.
  double error() const { return error_; }

  // The approximate solution. `out` may be `rhs`.
  void precondition(const double* rhs, double* out, const Poll& poll, Enough enough = {}) const;
  void multiply(const double* x, double* out, const Poll& poll) const;
  // To a relative `tolerance`; false if the matrix is too near to singular. A tolerance above 1e-6
  // is for inexact Newton steps, and a small residual meets it too. The inertia may have been
  // revised afterwards. A solve that meets negative curvature gives up, unless `any_inertia` will
  // do. No work is spent on an error whose scaled size is `negligible`.
  bool solve(const double* rhs, double* x, double tolerance, bool any_inertia, const Poll& poll,
             double negligible = 0);

 private:
  struct End {
    std::size_t at;  // In a vector.
    double curvature, weight;
  };

  const Rows& rows() const { return program_->rows(); }
  std::size_t local_size() const { return rows().start(rows().local()); }
  void factor(bool accurate, const Poll& poll);
  // B* x, and then the held values of x.
  std::vector<double> adjoint(const double* x) const;
  // x += B g.
  void add_border(const double* g, double* x) const;
  double size_of(const double* x, const Poll& poll) const;
  double refine(const double* rhs, double* x, double tolerance, double negligible,
                const Poll& poll) const;
  double krylov(const double* rhs, double* x, double tolerance, const Poll& poll) const;

  std::shared_ptr<const Program> program_;
  std::shared_ptr<const Scale> scale_;
  std::vector<HeldEntry> hessian_;
  std::vector<Entry> border_;  // With the row counted among the global ones.
  Dense corner_, schur_inverse_;
  std::vector<End> ends_;
  std::unique_ptr<LocalMatrix> matrix_;
  std::unique_ptr<LocalFactor> inner_;
  std::vector<int> solved_;  // The border's columns that are not 0.
  Buffer columns_;           // A⁻¹ times those.
  bool accurate_ = false, border_singular_ = false;
  int border_excess_ = 0;
  double error_ = HUGE_VAL;
};

}  // namespace fracvar
