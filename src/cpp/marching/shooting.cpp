#include "marching/shooting.hpp"

#include <algorithm>
#include <cmath>
#include <numeric>

#include "machine/lanes.hpp"
#include "machine/pipeline.hpp"

namespace fracvar {
namespace {

constexpr std::size_t kBetweenPolls = 1 << 20;  // Numbers of the tiles.

}  // namespace

// Moves rows between a tile's vectors and those of all nodes. It is used inside `dispatch`.
class Shooting::Tile {
 public:
  Tile(const Shooting& shooting, int tile)
      : number(tile),
        width(shooting.march_->width),
        first(tile * width),
        count(std::min(width, shooting.nodes_ - first)),
        nodes_(shooting.nodes_),
        root_(shooting.roots_[0]),
        roots_(shooting.roots_.size() > 1 ? &shooting.roots_[first] : nullptr),
        packed_(shooting.packed_.data() + std::size_t(tile) * shooting.packed_rows_ * width) {}

  template <class Number>
  Number* own(Number* vector, int row) const {
    return vector + std::size_t(row) * width;
  }
  template <class Number>
  Number* among(Number* whole, int row) const {
    return whole + std::size_t(row) * nodes_ + first;
  }

  // The `rows` of a whole vector, times the roots. A null one has zeros.
  void gather(const double* whole, const std::vector<int>& rows, double* __restrict to) const {
    if (!whole || count < width) std::fill_n(to, rows.size() * width, 0.0);
    for (std::size_t k = 0; whole && k < rows.size(); ++k, to += width) {
      const double* from = among(whole, rows[k]);
      if (!roots_) copy(from, to, root_);
      for (int i = 0; roots_ && i < count; ++i) to[i] = from[i] * roots_[i];
    }
  }

  void scatter(const double* from, const std::vector<int>& rows, double* whole, bool adds) const {
    for (std::size_t k = 0; k < rows.size(); ++k, from += width) {
      double* to = among(whole, rows[k]);
      const auto put = [&](auto value) {
        each([&](auto lanes, int i) {
          constexpr int W = lanes();
          store<W>(to + i, adds ? load<W>(to + i) + value(lanes, i) : value(lanes, i));
        });
      };
      if (roots_) {
        put([&](auto lanes, int i) { return load<lanes()>(from + i) / load<lanes()>(roots_ + i); });
      } else {
        put([&, factor = 1 / root_](auto lanes, int i) {
          return factor * load<lanes()>(from + i);
        });
      }
    }
  }

  void copy(const double* from, double* __restrict to, double factor = 1) const {
    each([&](auto lanes, int i) { store<lanes()>(to + i, factor * load<lanes()>(from + i)); });
  }

  void subtract(const std::vector<Term>& terms, const double* values, double* right) const {
    for (const Term& term : terms) {
      double* to = own(right, term.to);
      const double *from = own(values, term.from), constant = term.constant;
      const auto take = [&](auto factor) {
        each([&](auto lanes, int i) {
          constexpr int W = lanes();
          store<W>(to + i, load<W>(to + i) - factor(lanes, i) * load<W>(from + i));
        });
      };
      if (term.packed < 0) {
        take([=](auto, int) { return constant; });
      } else {
        const double* factors = own(packed_, term.packed);
        take([=](auto lanes, int i) { return load<lanes()>(factors + i); });
      }
    }
  }

  const int number, width, first, count;

 private:
  template <class Body>
  void each(Body body) const {
    if (count == kTileSteps) return in_pieces<kTileSteps>(body);
    int i = 0;
    for (; i + 4 <= count; i += 4) body(Width<4>{}, i);
    if (count & 2) body(Width<2>{}, i);
    if (count & 1) body(Width<1>{}, count - 1);
  }

