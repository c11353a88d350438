#include "newton/cell_matrix.hpp"

#include <algorithm>
#include <cmath>
#include <stdexcept>

#include "machine/pipeline.hpp"

namespace fracvar {
namespace {

constexpr std::size_t kPrice = 8;  // Of a kernel at one node, in numbers that are only moved.

}  // namespace

CellMatrix::CellMatrix(const std::vector<double>& weights, int points_a_cell, int size)
    : points(points_a_cell) {
  if (points < 1 || size < 1 || weights.empty() || weights.size() % points) {
    throw std::invalid_argument("the weights must fill whole cells");
  }
  rows.resize(size);
  for (double weight : weights) roots.push_back(std::sqrt(weight));
}

NodeValues& CellMatrix::entry(int row, int col) {
  if (row < col) std::swap(row, col);
  if (col < 0 || row >= size()) throw std::invalid_argument("an entry lies outside the matrix");
  return rows[row].try_emplace(col, nodes()).first->second;
}

void CellMatrix::couple(CellCoupling coupling) {
  const auto [low, high] = std::minmax(coupling.later, coupling.earlier);
  if (low < 0 || high >= size()) throw std::invalid_argument("a coupling lies outside the matrix");
  const CellKernel* kernel = coupling.kernel.get();
  if (!kernel || kernel->points() != points || kernel->cells() * points != nodes()) {
    throw std::invalid_argument("a kernel has other cells than the matrix");
  }
  couplings.push_back(std::move(coupling));
}

void CellMatrix::add_coupled(const double* x, double* y, const Poll& poll) const {
  const std::size_t n = nodes();
  // Bands of couplings that share a kernel. Those of one round write to different rows.
  using Band = std::vector<const CellCoupling*>;
  for (const bool back : {false, true}) {
    const auto target = [&](const CellCoupling& own) { return back ? own.earlier : own.later; };
    std::vector<std::vector<Band>> rounds;
    std::vector<std::size_t> uses(size());
    std::map<std::pair<std::size_t, const CellKernel*>, std::size_t> open;
    for (const CellCoupling& coupling : couplings) {
      const std::size_t round = uses[target(coupling)]++;
      std::vector<Band>& bands = round < rounds.size() ? rounds[round] : rounds.emplace_back();
      const auto [place, fresh] = open.try_emplace({round, coupling.kernel.get()});
      if (fresh || bands[place->second].size() == CellKernel::kBand)
        place->second = bands.size(), bands.emplace_back();
      bands[place->second].push_back(&coupling);
    }
    for (const std::vector<Band>& bands : rounds) {
      share_out(bands.size(), kPrice * n * couplings.size(), poll, [&](std::size_t number) {
        const Band& band = bands[number];
        const Dense given(band.size(), n), result(band.size(), n);
        for (std::size_t k = 0; k < band.size(); ++k) {
          const double* from = x + (back ? band[k]->later : band[k]->earlier) * n;
          for (std::size_t i = 0; i < n; ++i) given[k][i] = from[i] * roots[i];
        }
        band[0]->kernel->add_applied(given, result, back);
        for (std::size_t k = 0; k < band.size(); ++k) {
          double* to = y + target(*band[k]) * n;
          for (std::size_t i = 0; i < n; ++i) to[i] += band[k]->factor * result[k][i] / roots[i];
        }
      });
    }
  }
}

}  // namespace fracvar
