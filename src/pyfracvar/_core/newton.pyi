# newton/program.hpp, newton_system.hpp and point.hpp describe these. Each mu is scaled.
from collections.abc import Sequence
from typing import Any

from pyfracvar._arrays import Array
from pyfracvar._core.links import Links

class Scale:
    def __init__(self, rows: Array, cost: float, units: Array, /) -> None: ...

class NewtonSystem:
    singular: bool
    excess: int
    error: float
    finite: bool
    def precondition(self, rhs: Array, /) -> Array: ...
    def solve(
        self, rhs: Array, tolerance: float, any_inertia: bool = False, negligible: float = 0.0
    ) -> Array | None: ...

class Program:
    def __init__(
        self,
        density: Any,
        counts: tuple[int, int, int, int],
        weights: float | Array,
        bounds: Sequence[tuple[int, float, bool]],
        links: tuple[Links, Links | None, Links | None],
        held: Sequence[tuple[int, int]],
        link_rows: int,
        data: list[Any],
    ) -> None: ...
    def with_data(self, data: list[Any], /) -> Program: ...
    def with_springs(self, springs: Sequence[tuple[int, float, float]], /) -> Program: ...
    def products(self, x: Array, y: Array, /) -> Array: ...
    def cost(self, z: Array, /) -> float: ...
    def evaluate(self, z: Array, weight: float, /) -> tuple[float, Array]: ...
    def system(
        self,
        scale: Scale,
        z: Array,
        weight: float,
        curvatures: Array,
        shift: float,
        regularization: float,
        elastic: bool = False,
    ) -> NewtonSystem: ...

class Point:
    cost: float
    weight: float
    mu: float
    z: Array
    slacks: Array
    duals: Array
    gradient: Array
    sizes: Array
    finite: bool
    violation: float
    error: float
    merit: float
    largest: float
    def __init__(
        self,
        program: Program,
        scale: Scale,
        weight: float,
        mu: float,
        z: Array,
        slacks: Array,
        duals: Array,
    ) -> None: ...
    def at_mu(self, mu: float, scale: Scale, /) -> Point: ...
    def keeps_curvatures(self, other: Point, share: float, /) -> bool: ...
    def descent(self) -> Array: ...
    def forces(self) -> Array: ...
    def system(self, shift: float, regularization: float, /) -> NewtonSystem: ...
    def step(self, direction: Array, keep: float, /) -> Step: ...
    def newton(
        self,
        shift: float,
        regularization: float,
        accuracy: float,
        negligible: float,
        keep: float,
        centred_below: float,
        full_below: float,
        system: NewtonSystem | None,
        /,
    ) -> Step: ...

class Step:
    system: NewtonSystem
    found: bool
    direction: Array
    size: float
    longest: float
    trial: Point | None
    def slope(self) -> float: ...
    def distance(self, sizes: Array, /) -> float: ...
    def along(self, length: float, most_cut: float = ...) -> Point | None: ...
