"""A density on a mesh: the finite problem that the drivers solve.

A vector is flat: `size` local rows with a value at each node, then one value for each global row.
Gradients are densities too, so the inner product weighs local rows by the quadrature weights,
which sum to 1. No norm then depends on the number of nodes.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import Any, Protocol

import numpy as np

from pyfracvar._arrays import Array
from pyfracvar._caches import cached_property
from pyfracvar._core.formulas import Tape
from pyfracvar._core.rows import Rows
from pyfracvar.optimize.vectors import empty_like, row_products

Entry = tuple[int, int, Any]  # row, column, and a number or a value at each node
Spike = tuple[int, int, int, float]  # node, row, column, value

_SAMPLE = 256  # nodes, from which typical sizes are taken


class Density(Protocol):
    """The Lagrange function at one node. The tapes take the cost's weight, the rows and the data.
    They give the gradient and then the cost; the cost; and the Hessian's entries at `places`."""

    @property
    def first(self) -> Tape: ...
    @property
    def cost(self) -> Tape: ...
    @property
    def second(self) -> Tape: ...
    @property
    def places(self) -> tuple[tuple[int, int], ...]: ...
    @property
    def quadratic(self) -> bool: ...
    @property
    def linear_equations(self) -> bool: ...


class Bound(Protocol):
    """sign · (the unknown in `row` − value) ≥ 0. A `soft` one may be relaxed by rounding."""

    @property
    def row(self) -> int: ...
    @property
    def sign(self) -> int: ...
    @property
    def value(self) -> float: ...
    @property
    def soft(self) -> bool: ...


class Factor(Protocol):
    @property
    def inertia(self) -> tuple[int, int, int]: ...

    def solve(self, rhs: Array, out: Array | None = None) -> Array: ...


class Matrix(Protocol):
    """The local rows of a Newton matrix: given entries at each node, and the links."""

    def multiply(self, x: Array, out: Array | None = None, add: bool = False) -> Array: ...

    def factor(self, scale: Array, accurate: bool = False) -> Factor: ...


