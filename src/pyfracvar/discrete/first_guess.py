"""Points to start from: straight lines, or the curves of the user's guess."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import sympy

from pyfracvar._arrays import Array
from pyfracvar._caches import formula_cache
from pyfracvar.discrete.events import order_phases
from pyfracvar.discrete.transcription import Transcription
from pyfracvar.model.products import Product, Row
from pyfracvar.operators.toeplitz import Toeplitz
from pyfracvar.optimize.scaling import estimate_scale
from pyfracvar.results.guess import guessed_values
from pyfracvar.results.solution import Solution

_SHORT = 1e-3  # pace of a phase against the mean, below which a guess shows no derivative


def plain_guess(transcription: Transcription, levels: Array, stretch: float = 1.0) -> Array:
    """Straight lines, with what is not given at `levels`, by row, if the formulas allow that. A
    free interval is `stretch` times as long as its guess."""
    z = _plain(transcription, levels, stretch)
    if not transcription.program.is_defined(z):  # a formula such as log x, which 0 does not suit
        units = estimate_scale(transcription.program, z).rows, np.ones(levels.size)
        others = (
            _plain(transcription, share * unit, stretch) for unit in units for share in (1, 0.5, -1)
        )
        z = next((other for other in others if transcription.program.is_defined(other)), z)
    return (
        _with_humps(transcription, z, stuck) if (stuck := _stuck_rows(transcription, z)).size else z
    )


def _stuck_rows(transcription: Transcription, z: Array) -> np.ndarray:
    """The constraints that have no slope here, as ∫x² = 1 has none at x = 0."""
    stuck = ~transcription.program.primal
    stuck[transcription.program.places[:, transcription.program.magnitudes(z)[3] > 0]] = False
    return np.flatnonzero(stuck)


def _with_humps(transcription: Transcription, z: Array, stuck: np.ndarray) -> Array:
    """Adds to functions a hump so high that a `stuck` constraint changes by what it misses."""
    program, tau = transcription.program, transcription.mesh.places()[0]
    hump = np.sin(np.pi * tau) * (1 + tau / 4)
    residual, sizes = program.evaluate(z, 0.0)[1], estimate_scale(program, z).rows
    misses, curves = program.norms(residual)[stuck], {}
    for row in (
        transcription.rows[transcription.form.quantities[function]]
        for function in transcription.problem.functions
    ):
        if not _may_feel(transcription, stuck, row):
            continue
        height, ratio = sizes[row], 0.0
        for _ in range(5 if misses.all() else 0):
            trial = _through(transcription, z, {row: transcription.row(z, row) + height * hump})
            ratio = (
                program.norms(program.evaluate(trial, 0.0)[1] - residual)[stuck] / misses
            ).max()
            if abs(ratio - 1) < 1e-12 or (ratio == 0 and height > sizes[row]):
                break
            height *= np.clip(np.nan_to_num(ratio, nan=np.inf) ** -0.5, 1e-6, 1e6)
        # A function that the constraints do not feel, or not enough, keeps its typical size.
        felt = misses.all() and 0.1 < ratio < 10
        curves[row] = transcription.row(z, row) + (height if felt else sizes[row]) * hump
    return _through(transcription, z, curves)


def _may_feel(transcription: Transcription, stuck: np.ndarray, row: int) -> bool:
    """Constraints on some controls alone feel no other function."""
    form, rows = transcription.form, transcription.rows
    if stuck.max() >= form.size:
        return True
    equations = (form.equations[k - len(form.variables)] for k in stuck)
    held = {rows[s] for equation in equations for s in _symbols(equation.expression) & rows.keys()}
    return row in held or not held <= set(transcription.model.controls) - form.link_of.keys()


def _plain(transcription: Transcription, levels: Array, stretch: float) -> Array:
    """Controls at `levels`, by row, and states whose constant derivative joins their ends."""
    form, program = transcription.form, transcription.program
    z = program.zeros()
    for symbol, free in transcription.problem.free_parameters.items():
        program.row(z, transcription.rows[form.parameters[symbol]])[:] = free.guess
    for function in transcription.problem.functions:
        row = transcription.rows[form.quantities[function]]
        level = levels[row]
        if function not in form.highest:
            program.row(z, row)[:] = level
            continue
        link = transcription.form.link_of[row]
        if link.offset in transcription.model.value_scalars:
            fixed = link.far is not None and not link.far.has(*form.scalars)
            program.row(z, transcription.rows[link.offset])[:] = (
                transcription.evaluate(link.far, z) if fixed else level
            )
    if form.duration is not None:
        program.row(z, form.duration)[:] = stretch * (form.frame.b - form.frame.a)
        for time in transcription.rows.keys() & (form.phasing.times if form.phasing else ()):
            values = program.row(z, transcription.rows[time])
            values += (stretch - 1) * (values - form.frame.a)
    for bound in form.bounds:
        values = program.row(z, bound.row)
        values[bound.sign * (values - bound.value) < 0] = bound.value
    complete(transcription, z)
    changed = False
    for function, highest in form.highest.items():
        row = transcription.rows[form.quantities[function]]
        top = transcription.row(z, transcription.rows[highest])
        link = transcription.form.link_of[row]
        if link.far is not None and not link.far.has(*form.scalars):
            z, changed = complete(transcription, z) if changed else z, False
            before = transcription.far_value(link, z)
            size = (transcription.evaluate(link.far, z) - before) / form.frame.length**link.order
            if abs(size * form.frame.length**link.order) > 1e-12 * abs(before):
                top += size
                reached = transcription.far_value(link, complete(transcription, z)) - before
                top += size * ((transcription.evaluate(link.far, z) - before) / reached - 1)
                complete(transcription, z)
        elif (level := levels[transcription.rows[highest]]) and link.offset == 0 and not top.any():
            top[:], changed = level, True
    return complete(transcription, z) if changed else z


@formula_cache(512)
def _symbols(formula: sympy.Expr) -> set[sympy.Symbol]:
    return set(formula.free_symbols)


def complete(transcription: Transcription, z: Array, keep: frozenset[int] = frozenset()) -> Array:
    """Fills in, but for the rows to `keep`, all that links and definitions determine."""
    form, done = transcription.form, set(keep)
    transcription.settle(z)
    order_phases(transcription, z)
    terms: dict[Product, Array] = {}

    def defined(formula: sympy.Expr) -> Any:
        if not isinstance(formula, Row):
            return transcription.evaluate(formula, z)
        if (product := formula.product) not in terms:
            rows = (
                np.broadcast_to(transcription.evaluate(term, z), transcription.mesh.nodes)
                for term in product.column
            )
            terms[product] = np.array(list(rows))
        return product.matrix[formula.index] @ terms[product]

    def fill(row: int) -> None:
        if row in done or row >= form.size:
            return
        done.add(row)
        if row in form.definitions:
            for symbol in _symbols(form.definitions[row]) & transcription.rows.keys():
                fill(transcription.rows[symbol])
            transcription.row(z, row)[:] = defined(form.definitions[row])
        elif (link := transcription.form.link_of.get(row)) is not None:
            fill(link.source)
            kernel = transcription.mesh.kernel(link.kernel)
            integral = kernel.apply(transcription.row(z, link.source), transposed=not link.forward)
            transcription.row(z, row)[:] = (
                transcription.evaluate(link.offset + link.stairs, z) + link.gain * integral
            )

    for link, reach, row in transcription.far_scalars():
        fill(link.source)
        transcription.program.row(z, row)[:] = transcription.far_value(link, z, reach)
    transcription.fill_sizes(z)
    for row in range(len(form.variables)):
        fill(row)
    return z


def _through(transcription: Transcription, plain: Array, curves: Mapping[int, Array]) -> Array:
    """The point whose functions, by row, follow the given curves, with derivatives to match."""
    z, form, known = plain.copy(), transcription.form, set(curves)
    for row, values in curves.items():
        transcription.row(z, row)[:] = values
    for link in form.links:
        if link.output not in known or not link.has_ends:
            continue
        values = transcription.row(z, link.output)[:: 1 if link.forward else -1]
        values = values - transcription.evaluate(link.stairs, z)
        start = 1.5 * values[0] - 0.5 * values[1]
        if link.offset in transcription.model.value_scalars:
            transcription.program.row(z, transcription.rows[link.offset])[:] = start
        row, gain = link.source, link.gain
        if form.is_stretched:  # the source is (dt/dτ)^order × the derivative
            (symbol,) = _symbols(form.definitions[row]) & set(form.variables)
            row = transcription.rows[symbol]
            gain = transcription.frame(z).length ** link.order
            if form.is_warped:
                gain = np.maximum(transcription.evaluate(form.dt, z), _SHORT * gain)
        if row not in known:
            nodes = transcription.mesh.nodes
            derivative = Toeplitz("gl", link.order, nodes, nodes**link.order).apply(values - start)
            derivative[0] = derivative[1]
            transcription.row(z, row)[:] = derivative[:: 1 if link.forward else -1] / gain
            known.add(row)
    return complete(transcription, z, frozenset(known))


def from_guess(transcription: Transcription, plain: Array, guess: Any) -> Array:
    z, form = plain.copy(), transcription.form
    if (
        isinstance(guess, Solution)
        and form.duration is not None
        and guess.final_time > form.frame.a
    ):
        transcription.program.row(z, form.duration)[:] = guess.final_time - form.frame.a
    for symbol, free in (
        transcription.problem.free_parameters.items() if isinstance(guess, Solution) else ()
    ):
        value = np.clip(guess.parameters.get(symbol.name, free.guess), *free.limits)
        transcription.program.row(z, transcription.rows[form.parameters[symbol]])[:] = value
    order_phases(transcription, z)
    frame = transcription.frame(z)
    variables = {q: lifted for q, lifted in form.quantities.items() if lifted in form.variables}
    found: dict[sympy.Expr, Array] = guessed_values(
        transcription.problem,
        guess,
        frame.times(*transcription.mesh.places()),
        (frame.a, frame.b),
        variables,
    )
    return _through(
        transcription, z, {transcription.rows[variables[q]]: values for q, values in found.items()}
    )
