"""The jumps and the phases that a vector on a mesh holds."""

from itertools import compress
from typing import Any

import numpy as np
import sympy

from pyfracvar._arrays import Array, distinct
from pyfracvar.compiler.laws import TallyLaw
from pyfracvar.discrete.transcription import Transcription


def jump_sums(transcription: Transcription, z: Array) -> dict[sympy.Expr, tuple[Array, Array]]:
    """For each quantity that has any: the start and their times, and their sums from there."""
    found = {}
    for quantity in transcription.form.jumps:
        stairs, starts, given = at_jumps(transcription, quantity, z)
        given |= tallies(transcription, z, starts)
        found[quantity] = starts, transcription.evaluate(stairs, z, given) + 0 * starts
    return found


def at_jumps(
    transcription: Transcription, quantity: sympy.Expr, z: Array
) -> tuple[sympy.Expr, Array, dict[Any, Any]]:
    """The formula of their sum; the start and their times; and its signals there."""
    form = transcription.form
    stairs = form.link_of[transcription.rows[form.quantities[quantity]]].stairs
    signals = {s: form.signals[s] for s in stairs.free_symbols & form.signals.keys()}
    if form.phasing is None:
        starts = distinct([form.frame.a], form.jumps[quantity])
        return stairs, starts, dict.fromkeys(signals, starts)
    numbers = distinct([0], [signal.degree for signal in signals.values()]).astype(int)
    given = {symbol: 1.0 * (numbers >= signal.degree) for symbol, signal in signals.items()}
    return stairs, transcription.phase_ends(z)[numbers], given


def tallies(transcription: Transcription, z: Array, times: Array) -> dict[sympy.Symbol, Array]:
    """The sums of the jumps that read states, at those times. They are linear in z."""
    found = {}
    for link in transcription.form.links:
        if isinstance(link.law, TallyLaw):
            sums = transcription.mesh.kernel(link.kernel).sums(transcription.row(z, link.source))
            passed = link.law.times.searchsorted(times, "right")
            found[transcription.form.variables[link.output]] = np.append(0.0, sums)[passed]
    return found


def order_phases(transcription: Transcription, z: Array) -> None:
    """For a start. Free times that are out of order take their places between the others."""
    if (phasing := transcription.form.phasing) is None:
        return
    ends = np.array([transcription.evaluate(time, z) for time in phasing.times])
    free = np.array([time in transcription.rows for time in phasing.times[:-1]] + [False])
    ends[free], places = np.sort(ends[free]), np.array(phasing.places)
    if (np.diff(ends) < 0).any():
        ends[free] = np.interp(places[free], places[~free], ends[~free])
    for time, end in compress(zip(phasing.times, ends, strict=True), free):
        transcription.program.row(z, transcription.rows[time])[:] = end
    for scalar, length in phasing.lengths.items():
        transcription.program.row(z, transcription.rows[scalar])[:] = max(
            transcription.evaluate(length, z), 0.0
        )
