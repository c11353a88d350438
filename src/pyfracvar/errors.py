"""The ways in which a call fails."""

from typing import Any


class ProblemError(ValueError):
    """The statement of a problem, or an argument, is wrong."""


class ConvergenceError(RuntimeError):
    """A solve did not get there. `solution` is the last iterate, if there was one."""

    def __init__(self, message: str, solution: Any = None) -> None:
        super().__init__(message)
        self.solution = solution


class InfeasibleError(ConvergenceError, ProblemError):
    """No trajectory near the last iterate meets all constraints."""


class UnboundedError(ConvergenceError, ProblemError):
    """The cost improves without limit, so the goal cannot be reached."""


class NotFiniteError(ConvergenceError, ProblemError):
    """A term of the problem is NaN or infinite where the solver has to evaluate it."""


class RoughDataError(ConvergenceError, ProblemError):
    """Measured data are too rough for a method that needs smooth ones."""


class IllPosedWarning(UserWarning):
    """The problem has no solution, although a mesh returns numbers for it."""


class AccuracyWarning(UserWarning):
    """The default method has the cost, or the start of a chaotic trajectory, but not all states to
    its tolerance; or a value that "midpoint" uses rings. `solution` is what is returned, for
    where warnings are raised."""

    def __init__(self, message: str, solution: Any = None) -> None:
        super().__init__(message)
        self.solution = solution


class JumpWarning(UserWarning):
    """A function jumps from its initial value, because its derivative has a bounded kernel."""


class FitWarning(UserWarning):
    """The data do not determine a parameter. `fit` is the result, for where warnings are raised."""

    def __init__(self, message: str, fit: Any = None) -> None:
        super().__init__(message)
        self.fit = fit


class SweepWarning(UserWarning):
    """Some points of a sweep failed. `sweep` is its result, for where warnings are raised."""

    def __init__(self, message: str, sweep: Any = None) -> None:
        super().__init__(message)
        self.sweep = sweep
