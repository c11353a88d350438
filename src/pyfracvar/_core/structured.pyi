from collections.abc import Sequence

from numpy.typing import ArrayLike

from pyfracvar._arrays import Array
from pyfracvar._core.history import Plan

class Factor:
    @property
    def inertia(self) -> tuple[int, int, int]: ...
    def solve_into(self, rhs: ArrayLike, out: Array) -> None: ...

class Matrix:
    def __init__(
        self,
        nodes: int,
        size: int,
        entries: Sequence[tuple[int, int, float | Array]],
        couplings: Sequence[tuple[int, int, Plan, bool, float]],
        spikes: Sequence[tuple[int, int, int, float]],
    ) -> None: ...
    def multiply_into(self, x: ArrayLike, out: Array, add: bool) -> None: ...
    def dense(self) -> Array: ...
    def factor(
        self,
        modes: Sequence[tuple[float, Array, Array]],
        scale: ArrayLike,
        compact: bool,
    ) -> Factor: ...
