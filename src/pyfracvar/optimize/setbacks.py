"""What has gone wrong in one run of the interior-point method, and how much more of it may."""

from dataclasses import dataclass

# A step is short below this share of Newton's, or if it changes the violation by less than _STILL
# of it. So many in a row call for a restoration, unless the violation is below _HARMLESS.
_SHORT_STEP, _STILL, _SHORT_STEPS, _HARMLESS = 0.01, 1e-6, 4, 1e-5
_MOST_RESTORATIONS, _MOST_ESCAPES = 25, 5  # more would seldom succeed, and delay the next start


@dataclass
class Setbacks:
    """`restoration_steps` is the most that one restoration takes. An escape is from a saddle."""

    restoration_steps: int
    short_steps: int = 0
    restorations: int = 0
    escapes: int = 0

    def crawls(self, length: float, before: float, violation: float, projected: bool) -> bool:
        """Notes a step. Whether the steps have long been too short to reach the constraints."""
        stuck = length < _SHORT_STEP or abs(violation - before) < _STILL * before
        short = stuck and (violation > _HARMLESS or projected)
        self.short_steps = self.short_steps + 1 if short else 0
        return self.short_steps >= _SHORT_STEPS

    def may_restore(self) -> bool:
        self.restorations, self.short_steps = self.restorations + 1, 0
        return self.restorations <= _MOST_RESTORATIONS

    def may_escape(self) -> bool:
        self.escapes += 1
        return self.escapes <= _MOST_ESCAPES
