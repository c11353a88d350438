"""A Newton matrix that is solved by shooting, or by a Riccati factor where that does better."""

from collections.abc import Callable, Sequence
from dataclasses import replace

from pyfracvar._arrays import Array
from pyfracvar.optimize.links import Entry, Factor, Matrix, Spike
from pyfracvar.optimize.reduced import MOST_GROWTH, ReducedFactor, Reduction
from pyfracvar.optimize.stand_in import StandIn


class ReducedMatrix:
    """The matrix that `whole` makes, except that the equations are never relaxed: a step always
    meets their linearisation, as it can."""

    def __init__(
        self,
        reduction: Reduction,
        whole: Callable[[Sequence[Entry], Sequence[Spike]], Matrix],
        entries: Sequence[Entry],
        spikes: Sequence[Spike],
    ) -> None:
        if not reduction.has_fallen_back:
            entries = [entry for entry in entries if entry[1] < reduction.variables]
        self._reduction, self._entries, self._spikes = reduction, entries, spikes
        self._whole = whole(entries, spikes)

    def multiply(self, x: Array, out: Array | None = None, add: bool = False) -> Array:
        return self._whole.multiply(x, out, add)

    def factor(self, scale: Array, accurate: bool = False) -> Factor:
        reduction = self._reduction
        if reduction.has_fallen_back:
            return self._whole.factor(scale, accurate)
        if accurate and reduction.may_fall_back:
            reduction.has_fallen_back, reduction.latest = True, None
            return self._whole.factor(scale, accurate)
        if stand_in := self._stand_in(scale, accurate):
            return stand_in
        parts = self._entries, self._spikes, scale
        if accurate or not (reduction.latest and reduction.latest.serves(*parts)):
            reduction.latest = None  # free it before the new one is made
            reduction.latest = ReducedFactor(replace(reduction), *parts, accurate)
        if reduction.may_fall_back and reduction.latest.growth > MOST_GROWTH:
            reduction.has_fallen_back, reduction.latest = True, None
            return self._whole.factor(scale, accurate)
        if stand_in := self._stand_in(scale, accurate, is_new=True):
            return stand_in
        assert reduction.latest is not None
        return reduction.latest.probed()

    def _stand_in(self, scale: Array, accurate: bool, is_new: bool = False) -> StandIn | None:
        """Where the latest shooting is unstable or slow. It `is_new` if it is of this matrix."""
        reduction = self._reduction
        latest, has = reduction.latest, reduction.stand_in_has
        is_needed = has == "saved" or bool(is_new and latest and latest.growth > MOST_GROWTH)
        is_wanted = has == "served" or bool(not has and latest and latest.is_slow)
        if not (reduction.stand_in and (is_needed or is_wanted)):
            return None
        found = StandIn(self._whole, self._whole.factor(scale, accurate), scale)
        if not found.contracts(reduction.nodes, patient=is_needed):
            reduction.stand_in_has = "failed"
            return None
        reduction.stand_in_has, reduction.latest = "saved" if is_needed else "served", None
        return found