@dataclass(frozen=True, eq=False)
class Program:
    """Rows come as variables, equations (both local), scalars and conditions (both global).

    links: (equation, source, gain) for each integral that `matrix` adds to the local entries.
    held: (node, row) for each value that an end condition holds.
    end_values: (scalar, row) for each scalar that is a value of that row at an end.
    penalty: a quadratic form that `evaluate` counts against the goal, and whose Hessian `matrix`
        holds. It takes the local rows and the gradient's, adds to those, and gives its value.
    """

    density: Density
    data: Sequence[Any]
    nodes: int
    weights: float | Array
    counts: tuple[int, int, int, int]
    matrix: Callable[[Sequence[Entry], Sequence[Spike]], Matrix]
    link_matrix: Matrix
    links: Sequence[tuple[int, int, float]]
    held: Sequence[tuple[int, int]]
    bounds: Sequence[Bound]
    end_values: Sequence[tuple[int, int]] = ()
    penalty: Callable[[Array, Array], float] | None = None

    @cached_property
    def size(self) -> int:
        return self.counts[0] + self.counts[1]

    @cached_property
    def primal(self) -> np.ndarray:
        """For each row, whether it is an unknown of the problem rather than a multiplier."""
        return np.repeat([True, False, True, False], self.counts)

    @cached_property
    def multipliers(self) -> list[int]:
        """The other rows."""
        return np.flatnonzero(~self.primal).tolist()

    @property
    def curved(self) -> bool:
        """Whether the Hessian may depend on the multipliers."""
        density = self.density
        return not (density.quadratic or (density.linear_equations and not self.counts[3]))

    @property
    def constraints(self) -> int:
        return self.counts[1] * self.nodes + self.counts[3]

    @property
    def freedom(self) -> int:
        return self.counts[0] * self.nodes + self.counts[2] - self.constraints

    @cached_property
    def rows(self) -> Rows:
        """The layout of the vectors and of the slacks, for the arithmetic in C++."""
        bounds = [(bound.row, bound.sign) for bound in self.bounds]
        return Rows(self.nodes, self.size, self.counts[2] + self.counts[3], self.weights, bounds)

    @cached_property
    def _slack_ranges(self) -> list[slice]:
        lengths = (self.nodes if bound.row < self.size else 1 for bound in self.bounds)
        return [slice(*ends) for ends in pairwise(accumulate(lengths, initial=0))]

    def by_bound(self, values: Array) -> list[Array]:
        """Views of each bound's part of the slacks or the duals."""
        return [values[part] for part in self._slack_ranges]

    def weight_of(self, node: int) -> float:
        return self.weights if isinstance(self.weights, float) else float(self.weights[node])

    def zeros(self) -> Array:
        return np.zeros(self.size * self.nodes + self.counts[2] + self.counts[3])

    def split(self, vector: Array) -> tuple[Array, Array]:
        """Views of the local rows, as a matrix, and of the global ones."""
        cut = self.size * self.nodes
        return vector[:cut].reshape(self.size, self.nodes), vector[cut:]

    def row(self, vector: Array, row: int) -> Array:
        """A view of one row; a global one has length 1."""
        if row < self.size:
            return vector[row * self.nodes : (row + 1) * self.nodes]
        start = self.size * (self.nodes - 1) + row
        return vector[start : start + 1]

    def mean(self, values: Any, other: Array | None = None) -> float:
        """The integral of a row or a number, or of its product with another row."""
        if not isinstance(values, np.ndarray) or values.size == 1:
            value = values.item() if isinstance(values, np.ndarray) else float(values)
            return value if other is None else value * self.mean(other)
        if isinstance(self.weights, float):
            total = values.sum() if other is None else row_products(values[None], other[None])[0]
            return self.weights * float(total)
        return float(self.weights @ (values if other is None else values * other))

    def products(self, first: Array, second: Array) -> Array:
        """The inner product of two vectors, row by row."""
        return self.rows.products(first, second)

    def norms(self, vector: Array) -> Array:
        """The root mean square of each row."""
        return np.sqrt(self.products(vector, vector))

    def inputs(self, z: Array, weight: float) -> list[Any]:
        """Those of the density's tapes."""
        local, tail = self.split(z)
        return [weight, local, tail[:, None], *self.data]

    def evaluate(self, z: Array, weight: float) -> tuple[float, Array]:
        """The cost, and the gradient of weight · cost + multipliers · constraints by all rows."""
        gradient = empty_like(z)
        local, tail = self.split(gradient)
        inputs = self.inputs(z, weight)
        # A quadratic problem is solved from 0, where numbers can stand for the rows.
        if at_origin := not z[:: self.nodes].any() and z.min() == 0 == z.max():
            inputs[1] = np.zeros((self.size, 1))
        integrals = self.density.first.integrate(inputs, self.weights, local)
        tail[:] = integrals[:-1]
        if self.links and not at_origin:
            self.link_matrix.multiply(self.split(z)[0], out=local, add=True)
        if self.penalty and weight:
            integrals[-1] += self.penalty(self.split(z)[0], local) / weight
        return float(integrals[-1]), gradient

    def cost(self, z: Array) -> float:
        no_rows = np.empty((0, self.nodes))
        return float(self.density.cost.integrate(self.inputs(z, 0.0), self.weights, no_rows)[0])

    def integrand(self, z: Array, weight: float, conditions: Sequence[int]) -> Any:
        """At the nodes, weight · cost plus the rows of `conditions` times their multipliers."""
        *rows, cost = self.density.first.evaluate(self.inputs(z, weight), self.nodes)
        return weight * cost + sum(self.row(z, row) * rows[row] for row in conditions)

    def hessian(self, z: Array, weight: float) -> list[Entry]:
        """The local part of the Newton matrix. An entry that does not vary is one number."""
        values = self.density.second.evaluate(self.inputs(z, weight), self.nodes)
        return [(*place, value) for place, value in zip(self.density.places, values, strict=True)]

    @cached_property
    def places(self) -> np.ndarray:
        """The rows and the columns of the Hessian's entries."""
        return np.array(self.density.places, int).reshape(-1, 2).T

    def magnitudes(self, z: Array) -> tuple[Array, float, Array, Array]:
        """Mean sizes, on a sample of nodes and without multipliers or links: of the rows of z,
        the cost, the gradient and the Hessian's entries. What is not finite is 0."""
        part = slice(None, None, max(1, self.nodes // _SAMPLE))
        weights = np.broadcast_to(self.weights, self.nodes)[part]
        local, tail = self.split(z)
        rows = np.vstack([local[:, part], np.repeat(tail[:, None], weights.size, axis=1)])
        rows[self.multipliers] = 0.0
        inputs = [1.0, rows, *(d[part] if np.ndim(d) else d for d in self.data)]
        first = np.empty((self.primal.size + 1, weights.size))
        second = np.empty((len(self.density.places), weights.size))
        self.density.first.integrate(inputs, 0.0, first)
        self.density.second.integrate(inputs, 0.0, second)
        sizes, gradient, hessian = (mean_sizes(v, weights) for v in (rows, first, second))
        return sizes, gradient[-1], gradient[:-1], hessian


def mean_sizes(rows: Array, weights: Array) -> Array:
    found = np.abs(rows) @ weights / weights.sum()
    return np.where(np.isfinite(found), found, 0.0)
