#include "marching/cell_jacobian.hpp"

#include <algorithm>
#include <cmath>
#include <stdexcept>

#include "machine/gmres.hpp"
#include "machine/lanes.hpp"

namespace fracvar {
namespace {

constexpr int kLargestInverse = 48;        // Rows.
constexpr int kLargestDense = 2000;        // Rows; such an LU takes about a second.
constexpr int kKrylovSteps = 48;           // More would cost as much as factors with the products.
constexpr double kKrylovTolerance = 1e-3;  // Newton's method gains no more from a step.
constexpr double kWeighty = 0.01;          // Of the largest entry in an equation.
constexpr double kFallen = 0.1;

}  // namespace

CellJacobian::CellJacobian(const MarchEquations& equations, int points)
    : equations_(equations),
      p_(points),
      n_(equations.size()),
      varies_(
          equations.slopes->varying(std::vector(equations.slopes->inputs(), Source{nullptr, 1}))),
      slopes_(equations.places.size(), p_) {
  plan(n_ <= kFewUnknowns ? Way::dense : equations.products.empty() ? Way::sparse : Way::iterative);
}

// Calls add(equation, place, link, factor) for each block. `link` is −1 for a diagonal one.
template <class Add>
void CellJacobian::each_block(Add add) const {
  const int links = equations_.links.size();
  for (std::size_t k = 0; k < equations_.places.size(); ++k) {
    const int output = equations_.places[k].first;
    if (output < n_) {
      add(output, k, -1, 1.0);
    } else if (output < n_ + links) {
      const MarchLink& link = equations_.links[output - n_];
      add(link.equation, k, output - n_, -link.gain);
    } else if (way_ != Way::iterative) {
      const auto& [rows, first, matrix] =
          std::ranges::upper_bound(equations_.products, output, {}, &MarchProduct::first)[-1];
      for (int i = 0; i < matrix.rows(); ++i) {
        if (matrix[i][output - first]) add(rows[i], k, -1, matrix[i][output - first]);
      }
    }
  }
}

void CellJacobian::plan(Way way) {
  if ((way_ = way) == Way::dense) return;
  std::vector<BlockPlace> places;
  each_block([&](int equation, int place, int link, double) {
    places.push_back({equation, equations_.places[place].second, link >= 0});
  });
  pattern_.emplace(n_, p_, places, equations_.pivots, equations_.most_numbers);
  if (!pattern_->is_matched()) return way == Way::iterative ? plan(Way::sparse) : void();
  slots_.clear();
  for (const BlockPlace& place : places) slots_.push_back(pattern_->slot(place.row, place.col));
  work_.resize(n_ * p_);
}

bool CellJacobian::pivot_fully() {
  if (way_ == Way::dense || n_ * p_ > kLargestDense) return false;
  return plan(Way::dense), true;
}

int CellJacobian::factor(FormulaTape::Registers& slopes, Block own, double share) {
  for (int k = 0; k < slopes_.rows(); ++k) {
    const double size = equations_.unknown_sizes[equations_.places[k].second];
    for (int j = 0; j < p_; ++j) {
      const double slope = size * slopes.output(k)[j];
      slopes_[k][j] = std::isfinite(slope) ? slope : 0.0;
    }
  }
  has_weighed_ = false, own_sizes_.clear();
  for (int row = p_ - 1; row < own.rows; row += p_)
    own_sizes_.push_back(std::abs(own[row][p_ - 1]));
  // The entry (i, j) of the block goes to block[i · down + j · across].
  const auto enter = [&](double* block, int down, int across, int equation, int place, int link,
                         double factor) {
    factor /= equations_.residual_sizes[equation];
    const double* slope = slopes_[place];
    if (link < 0) {
      for (int j = 0; j < p_; ++j) block[j * (down + across)] += factor * slope[j];
      return;
    }
    const Block kernel = own.band(equations_.links[link].kernel * p_, p_);
    for (int j = 0; j < p_; ++j) {
      const double weight = share * factor * slope[j];
      for (int i = 0; i < p_; ++i) block[i * down + j * across] += weight * kernel[i][j];
    }
  };
  if (way_ == Way::dense) {
    const Block a = dense_.matrix(n_ * p_);
    each_block([&](int equation, int place, int link, double factor) {
      double* block = a[equation * p_] + equations_.places[place].second * p_;
      enter(block, a.stride, 1, equation, place, link, factor);
    });
    return solves_ = 0, dense_.factor();
  }
  if (!pattern_->is_matched()) return 0;
  values_.assign(pattern_->length(), 0.0);
  const BlockSlot* slot = slots_.data();
  each_block([&](int equation, int place, int link, double factor) {
    enter(&values_[slot->offset], 1, slot->full ? p_ : 0, equation, place, link, factor), ++slot;
  });
  return pattern_->factor(values_.data());
}

void CellJacobian::weigh() {
  const auto size = [&](int place, int link, double factor) {
    double most = 0;
    for (int j = 0; j < p_; ++j) most = std::max(most, std::abs(slopes_[place][j]));
    return most * std::abs(factor) * (link < 0 ? 1 : own_sizes_[equations_.links[link].kernel]);
  };
  has_weighed_ = true, weighty_.clear(), stiffness_ = 1;
  largest_.assign(n_, 0.0), local_.assign(n_, 0.0);
  each_block([&](int equation, int place, int link, double factor) {
    largest_[equation] = std::max(largest_[equation], size(place, link, factor));
    if (link < 0) local_[equation] = std::max(local_[equation], size(place, link, factor));
  });
  each_block([&](int equation, int place, int link, double factor) {
    const double own = varies_[place] ? size(place, link, factor) : 0;
    if (own > kWeighty * largest_[equation]) weighty_.push_back(place);
    if (link >= 0 && local_[equation] > 0)
      stiffness_ = std::max(stiffness_, own / local_[equation]);
  });
}

bool CellJacobian::has_fallen(FormulaTape::Registers& slopes) const {
  return std::ranges::any_of(weighty_, [&](int place) {
    const double size = equations_.unknown_sizes[equations_.places[place].second];
    const double *now = slopes.output(place), *then = slopes_[place];
    for (int j = 0; j < p_; ++j) {
      if (size * std::abs(now[j]) < kFallen * std::abs(then[j])) return true;
    }
    return false;
  });
}

void CellJacobian::solve_dense(double* x) {
  const int size = n_ * p_;
  if (size % 8 || size > kLargestInverse || (solves_ += solves_ <= size) < size) {
    return dense_.solve(x);
  }
  if (solves_ == size) {
    inverse_.reset(size, size);
    for (int k = 0; k < size; ++k) inverse_[k][k] = 1, dense_.solve(inverse_[k]);
  }
  dispatch_narrow([&](auto) {
    double found[kLargestInverse];
    for (int i = 0; i < size; i += 8) {
      Vec<4> sums[4] = {};
      for (int j = 0; j < size; j += 2) {
        for (int k = 0; k < 4; ++k)
          sums[k] += x[j + k / 2] * load<4>(inverse_[j + k / 2] + i + k % 2 * 4);
      }
      store<4>(found + i, sums[0] + sums[2]), store<4>(found + i + 4, sums[1] + sums[3]);
    }
    for (int i = 0; i < size; i += 4) store<4>(x + i, load<4>(found + i));
  });
}

void CellJacobian::precondition(double* x) {
  std::copy_n(x, n_ * p_, work_.data());
  pattern_->solve(values_.data(), work_.data(), x, false);
}

void CellJacobian::add_products(const double* x, double* y) {
  const int first_term = equations_.products[0].first;
  const Block terms = terms_.reset(equations_.first_defined() - first_term, p_);
  for (std::size_t k = 0; k < equations_.places.size(); ++k) {
    const auto [output, unknown] = equations_.places[k];
    if (output < first_term) continue;
    for (int j = 0; j < p_; ++j)
      terms[output - first_term][j] += slopes_[k][j] * x[unknown * p_ + j];
  }
  for (const auto& [rows, first, matrix] : equations_.products) {
    add_product(sums_.reset(matrix.rows(), p_), 1, matrix,
                terms.band(first - first_term, matrix.cols()));
    for (int i = 0; i < matrix.rows(); ++i) {
      const double unit = 1 / equations_.residual_sizes[rows[i]];
      for (int j = 0; j < p_; ++j) y[rows[i] * p_ + j] += unit * sums_[i][j];
    }
  }
}

bool CellJacobian::solve(double* x) {
  if (way_ == Way::dense) return solve_dense(x), true;
  precondition(x);
  if (way_ == Way::sparse) return true;
  const int size = n_ * p_;
  const auto apply = [&](const double* from, double* to) {  // I + P⁻¹ (products)
    std::fill_n(to, size, 0.0);
    add_products(from, to);
    precondition(to);
    for (int i = 0; i < size; ++i) to[i] += from[i];
  };
  if (gmres(apply, x, size, kKrylovSteps, kKrylovTolerance)) return true;
  plan(Way::sparse);
  return false;
}

}  // namespace fracvar
