// Arithmetic on the long vectors of a Newton iteration. It is bound by memory and by page faults,
// which several cores serve faster than one. No result depends on the number of threads.
#pragma once

#include <cstdint>

#include "machine/threads.hpp"

namespace fracvar {

// out = x + factor * y, with a null x for zeros. `out` may be x or y.
void add_scaled(const double* x, double factor, const double* y, double* out, std::int64_t count,
                const Poll& poll);

// out[row] = Σ x[row * count + i] * y[row * count + i].
void row_products(const double* x, const double* y, double* out, std::int64_t rows,
                  std::int64_t count, const Poll& poll);

// Each row of `values` joined by lines, at `count` places, and constant beyond its ends. Its value
// k lies at (first + k) / nodes.
void on_polygons(const double* values, std::int64_t rows, std::int64_t nodes, double first,
                 const double* places, double* out, std::int64_t count, const Poll& poll);

}  // namespace fracvar
