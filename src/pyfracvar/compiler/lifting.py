"""Turning operators into variables that fractional integrals link.

A function x whose highest derivative has order α, with m = ⌈α⌉, becomes a chain of variables
x, ẋ, …, x^(m−1), v, where v is the Caputo derivative. Each is linked to the next by

    output = (its value at the terminal) + I^γ source,    0 < γ ≤ 1.

Every other operator is one more such link, so what remains is local in time.

If the order α is taken from both sides, as in a Riesz derivative, the chain ends in x^(m) instead,
and both derivatives are integrals of that. As separate unknowns they would cancel each other on a
sawtooth, which every mesh holds, and the solution would use it to slip off its end values.
"""

import math
from collections.abc import Container

import numpy as np
import sympy
from sympy.core.function import AppliedUndef

from pyfracvar._caches import cached_property
from pyfracvar._core.machine import check_deadline
from pyfracvar.compiler.domains import singular_delays, with_idle_operands
from pyfracvar.compiler.form import Signal
from pyfracvar.compiler.jumps import check_differentiable
from pyfracvar.compiler.laws import PLACE, DelayLaw, VaryingLaw
from pyfracvar.compiler.linking import Step
from pyfracvar.compiler.phases import Phases
from pyfracvar.compiler.singular_starts import named_starts, signed_order
from pyfracvar.compiler.stepping import Stepper
from pyfracvar.errors import ProblemError
from pyfracvar.model.arithmetic import power, times, total
from pyfracvar.model.frame import Frame
from pyfracvar.model.memory import LAPLACE, MemoryOperator
from pyfracvar.model.orders import (
    Highest,
    derivatives_in,
    fractional_symbol,
    is_varying,
    nominal_order,
    order_range,
)
from pyfracvar.model.problem import Problem
from pyfracvar.model.products import Product, Row
from pyfracvar.model.recalled import has_memory, recalled
from pyfracvar.model.symbols import (
    At,
    Caputo,
    FractionalOperator,
    Operator,
    final_time,
    is_quantity,
    unknowns,
)

_JUST_BEFORE = 2.0**-52


