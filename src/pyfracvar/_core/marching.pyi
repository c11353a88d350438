from collections.abc import Callable, Sequence
from typing import Any, Literal

from pyfracvar._arrays import Array
from pyfracvar._core.cells import CellKernel
from pyfracvar._core.formulas import Tape

KERNEL_ERROR: float

class TooLarge(MemoryError): ...

class Equations:
    def __init__(
        self,
        values: Tape,
        slopes: Tape,
        places: Sequence[tuple[int, int]],
        unknowns: Sequence[int],
        defined: Sequence[int],
        pivots: Sequence[tuple[int, int]],
        links: Sequence[tuple[int, int, int, float]],
        products: Sequence[tuple[Sequence[int], int, Array]],
        poles: Sequence[tuple[int, float, float]],
        unknown_sizes: Array,
        residual_sizes: Array,
        most_numbers: float,
        /,
    ) -> None: ...

def march(
    equations: Equations,
    kernels: Sequence[CellKernel],
    variables: Array,
    data: list[Any],
    roots: Array,
    tolerance: float,
    persistent: bool,
    follow: bool,
    progress: Callable[[float], None],
    strided: bool = True,
) -> tuple[int, bool, int]: ...

class Trajectory:
    @property
    def widths(self) -> Array: ...
    @property
    def values(self) -> Array: ...
    @property
    def refused_width(self) -> float: ...
    @property
    def iterations(self) -> int: ...

def march_adaptively(
    equations: Equations,
    trajectory: Trajectory,
    kernels: Sequence[dict[str, Any]],
    nodes: Array,
    weights: Array,
    to_nodes: Array,
    segments: Array,
    kinks: Sequence[bool],
    data: Tape,
    switches: Tape,
    constants: Array,
    start: Array,
    watched: Sequence[tuple[int, float, float]],
    tolerance: float,
    narrowest: float,
    most_cells: int,
    progress: Callable[[float], None],
) -> Literal["complete", "blow-up", "not finite", "too long"]: ...

class ShootingPlan:
    def __init__(
        self,
        size: int,
        points: int,
        equations: Sequence[int],
        unknowns: Sequence[int],
        places: Sequence[tuple[int, int, bool]],
        pivots: Sequence[tuple[int, int]],
        invertible: Sequence[int],
        most_numbers: float,
        /,
    ) -> None: ...
    @property
    def length(self) -> int: ...

class Shooting:
    def __init__(
        self,
        plan: ShootingPlan,
        roots: Array,
        nodes: int,
        entries: Sequence[tuple[int, int, float | Array]],
        couplings: Sequence[tuple[int, int, CellKernel, float]],
        spikes: Sequence[tuple[int, int, int, float]],
        tiled: bool = True,
    ) -> None: ...
    @property
    def singular(self) -> bool: ...
    @property
    def tiled(self) -> bool: ...
    def run(
        self,
        rhs: Array | None,
        controls: Array,
        excess: Array,
        whole: Array | None = None,
        adds: bool = False,
    ) -> None: ...
    def response(self, controls: Array) -> Array: ...
