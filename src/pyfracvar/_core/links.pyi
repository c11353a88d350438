from collections.abc import Callable, Sequence
from typing import Any

from pyfracvar._arrays import Array
from pyfracvar._core.cells import CellKernel
from pyfracvar._core.history import Plan

_Entries = Sequence[tuple[int, int, Any]]
_Spikes = Sequence[tuple[int, int, int, float]]

class Factor:
    @property
    def inertia(self) -> tuple[int, int, int]: ...
    def solve(
        self, rhs: Array, out: Array | None = None, relative: float = 0.0, absolute: float = 0.0
    ) -> Array: ...

class Matrix:
    def multiply(self, x: Array, out: Array | None = None, add: bool = False) -> Array: ...
    def factor(self, scale: Array, accurate: bool = False) -> Factor: ...

class Links:
    nodes: int
    def matrix(self, entries: _Entries, spikes: _Spikes, /) -> Matrix: ...

class StepLinks(Links):
    def __init__(
        self,
        nodes: int,
        size: int,
        couplings: Sequence[tuple[int, int, Plan, bool, float]],
        modes: Callable[[bool], Sequence[tuple[float, Array, Array]]],
        /,
    ) -> None: ...
    def dense(self, entries: _Entries, spikes: _Spikes, /) -> Array: ...

class CellLinks(Links):
    def __init__(
        self,
        weights: Array,
        points: int,
        size: int,
        couplings: Sequence[tuple[int, int, CellKernel, bool, float]],
        definitions: Sequence[tuple[int, int]],
        /,
    ) -> None: ...

class OutsideLinks(Links):
    def __init__(
        self, nodes: int, size: int, matrix: Callable[[_Entries, _Spikes], Any], /
    ) -> None: ...