  const int nodes_;
  const double root_, *const roots_, *const packed_;
};

Shooting::Shooting(std::shared_ptr<const ShootingPlan> plan, std::vector<double> roots, int nodes,
                   const std::vector<Entry>& entries, std::vector<Spike> spikes,
                   const std::vector<ShootingCoupling>& couplings, bool tiled, const Poll& poll)
    : plan_(std::move(plan)), roots_(std::move(roots)), nodes_(nodes), spikes_(std::move(spikes)) {
  require_fit(plan_ && nodes > 0 && nodes % plan_->points == 0 &&
              (roots_.size() == 1 || roots_.size() == std::size_t(nodes)));
  const int n = plan_->unknowns.size();
  std::vector<int> place_of = plan_->unknown_of;
  variables_ = plan_->unknowns;
  for (int row = 0; row < plan_->size; ++row) {
    if (plan_->equation_of[row] >= 0 || place_of[row] >= 0) continue;
    place_of[row] = variables_.size(), variables_.push_back(row);
  }
  // −1 for an equation.
  const auto place = [&](int row) {
    return require_fit(0 <= row && row < plan_->size), place_of[row];
  };
  LinearEquations equations{*plan_, nodes, {}, {}};
  std::vector<const double*> varying;
  for (auto [row, col, constant, values] : entries) {
    if (place(col) < 0) std::swap(row, col);
    const int to = place(row), from = place(col), equation = plan_->equation_of[row];
    if (from < 0) continue;
    if (to < 0 && from < n) {
      equations.entries.push_back({equation, from, constant, values});
      continue;
    }
    const int packed = values ? int(varying.size()) : -1;
    if (values) varying.push_back(values);
    if (to < 0) driving_.push_back({equation, from, packed, constant});
    if (to < 0) driven_.push_back({from, equation, packed, constant});
    if (to >= 0) hessian_.push_back({to, from, packed, constant});
    if (to >= 0 && to != from) hessian_.push_back({from, to, packed, constant});
  }
  for (Spike& spike : spikes_) {
    require_fit(spike.row == spike.col && place(spike.row) >= 0 && 0 <= spike.node &&
                spike.node < nodes);
    curved_.push_back(spike.row = place(spike.row));
  }
  for (const auto& [target, source, kernel, factor] : couplings) {
    require_fit(kernel && kernel->points() == plan_->points &&
                kernel->serves(nodes / plan_->points) && place(source) >= 0);
    const int to = place(target), from = place(source), equation = plan_->equation_of[target];
    require_fit(to < 0 || (to >= n && from >= n));
    if (to >= 0) prices_.push_back({to - n, from - n, kernel, factor});
    if (to < 0 && from >= n) inflows_.push_back({equation, from - n, kernel, factor});
    if (to < 0 && from < n) equations.couplings.push_back({equation, from, kernel, factor});
  }
  for (const Term& term : hessian_) curved_.push_back(term.from);
  std::ranges::sort(curved_);
  curved_.erase(std::unique(curved_.begin(), curved_.end()), curved_.end());
  all_.resize(variables_.size());
  std::iota(all_.begin(), all_.end(), 0);
  if (!plan_->pattern->is_matched()) return;
  kernels_ = equations.couplings;
  if (tiled) march_ = march_by_tiles(equations, poll);
  if (!march_) march_ = march_by_cells(equations, poll);
  const std::size_t width = march_->width, padded = ((nodes - 1) / width + 1) * width;
  kept_ = Buffer(all_.size() * padded), crossed_ = Buffer(inflows_.size() * nodes);
  for (Buffer* vector : {&right_, &values_, &multipliers_}) *vector = Buffer(all_.size() * width);
  packed_ = Buffer((packed_rows_ = varying.size()) * padded);
  pack(varying, poll);
}

void Shooting::pack(const std::vector<const double*>& values, const Poll& poll) {
  const std::size_t width = march_->width;
  share_out(values.empty() ? 0 : (nodes_ - 1) / width + 1, packed_.size(), poll, [&](int number) {
    const Tile tile(*this, number);
    double* to = packed_.data() + number * values.size() * width;
    for (std::size_t k = 0; k < values.size(); ++k)
      std::copy_n(values[k] + tile.first, tile.count, tile.own(to, k));
  });
}

template <class Visit>
void Shooting::each_tile(bool backward, const Poll& poll, Visit visit) {
  const int tiles = (nodes_ - 1) / march_->width + 1;
  march_->begin(backward);
  dispatch_narrow([&](auto) {
    std::size_t work = 0;
    for (int step = 0; step < tiles; ++step) {
      visit(Tile(*this, backward ? tiles - 1 - step : step));
      if ((work += right_.size() + 16) > kBetweenPolls) poll(), work = 0;
    }
  });
}

template <class Visit>
void Shooting::forward(const double* rhs, const double* u, const Poll& poll, Visit solved) {
  const int n = plan_->unknowns.size();
  double *right = right_.data(), *values = values_.data();
  const Block crossed{crossed_.data(), int(inflows_.size()), nodes_, nodes_};
  const Block given{const_cast<double*>(u), controls(), nodes_, nodes_};
  crossed.clear();
  for (int k = 0; k < crossed.rows; ++k)
    inflows_[k].kernel->add_applied(given.band(inflows_[k].source, 1), crossed.band(k, 1), false);
  each_tile(false, poll, [&](const Tile& tile) {
    tile.gather(rhs, plan_->equations, right);
    for (int k = 0; k < given.rows; ++k) tile.copy(tile.among(u, k), tile.own(values, n + k));
    tile.subtract(driving_, values, right);
    for (int k = 0; k < crossed.rows; ++k) {
      add_multiple<4>(tile.own(right, inflows_[k].target), -inflows_[k].factor,
                      crossed[k] + tile.first, tile.count);
    }
    march_->solve(tile.number, right, values);
    solved(tile);
  });
}

void Shooting::backward(const double* rhs, double* excess, double* whole, bool adds,
                        const std::vector<int>& kept, const Poll& poll) {
  const int n = plan_->unknowns.size(), m = controls();
  double *right = right_.data(), *values = values_.data(), *multipliers = multipliers_.data();
  each_tile(true, poll, [&](const Tile& tile) {
    const double* from = kept_.data() + tile.number * kept.size() * tile.width;
    for (int k = 0; int row : kept) tile.copy(tile.own(from, k++), tile.own(values, row));
    if (tile.number && tile.width == kTileSteps) {
      prefetch_numbers(from - kept.size() * kTileSteps, kept.size() * kTileSteps);
      for (int k = 0; k < m; ++k) prefetch_numbers(tile.among(excess, k) - kTileSteps, kTileSteps);
      for (int row = 0; (rhs || whole) && row < plan_->size; ++row)
        prefetch_numbers(tile.among(whole ? whole : rhs, row) - kTileSteps, kTileSteps);
    }
    tile.gather(rhs, variables_, right);
    tile.subtract(hessian_, values, right);
    for (const Spike& spike : spikes_) {
      if (const NodeIndex i = spike.node - tile.first; 0 <= i && i < tile.count)
        tile.own(right, spike.row)[i] -= spike.value * tile.own(values, spike.row)[i];
    }
    march_->solve(tile.number, right, multipliers);
    tile.subtract(driven_, multipliers, right);
    for (int k = 0; k < m; ++k) tile.copy(tile.own(right, n + k), tile.among(excess, k), -1);
    for (int k = 0; const ShootingCoupling& inflow : inflows_) {
      tile.copy(tile.own(multipliers, inflow.target), tile.among(crossed_.data(), k++),
                inflow.factor);
    }
    if (!whole) return;
    tile.scatter(values, variables_, whole, adds);
    tile.scatter(multipliers, plan_->equations, whole, adds);
  });
}

void Shooting::run(const double* rhs, const double* u, double* excess, double* whole, bool adds,
                   const Poll& poll) {
  const std::vector<int>& kept = whole ? all_ : curved_;
  forward(rhs, u, poll, [&](const Tile& tile) {
    double* to = kept_.data() + tile.number * kept.size() * tile.width;
    for (int k = 0; int row : kept) tile.copy(tile.own(values_.data(), row), tile.own(to, k++));
  });
  backward(rhs, excess, whole, adds, kept, poll);
  const auto row = [&](const double* vector, int k) {
    return Block{const_cast<double*>(vector) + std::size_t(k) * nodes_, 1, nodes_, nodes_};
  };
  for (int k = 0; const ShootingCoupling& inflow : inflows_)
    inflow.kernel->add_applied(row(crossed_.data(), k++), row(excess, inflow.source), true);
  for (const auto& [target, source, kernel, factor] : prices_) {
    for (const bool back : {false, true}) {
      const Dense product(1, nodes_);
      kernel->add_applied(row(u, back ? target : source), product, back);
      add_multiple<2>(row(excess, back ? source : target)[0], factor, product[0], nodes_);
    }
  }
}

std::vector<double> Shooting::response(const double* u, const Poll& poll) {
  std::vector<double> squares(plan_->size);
  forward(nullptr, u, poll, [&](const Tile& tile) {
    for (int k = 0; int row : plan_->unknowns) {
      const double* values = tile.own(values_.data(), k++);
      squares[row] += dot_lanes<4>(values, values, tile.count);
    }
  });
  for (double& square : squares) square = std::sqrt(square);
  return squares;
}

}  // namespace fracvar