class Lifter(Stepper):
    """Collects variables, links and equations while expressions are lifted."""

    def __init__(self, problem: Problem, frame: Frame, phases: Phases | None = None) -> None:
        super().__init__(problem, frame, phases)
        self.quantities: dict[sympy.Expr, sympy.Expr] = {}
        self.highest: dict[sympy.Expr, sympy.Symbol] = {}
        self.zero_unless_named: list[tuple[sympy.Expr, FractionalOperator]] = []
        self._lifted: dict[sympy.Basic, sympy.Basic] = {}
        self._governed = set(unknowns(sympy.Tuple(*problem.dynamics)))
        self._orders = problem.chain_orders
        self._starts = {
            function: {
                j: self.scalar(f"an initial value of {function.name}") for j in sorted(named)
            }
            for function, named in named_starts(problem).items()
        }
        for function, highest in self._orders.items():
            self._chain(function, highest)
        self.chain_links = len(self.links)  # these come first
        self._add_jumps()
        self.prices = [self._hold(function) for function in problem.held]
        for function in self._orders:
            if isinstance(function, Operator):
                self.definitions[self.quantities[function]] = self._lift_quantity(function)

    def _chain(self, function: sympy.Expr, highest: Highest) -> None:
        order, sign, count, memory = highest.order, highest.sign, highest.count, highest.symbol
        if highest.value.is_integer() or highest.both_sides:
            order, sign, memory = sympy.Integer(count), -1 if self.frame.mirrored else 1, None
        value = self._value(order)
        label = function.name if isinstance(function, AppliedUndef) else str(function)
        current = self.quantities[function] = self.variable(label)
        for k in range(count):
            last = k == count - 1
            name = f"the derivative of order {value if last else k + 1:.15g} of {label}"
            own = (order - k, sign, memory) if last else (sympy.S.One, sign, None)
            step = Step(self.variable(name), *own)
            words = f"{self.variables[current]} at {'a' if sign > 0 else 'b'}"
            start = sympy.S.Zero if function in self._starts else self.scalar(words)
            self._steps[current] = step
            transform = None if step.memory is None else 1 / step.memory
            self._link(current, step.symbol, step.order, sign, start, transform)
            current = step.symbol
        # With two highest derivatives and no dynamics, neither is the control that gives a costate.
        governed = function in self._governed or (
            isinstance(function, Operator)
            and any(left.has(function) for left in self.problem.dynamics)
        )
        if count and (governed or not highest.both_sides):
            self.highest[function] = current
        for k in range(1, math.floor(highest.value) + 1) if function not in self._starts else ():
            self.lift(_derivative_of(function, self.problem.time, k))

    def lift(self, expression: sympy.Expr) -> sympy.Expr:
        """A user's expression in variables, scalars, signals and constants."""
        if expression.is_Number:
            return expression
        if isinstance(expression, At) and not expression.is_delay:
            return self._lift_point(expression)
        if is_quantity(expression):
            check_deadline()
            if expression not in self.quantities:
                self.quantities[expression] = self._lift_quantity(expression)
            if expression in self._starts:
                return self.quantities[expression] + self._powers(expression, sympy.S.Zero)
            return self.quantities[expression]
        if not expression.args:
            return self.symbols.get(expression, expression)
        if (lifted := self._lifted.get(expression)) is None:
            lifted = self._lifted[expression] = self._lift_formula(expression)
        return lifted

    def _powers(self, function: sympy.Expr, order: sympy.Expr) -> sympy.Expr:
        """The derivative of that order, or integral, of the powers that a function starts with."""
        top, terms = self._orders[function], []
        for j, start in self._starts[function].items():
            lack = order - top.order
            if (exponent := -j - round(self.problem.value(lack), 12)) <= 0 and not exponent % 1:
                self.frozen |= lack.free_symbols
                terms.append(start if exponent == 0 else sympy.S.Zero)
            else:
                signal = Signal("power", self.is_forward(top.sign), self._value(lack), -j, lack)
                terms.append(start * self.length ** (-j - self.lift(lack)) * self.signal(signal))
        return sympy.Add(*terms)

    def singular_parts(self) -> dict[sympy.Expr, sympy.Expr]:
        """What such functions have beside their variables."""
        return {function: self._powers(function, sympy.S.Zero) for function in self._starts}

    def _lift_point(self, point: At) -> sympy.Expr:
        if self.phases is not None:
            moment = self.phase_end(self.phases.numbers[point.time])
            return self.at_share(self.lift(point.quantity), moment.share, moment.time, point)
        formula = self.problem.share(point.time)
        share = min(max(round(self.problem.value(formula), 13), 0.0), 1.0)
        self.frozen |= formula.free_symbols
        if (self.frame.logarithmic or self.clock is not None) and 0 < share < 1:
            if self.problem.free_time:
                raise ProblemError(
                    f"with Hadamard operators, {point} moves with a free final time; fix that"
                )
            self.frozen |= self.origins[self.length].free_symbols
            places = self.frame.places(np.array(self.problem.value(point.time)))
            share = float(places[self.frame.mirrored])
        elif 0 < share < 1:
            share = self.problem.value(formula)
        return self.at_share(self.lift(point.quantity), share, self.lift(point.time), point)

    def _lift_row(self, row: Row) -> sympy.Expr:
        """A variable of its own, so that the equations which read it stay sparse."""
        if (product := self._lifted.get(row.product)) is None:
            product = Product(row.product.matrix, map(self.lift, row.product.column))
            # An end value may yet be replaced by a number, which would not reach into a product.
            ends = (product.free_symbols & self.scalars.keys()) - {self.duration} - self.kept
            product = self._lifted[row.product] = sympy.S.NaN if ends else product
        if not isinstance(product, Product):
            return self.lift(row.doit())
        symbol = self.variable(f"row {row.index} of a product with a matrix")
        self.definitions[symbol] = Row(product, row.args[1])
        return symbol

    def _lift_formula(self, expression: sympy.Expr) -> sympy.Expr:
        if isinstance(expression, Row):
            return self._lift_row(expression)
        if isinstance(expression, sympy.DiracDelta):  # one that acts is a jump by now, or refused
            return sympy.S.Zero
        if (switched := self._switched(expression)) is not None:
            return switched
        expression = with_idle_operands(self.problem, expression)
        parts = [self.lift(part) for part in expression.args]
        if expression.is_Add:
            return total(parts)
        if expression.is_Mul and len(parts) == 2:
            return times(*parts)
        if expression.is_Function and len(parts) == 1 and parts[0] in self.variables:
            return expression.func(*parts, evaluate=False)  # as it was not, on the function
        if expression.is_Pow and expression.exp.is_Integer:
            return power(*parts)
        if expression.is_Pow:
            distance = self._as_distance(expression.base)
            parts[0] = parts[0] if distance is None else distance
        return expression.func(*parts)

    def _as_distance(self, base: sympy.Expr) -> sympy.Expr | None:
        """A base such as b − t or log(t/a) through the distance from its end, which is exact
        on cells too small for t to tell apart."""
        problem, time = self.problem, self.problem.time
        if (
            self.clock is not None
            or self.is_warped
            or not base.has(time)
            or base.has(AppliedUndef, *problem.free_parameters)
        ):
            return None
        slope = base.diff(time) * (time if self.frame.logarithmic else 1)
        if slope.has(time):
            return None
        size, (a, b) = abs(problem.value(slope)) * self.frame.length, problem.interval
        b = final_time if problem.free_time else b
        base = base.xreplace(dict.fromkeys([final_time, *problem.end_symbols], b))
        for sign, end in ((1, a), (-1, b)):
            rest = sympy.expand(base.subs(time, end))
            if not rest.has(final_time) and abs(problem.value(rest)) <= 1e-14 * size:
                self.frozen |= rest.free_symbols
                return sign * self.lift(slope) * self._distance(sign)
        return None

    def _memory(self, quantity: sympy.Expr) -> sympy.Expr:
        """What the past adds to it."""
        if not has_memory(self.problem, quantity):
            return sympy.S.Zero
        found = recalled(self.problem, quantity, distance := sympy.Dummy())
        found.args[0].value((0,), 0.0, *map(self.problem.values.get, found.args[3:]))  # or refuses
        return found.xreplace(self.symbols | {distance: self._distance(1)})

    def _lift_quantity(self, quantity: sympy.Expr) -> sympy.Expr:
        own = self._from_start(quantity)
        return own + self._memory(quantity) if self.problem.remembers else own

    def _from_start(self, quantity: sympy.Expr) -> sympy.Expr:
        if isinstance(quantity, sympy.Derivative):
            if set(quantity.variables) != {self.problem.time}:
                raise ProblemError(f"{quantity} is not a derivative by time; call .doit() on it")
            check_differentiable(self.problem, quantity, quantity.derivative_count)
            lifted = self.lift(quantity.expr)
            for _ in range(quantity.derivative_count):
                lifted = self._differentiate(lifted, quantity) / self.stretch
            return lifted
        if isinstance(quantity, At):
            return self._lift_delay(quantity)
        if isinstance(quantity, MemoryOperator):
            operand, order = self.lift(quantity.function), nominal_order(self.problem, quantity)
            return self._fraction(operand, order, quantity.sign, quantity, quantity.symbol)
        if is_varying(self.problem, quantity):
            return self._lift_varying(quantity)
        value, sign = self._value(quantity.order), quantity.sign
        if value.is_integer() and quantity.is_plain:
            check_differentiable(self.problem, quantity, int(value))
            plain = _derivative_of(quantity.function, self.problem.time, int(value))
            return sign ** int(value) * self.lift(plain)
        function = quantity.function
        if (
            function in self._starts
            and sign == self._orders[function].sign
            and not isinstance(quantity, Caputo)
        ):
            regular = self._operator(quantity, self.quantities[function])
            return regular + self._powers(function, signed_order(quantity))
        return self._operator(quantity, self.lift(function))

    def _operator(self, quantity: FractionalOperator, operand: sympy.Expr) -> sympy.Expr:
        value, sign, rate = self._value(quantity.order), quantity.sign, quantity.tempering
        whole = math.ceil(value) - 1
        if quantity.is_integral:
            for order in (quantity.order - whole, *[sympy.S.One] * whole):
                operand = self._integral(operand, order, sign, _tempered(rate, -order))
            return operand
        return self._derivative(operand, quantity, value)

    def _derivative(
        self, operand: sympy.Expr, operator: FractionalOperator, value: float
    ) -> sympy.Expr:
        sign, chain, rate = operator.sign, [operand], self.lift(operator.tempering)
        check_differentiable(self.problem, operator, math.floor(value))
        for _ in range(math.floor(value)):
            slope = sign * self._differentiate(chain[-1], operator)
            chain.append(slope if rate == 0 else slope + rate * chain[-1])
        if value.is_integer():
            return chain[-1]
        order = operator.order - math.floor(value)
        symbol = fractional_symbol(self.problem, operator)
        result = self._fraction(chain[-1], order, sign, operator, symbol)
        result += self._after_jumps(chain[-1], order)
        if rate != 0:  # a constant's tempered derivative is not 0
            transform = _tempered(operator.tempering, order - 1)
            of_one = rate * self._integral_of_one(1 - order, sign, transform)
            result += self.at_end(chain[-1], sign, operator) * of_one
        if not (isinstance(operator, Caputo) or self.problem.remembers):
            is_highest = any(
                taken.value == top.value and not top.caputo
                for function, taken in derivatives_in(self.problem, operator)
                for top in [self._orders[function]]
            )
            fading = sympy.S.One if rate == 0 else sympy.exp(-rate * self._distance(sign))
            for k, derivative in enumerate(chain):
                power = self.signal(
                    Signal("power", self.is_forward(sign), value, k, operator.order)
                )
                start = self.at_end(derivative, sign, operator)
                if is_highest:
                    self.zero_unless_named.append((start, operator))
                result += start * fading * self.length ** (k - self.lift(operator.order)) * power
        return result

    def _lift_varying(self, operator: FractionalOperator) -> sympy.Expr:
        """An integral whose order varies, of an operator of a constant order."""
        problem, sign = self.problem, operator.sign
        if not self.is_forward(sign):
            raise ProblemError(f"{operator} cannot stand beside left operators; use one side")
        top = nominal_order(problem, operator)
        if operator.is_integral:
            whole = math.ceil(order_range(problem, operator.order)[1]) - 1
            order = operator.order - whole
            inner = operator.function
            if whole:
                inner = operator.func(inner, whole, operator.side)
        else:
            order, inner = top - operator.order, Caputo(operator.function, top, operator.side)
        # The operator's memory is all in its own term, and not in that of what stands for it.
        memory = sympy.S.Zero if inner is operator.function else self._memory(inner)
        if (source := self.lift(inner) - memory) == 0:
            return source
        a, b = problem.interval[:: -1 if self.frame.mirrored else 1]
        orders = order.xreplace({problem.time: a + (b - a) * PLACE})
        law = self._law(VaryingLaw, orders)
        return self.length ** self.lift(order) * self._through(law, source, sign, str(operator))

    @cached_property
    def _singular_delays(self) -> Container[At]:
        return singular_delays(self.problem)

    def _lift_delay(self, delay: At) -> sympy.Expr:
        problem, lag = self.problem, self.problem.lag(delay)
        if problem.has_no_lag(delay):
            self.frozen |= lag.free_symbols
            return self.lift(delay.quantity)
        # A history may have no value at the start itself, so it is read just before that.
        history = problem.before(delay.quantity).xreplace(self.symbols)
        last = self.a - _JUST_BEFORE * (sympy.Abs(self.a, evaluate=False) + self.length)
        read = sympy.Min(self.lift(problem.time - lag), last, evaluate=False)
        past = history.xreplace({self.time: read})
        if problem.value(lag) >= self.frame.length:
            return past
        law = self._law(DelayLaw, lag / self.origins[self.length])
        # Each cell is solved from the values in the one before. Until the lag has passed, the
        # shifted variable rests at its offset, so that must suit the formulas.
        is_singular = delay in self._singular_delays
        rest = (
            history.xreplace({self.time: self.a - self.lift(lag) / 2})
            if is_singular
            else sympy.S.Zero
        )
        shifted = self._through(law, self.lift(delay.quantity) - rest, 1, str(delay), rest)
        if past == rest:
            return shifted
        return shifted + (past - rest) * self.signal(Signal("before", law=law))


def _derivative_of(expression: sympy.Expr, time: sympy.Symbol, count: int) -> sympy.Expr:
    if isinstance(expression, AppliedUndef):  # the same, without SymPy's search for a simpler form
        return sympy.Expr.__new__(sympy.Derivative, expression, sympy.Tuple(time, count))
    return expression.diff(time, count)


def _tempered(rate: sympy.Expr, power: sympy.Expr) -> sympy.Expr | None:
    return None if rate == 0 else (LAPLACE + rate) ** power
