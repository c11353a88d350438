"""What joins the nodes of a mesh, and so makes the local rows of its Newton matrices.

A matrix is symmetric in the mesh's inner product, on vectors of the shape (size, nodes).

- An entry (row, col, value) adds a number, or an array with one for each node, at (row, col) and
  (col, row) of every node's block. A spike (node, row, col, value) does so at one node.
- A coupling (row, col, kernel, transposed, factor) adds factor · K, or factor · Kᵀ, between those
  two rows of all nodes, and its transpose between (col, row).

The product is accurate to rounding. The factorisation takes linear time because it replaces each
kernel by a few exponentials, so it is a preconditioner: refine its solutions against the product.
newton/riccati.hpp derives that on equal steps, and newton/cell_factor.hpp that on cells.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any, Protocol

import numpy as np

from pyfracvar._arrays import Array, require_memory
from pyfracvar._core.links import CellLinks, Links, OutsideLinks, StepLinks
from pyfracvar._core.vectors import add_scaled

Entry = tuple[int, int, Any]
Spike = tuple[int, int, int, float]
Coupling = tuple[int, int, Any, bool, float]


class Factor(Protocol):
    @property
    def inertia(self) -> tuple[int, int, int]:
        """The positive, negative and zero eigenvalues."""

    def solve(
        self, rhs: Array, out: Array | None = None, relative: float = 0.0, absolute: float = 0.0
    ) -> Array:
        """For rhs of the shape (size, nodes) or (k, size, nodes); `out` may be rhs. One that
        iterates may stop at either error; see newton/links.hpp."""


class Matrix(Protocol):
    def multiply(self, x: Array, out: Array | None = None, add: bool = False) -> Array: ...

    def factor(self, scale: Array, accurate: bool = False) -> Factor:
        """With pivots judged on diag(scale) · M · diag(scale)."""


def mode_count(nodes: int, accurate: bool = False) -> int:
    """Modes for each kernel, in whole vectors of four.

    A fixed accuracy takes a number of modes that is linear in log(nodes). On the finest meshes,
    where fresh memory sets the time, the compact factor gives up a little of that accuracy.
    """
    decades = math.log10(max(nodes, 1))
    count = 14 + 6 * decades if accurate else min(4 + 2.66 * decades, 12 + 1.1 * decades)
    return 4 * math.ceil(count / 4)


def factor_bytes(nodes: int, couplings: int, accurate: bool = False) -> float:
    """Bytes a node for a factor on equal steps and one solve, at most."""
    gains = (8 if accurate else 4) * mode_count(nodes, accurate)
    return (gains + 32) * couplings**2 + 16 * couplings


def on_steps(nodes: int, size: int, couplings: Sequence[Coupling]) -> Links:
    """A Toeplitz kernel has a `plan` and `modes`. Any other can only be applied. In the factor,
    its mean row sum stands in for it."""
    toeplitz = [coupling for coupling in couplings if hasattr(coupling[2], "plan")]
    others = [coupling for coupling in couplings if not hasattr(coupling[2], "plan")]

    def modes(accurate: bool) -> list[tuple[float, Array, Array]]:
        needed = factor_bytes(nodes, len(toeplitz), accurate) * nodes
        require_memory(needed, "the factorisation", "use fewer nodes")
        return [coupling[2].modes(mode_count(nodes, accurate)) for coupling in toeplitz]

    links = StepLinks(nodes, size, [(r, c, k.plan, t, f) for r, c, k, t, f in toeplitz], modes)
    if not others:
        return links
    return OutsideLinks(nodes, size, partial(_Applied, links, others))


def on_cells(
    weights: Array,
    points: int,
    size: int,
    couplings: Sequence[Coupling],
    definitions: Sequence[tuple[int, int]] = (),
) -> Links:
    """`definitions` are (equation, variable) for the equations that give a variable, the innermost
    last, and for the links. They change the factorisation's price, and not its result."""
    cores = [(row, col, k.core, flipped, factor) for row, col, k, flipped, factor in couplings]
    return CellLinks(weights, points, size, cores, definitions)


class _Applied:
    def __init__(
        self,
        links: Links,
        couplings: Sequence[Coupling],
        entries: Sequence[Entry],
        spikes: Sequence[Spike],
    ) -> None:
        self._links, self._entries, self._spikes = links, entries, spikes
        self._matrix, self._couplings = links.matrix(entries, spikes), couplings

    def multiply(self, x: Array, out: Array | None = None, add: bool = False) -> Array:
        out = self._matrix.multiply(x, out, add)
        for row, col, kernel, transposed, factor in self._couplings:
            for to, source, back in ((row, col, transposed), (col, row, not transposed)):
                add_scaled(out[to], factor, kernel.apply(x[source], transposed=back), out[to])
        return out

    def factor(self, scale: Array, accurate: bool = False) -> Factor:
        ones = np.ones(self._links.nodes)
        sums = [
            (row, col, f * float(k.apply(ones).mean())) for row, col, k, _, f in self._couplings
        ]
        return self._links.matrix([*self._entries, *sums], self._spikes).factor(scale, accurate)
