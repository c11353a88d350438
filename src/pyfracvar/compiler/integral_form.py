"""Turning each part of a statement into the costs, equations, conditions and bounds of a form."""

from dataclasses import replace

import sympy

from pyfracvar.compiler.form import (
    Equation,
    IntegralForm,
    Link,
    PointValue,
    Source,
    Words,
)
from pyfracvar.compiler.jumps import check_impulses, discontinuity
from pyfracvar.compiler.kinks import smooth_excesses
from pyfracvar.compiler.laws import HoldLaw
from pyfracvar.compiler.limiting import AT_MOST_ZERO, Limiter, slope_and_rest
from pyfracvar.compiler.long_sums import with_products
from pyfracvar.compiler.phases import phases_of
from pyfracvar.errors import ProblemError
from pyfracvar.model.arithmetic import difference, replaced, times, total
from pyfracvar.model.counts import check_closed, check_room_for_end_value
from pyfracvar.model.orders import initial_values
from pyfracvar.model.problem import Problem
from pyfracvar.model.products import LONG_SUM
from pyfracvar.model.statement import Range


class _Assembly(Limiter):
    def add_dynamics(self) -> None:
        lift = self.lifter.lift
        dynamics = self.problem.dynamics
        rates = list(dynamics.values())
        rates = with_products(rates) if len(rates) >= LONG_SUM else rates
        for (left, right), rate in zip(dynamics.items(), rates, strict=True):
            source = Source(Words("the equation {} = {}", (left, right)), "dynamics", left)
            self.equations.append(Equation(difference(lift(rate), lift(left)), source))

    def add_point_constraints(self, waiting: list[Equation]) -> None:
        lift = self.lifter.lift
        for relation in self.problem.point_constraints:
            source = Source(Words("the constraint {}", (relation,)), "constraints", relation)
            if isinstance(relation, sympy.Eq):
                waiting.append(Equation(lift(relation.lhs - relation.rhs), source))
            else:
                for excess in smooth_excesses(self.problem, relation.lts - relation.gts):
                    self.conditions.append(self.in_range(lift(excess), AT_MOST_ZERO, source))

    def end_range(self, keyword: str, key: sympy.Expr, limits: Range, sign: int) -> list[Equation]:
        label, lifter = Words(f"the range of the {keyword} value of {{}}", (key,)), self.lifter
        values = [key]
        if limits.count(None) == 1:
            side, limit = (1, limits[1]) if limits[0] is None else (-1, limits[0])
            if len(found := smooth_excesses(self.problem, side * (key - limit))) > 1:
                values = [side * branch + limit for branch in found]
        lower, *values, upper = (
            None if part is None else lifter.at_end(lifter.lift(part), sign, label)
            for part in (limits[0], *values, limits[1])
        )
        source = Source(label, keyword, key)
        return [self.in_range(value, (lower, upper), source) for value in values]

    def add_end_conditions(self) -> None:
        lifter, waiting = self.lifter, []
        tables = {"initial": initial_values(self.problem), "final": self.problem.final}
        for (keyword, table), sign in zip(tables.items(), (1, -1), strict=True):
            for key, value in table.items():
                if isinstance(value, tuple):
                    waiting += self.end_range(keyword, key, value, sign)
                    continue
                label = Words(f"the {keyword} condition {{}} = {{}}", (key, value))
                if value.is_Number:
                    gap = difference(lifter.at_end(lifter.lift(key), sign, label), value)
                else:
                    gap = lifter.at_end(lifter.lift(key) - lifter.lift(value), sign, label)
                waiting.append(Equation(gap, Source(label, keyword, key)))
        self.add_point_constraints(waiting)
        named = sympy.Tuple(*(condition.expression for condition in waiting))
        unnamed = lifter.scalars.keys() - named.free_symbols - {lifter.duration} - lifter.kept
        for start, operator in lifter.zero_unless_named:
            if held := start.free_symbols & unnamed:
                check_room_for_end_value(self.problem, operator)
                label = Words("the end value that keeps {} finite", (operator,))
                zeros = dict.fromkeys(held, sympy.S.Zero)
                gap = held.pop() if len(held) == 1 and start.xreplace(zeros) == 0 else start
                waiting.append(Equation(gap, Source(label)))
        # A condition that is linear in its only scalar fixes it, which may simplify the others.
        while len(left := [c for c in waiting if not self.pin(c)]) < len(waiting):
            waiting = left
        self.conditions += waiting

    def pin(self, condition: Equation) -> bool:
        gap = replaced(condition.expression, self.pinned)
        if not (held := gap.free_symbols & self.lifter.scalars.keys()):
            if (number := self.frozen_number(gap)) is None or abs(number) > 1e-12:
                raise ProblemError(
                    f"{condition.source.label} cannot hold: its left side is already fixed, by "
                    "another condition or as an integral at its own terminal, which is 0; drop "
                    "it. Only I^(1−α)x may start from another value, if the highest derivative of "
                    "x is Riemann–Liouville's of the order α"
                )
            return True
        held -= self.lifter.kept
        if len(held) != 1 or (symbol := held.pop()) == self.lifter.duration:
            return False
        factor, rest = slope_and_rest(gap, symbol)
        if not (slope := self.frozen_number(factor)):
            return False
        self.pinned[symbol] = -rest if factor is sympy.S.One else -rest / factor
        self.pinned_by[symbol] = condition.source._replace(factor=1 / slope)
        return True

    def cost_terms(self) -> list[Equation]:
        lifter, problem = self.lifter, self.problem
        sense = {"minimize": 1, "maximize": -1}.get(problem.goal, 0)
        terms = [
            Equation(
                times(self.without_kinks(term, sense), lifter.dt),
                Source(Words("the Lagrangian's term {}", (term,))),
            )
            for term in sympy.Add.make_args(problem.lagrangian)
        ]
        terms += [Equation(price, Source("a held control")) for price in lifter.prices]
        label = Words("the terminal cost {}", (problem.terminal_cost,))
        terminal = lifter.at_end(lifter.lift(problem.terminal_cost), -1, label)
        return [*terms, Equation(terminal, Source(label))]

    def add_integrals(self) -> None:
        lifter = self.lifter
        for integrand, value in self.problem.integrals.items():
            sense = (value[0] is None) - (value[1] is None) if isinstance(value, tuple) else 0
            lifted = self.without_kinks(integrand, sense) * lifter.dt
            if isinstance(value, tuple):
                source = Source(Words("the range of ∫ {} dt", (integrand,)), "integrals", integrand)
                lower, upper = (None if limit is None else lifter.lift(limit) for limit in value)
                self.conditions.append(self.in_range(lifted, (lower, upper), source))
                continue
            label = Words("the integral constraint ∫ {} dt = {}", (integrand, value))
            gap = lifted - lifter.lift(value)
            self.conditions.append(Equation(gap, Source(label, "integrals", integrand)))

    def add_links(self, stairs: dict[sympy.Symbol, sympy.Expr]) -> None:
        """The equations of definitions and, last, of links; the conditions of point values."""
        lifter = self.lifter
        slacks = {symbol for symbol, bound in self.bounds if bound.soft}
        for symbol, expression in lifter.definitions.items():
            source = Source(lifter.variables[symbol], "slack" if symbol in slacks else "")
            self.equations.append(Equation(difference(expression, symbol), source))
        for link in lifter.links:
            source = Source(f"the integral that gives {lifter.variables[link.output]}")
            offset = link.offset.xreplace(self.pinned)
            offset += stairs.get(link.output, 0)
            self.equations.append(Equation(difference(link.output, offset), source))
        for scalar, size in lifter.sizes.items():
            source = Source(lifter.scalars[scalar], "jumps", scalar)
            self.conditions.append(Equation(difference(size, scalar), source))
        for scalar, (link, reach) in lifter.point_values.items():
            gap = total([link.offset, lifter.end_kernel(link, reach) * link.source, -scalar])
            source = self.pinned_by.get(scalar, Source(lifter.scalars[scalar]))
            self.conditions.append(Equation(gap, source))

    def form(self) -> IntegralForm:
        cost = self.cost_terms()
        self.add_dynamics()
        self.add_inequalities()
        self.add_integrals()
        self.add_end_conditions()
        self.check_inequalities_at_ends()
        self.add_inequalities_at_jumps()
        phasing, lifter, pinned = self.ordered_phases(), self.lifter, self.pinned
        stairs = {variable: lifter.stairs(variable) for variable in lifter.jumps}
        self.add_links(stairs)
        self.add_scalar_bounds()
        if lifter.is_warped:
            pinned[lifter.time] = lifter.warped_time()

        def settled(equations: list[Equation]) -> tuple[Equation, ...]:
            return tuple(Equation(replaced(e.expression, pinned), e.source) for e in equations)

        scalars = [symbol for symbol in lifter.scalars if symbol not in pinned]
        size = len(lifter.variables) + len(self.equations)
        rows = {symbol: k for k, symbol in enumerate(lifter.variables)}
        rows |= {symbol: size + k for k, symbol in enumerate(scalars)}
        first = size + len(scalars) + len(self.conditions) - len(lifter.point_values)
        numbers = {link: k for k, link in enumerate(lifter.links)} if lifter.point_values else {}
        points = [
            PointValue(numbers[link], reach, scalar.xreplace(pinned), row)
            for row, (scalar, (link, reach)) in enumerate(lifter.point_values.items(), start=first)
        ]
        far = {point.link: point for point in points if point.reach == 1}
        links = tuple(
            Link(
                rows[link.output],
                rows[link.source],
                size - len(lifter.links) + k,
                link.order,
                lifter.is_forward(link.sign),
                link.gain,
                link.offset.xreplace(pinned),
                far[k].value if k in far else None,
                far[k].row if k in far else -1,
                k < lifter.chain_links,
                link.formula,
                link.law,
                stairs.get(link.output, sympy.S.Zero).xreplace(pinned),
            )
            for k, link in enumerate(lifter.links)
        )
        outputs = {link.output for link in lifter.links if not isinstance(link.law, HoldLaw)}
        singular_parts = lifter.singular_parts()  # it may add signals
        return IntegralForm(
            frame=lifter.frame,
            variables=tuple(lifter.variables),
            labels=tuple(lifter.variables.values()),
            equations=settled(self.equations),
            scalars=tuple(scalars),
            conditions=settled(self.conditions),
            cost_terms=settled(cost),
            links=links,
            bounds=tuple(
                replace(bound, row=rows[symbol], soft=bound.soft or symbol in outputs)
                for symbol, bound in self.bounds
                if symbol in rows
            ),
            signals={symbol: signal for signal, symbol in lifter.signals.items()},
            constants=lifter.constants,
            definitions={rows[s]: e.xreplace(pinned) for s, e in lifter.definitions.items()},
            quantities={q: lifted.xreplace(pinned) for q, lifted in lifter.quantities.items()},
            highest=lifter.highest,
            dt=lifter.dt,
            duration=rows.get(lifter.duration),
            singular_parts={f: p.xreplace(pinned) for f, p in singular_parts.items()},
            points=tuple(point for point in points if point.reach < 1),
            parameters={symbol: lifter.symbols[symbol] for symbol in self.problem.parameters},
            clock=lifter.clock,
            origins=lifter.origins,
            ends=(lifter.a, lifter.length),
            frozen=frozenset(lifter.frozen),
            signs=tuple(self.signs),
            jumps={
                q: [moment.value for moment, _ in lifter.jumps[lifter.lift(q)]]
                for q in dict.fromkeys(jump.quantity for jump in self.problem.sorted_jumps[1])
            },
            phasing=phasing,
        )


def integral_form(problem: Problem) -> IntegralForm:
    """The problem in integral form."""
    check_closed(problem)
    check_impulses(problem)
    moving = problem.unknown_constants
    words = discontinuity(problem, moving) if problem.has_cost or moving else None
    if (phases := phases_of(problem) if words else None) is None and words:
        raise ProblemError(words)
    return _Assembly(problem, phases).form()
