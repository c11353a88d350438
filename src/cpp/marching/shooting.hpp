// The Newton matrix of a control problem whose states can be marched, as a map of the controls.
//
// With the unknowns x of the march, the controls u and the multipliers λ of the equations:
//
//   [ Hxx  Hxu  Axᵀ ] [ x ]   [ rx ]
//   [ Hux  Huu  Auᵀ ] [ u ] = [ ru ]
//   [ Ax   Au    0  ] [ λ ]   [ rλ ]
//
// Ax is block lower triangular in time, so for given u one pass forward gives x from the last row,
// and one backward gives λ from the first. All else is done within the tiles of those passes, while
// they are in the cache.
#pragma once

#include <memory>

#include "machine/buffer.hpp"
#include "marching/linear_march.hpp"

namespace fracvar {

// The matrix acts on `roots` × values, the square roots of the weights, so that an adjoint is a
// transpose. Vectors of the controls are given so, with the rows in rising order; whole vectors
// hold plain values. Only one thread may use it at a time.
class Shooting {
 public:
  // Entries between two equations are left out. A coupling that joins two variables must join two
  // controls. Without `tiled`, equal steps are taken one by one.
  Shooting(std::shared_ptr<const ShootingPlan> plan, std::vector<double> roots, int nodes,
           const std::vector<Entry>& entries, std::vector<Spike> spikes,
           const std::vector<ShootingCoupling>& couplings, bool tiled, const Poll& poll);

  const ShootingPlan& plan() const { return *plan_; }
  int nodes() const { return nodes_; }
  int controls() const { return variables_.size() - plan_->unknowns.size(); }
  bool is_singular() const { return !march_ || march_->singular; }
  bool is_tiled() const { return !is_singular() && march_->width > plan_->points; }

  // Meets the first and the last row for these controls u, and gives the `excess` of the second
  // row's left side over ru. A null `rhs` stands for zeros: that is then the product with the
  // reduced Hessian. `whole` gets x, u and λ unless it is null, and may be `rhs`; or it `adds`
  // them.
  void run(const double* rhs, const double* u, double* excess, double* whole, bool adds,
           const Poll& poll);
  // By row, the norm of the x that u gives.
  std::vector<double> response(const double* u, const Poll& poll);

 private:
  // In a tile, the row `to` loses the row `from` times the constant, or else times the row `packed`
  // of that tile's values.
  struct Term {
    int to, from, packed;
    double constant;
  };
  class Tile;

  void pack(const std::vector<const double*>& values, const Poll& poll);
  template <class Visit>
  void each_tile(bool backward, const Poll& poll, Visit visit);
  template <class Visit>
  void forward(const double* rhs, const double* u, const Poll& poll, Visit solved);
  void backward(const double* rhs, double* excess, double* whole, bool adds,
                const std::vector<int>& kept, const Poll& poll);

  std::shared_ptr<const ShootingPlan> plan_;
  std::vector<double> roots_;  // One for all nodes, or one for each.
  int nodes_, packed_rows_ = 0;
  // A tile numbers its variables by their place here: the unknowns, and then the controls.
  std::vector<int> variables_;
  std::vector<int> all_, curved_;                 // Variables; the latter are those that H reads.
  std::vector<Term> driving_, driven_, hessian_;  // Au, Auᵀ and H.
  std::vector<Spike> spikes_;                     // By node.
  std::vector<ShootingCoupling> kernels_, inflows_, prices_;  // Those in Ax, Au and Huu.
  std::unique_ptr<LinearMarch> march_;
  Buffer packed_;   // Tile by tile, the entries that vary.
  Buffer kept_;     // Tile by tile, the variables that a forward pass leaves for the backward one.
  Buffer crossed_;  // For each inflow: K u forward, and then its equation's λ.
  Buffer right_, values_, multipliers_;  // Of one tile.
};

}  // namespace fracvar
