"""SymPy expressions as NumPy functions, with the values that mpmath has."""

import math
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any

import mpmath
import numpy as np
import scipy
import sympy
from mpmath.libmp import to_float
from sympy.printing.numpy import SciPyPrinter

from pyfracvar._core.machine import check_deadline
from pyfracvar.errors import NotFiniteError, ProblemError

# SciPy has no value for these at some real arguments where they have one.
_WITH_GAPS = (
    *(sympy.FallingFactorial, sympy.RisingFactorial, sympy.binomial, sympy.polygamma),
    *(sympy.lowergamma, sympy.uppergamma, sympy.betainc, sympy.betainc_regularized),
    *(sympy.assoc_legendre, sympy.gegenbauer, sympy.jacobi),
)


def _polygamma(order: Any, z: Any) -> Any:
    """As SymPy defines it, after Espinosa and Moll. mpmath would drop the order's fraction."""
    if order >= 0 and order % 1 == 0:
        return mpmath.psi(order, z)
    factor = mpmath.euler + mpmath.digamma(-order)
    value = mpmath.zeta(order + 1, z, 1) + factor * mpmath.zeta(order + 1, z)
    return value / mpmath.gamma(-order)


def _polygammas(order: Any, z: Any) -> Any:
    """The same on arrays, with NaN where this does not hold. SciPy's takes only whole orders, and
    mpmath a millisecond a value. Hurwitz's ζ is by Euler–Maclaurin, its slope by a complex step."""
    from scipy.special import bernoulli, digamma, factorial, polygamma, rgamma

    if np.all(whole := (order >= 0) & (order % 1 == 0)):
        return polygamma(order, z)
    s, far = order + 1 + 1e-30j, z + 10.0
    zeta = sum((z + k) ** -s for k in range(10)) + far**-s * (far / (s - 1) + 0.5)
    term = s * far ** (-s - 1)
    for k in range(2, 22, 2):
        zeta = zeta + bernoulli(k)[k] / factorial(k) * term
        term = term * (s + k - 1) * (s + k) / far**2
    value = (1e30 * zeta.imag + (np.euler_gamma + digamma(-order)) * zeta.real) * rgamma(-order)
    value = np.where((z > 0) & (order > -3) & (order < 10), value, np.nan)
    return np.where(whole, polygamma(order, z), value)


# SymPy maps these to no function of mpmath's, or to the wrong one.
_MPMATH_NAMES = {
    "assoc_laguerre": mpmath.laguerre,
    "laguerre": lambda degree, z: mpmath.laguerre(degree, 0, z),
    "betainc_regularized": partial(mpmath.betainc, regularized=True),
    "polygamma": _polygamma,
    "Li": partial(mpmath.li, offset=True),
}
_EXTREME = 1e50


class _Exp(sympy.Function):
    """An exponential from whose argument SymPy splits no constant."""


def _nearest(number: sympy.Number) -> float:
    """float(number), without the second normalisation that SymPy gives a Float."""
    return to_float(number._mpf_, rnd="n") if number.is_Float else float(number)


def _is_extreme(factor: sympy.Basic) -> bool:
    if factor.is_Float:
        return not 1 / _EXTREME < abs(_nearest(factor)) < _EXTREME
    is_constant = type(factor) is sympy.exp and factor.args[0].is_Number
    return is_constant and abs(float(factor.args[0])) > math.log(_EXTREME)


def exponent_of(product: sympy.Basic) -> tuple[sympy.Expr, sympy.Expr] | None:
    """SymPy makes exp(720 − t) a product whose factors overflow. This undoes that: it gives the
    exponent and the remaining factor, or None for any other formula."""
    if not (product.is_Mul and any(map(_is_extreme, product.args))):
        return None
    size, factors = (
        (product.args[0], product.args[1:]) if product.args[0].is_Float else (1, product.args)
    )
    exponents, rest = [], []
    for factor in factors:
        inner, power = factor.args if factor.is_Pow else (factor, 1)
        if isinstance(inner, sympy.exp):
            exponents.append(inner.args[0] * power)
        else:
            rest.append(factor)
    if not exponents:
        return None
    logarithm = sympy.log(abs(sympy.Float(size, 30)))
    return sympy.Add(logarithm, *exponents), sympy.Mul(sympy.sign(size), *rest)


def switched_on(product: sympy.Basic) -> sympy.Expr | None:
    """Heaviside(t − 1) √(t − 1) is meant to be 0 where the root is not real. This gives a product
    with such a step as a Piecewise, and None for any other formula."""
    steps = [f for f in product.args if isinstance(f, sympy.Heaviside)] if product.is_Mul else []
    if not steps:
        return None
    rest = sympy.Mul(*(factor for factor in product.args if factor is not steps[0]))
    roots = (power for power in rest.atoms(sympy.Pow) if not power.exp.is_Integer)
    if not (rest.has(sympy.log) or any(power.base.free_symbols for power in roots)):
        return None
    argument, middle = steps[0].args
    return sympy.Piecewise((rest, argument > 0), (0, argument < 0), (middle * rest, True))


def as_double(number: sympy.Number) -> float:
    if math.isinf(value := _nearest(number)) and number.is_finite:
        raise ProblemError(
            f"a formula holds the number {sympy.Float(number, 3)!s}, which is past the largest "
            "float; shift time or change the units"
        )
    return value


def _guarded(formula: sympy.Basic) -> sympy.Basic:
    """With no product of which a factor is out of range although the product is not."""
    if formula.has(sympy.Heaviside):
        formula = formula.replace(lambda part: part.is_Mul, lambda part: switched_on(part) or part)
    if not any(map(_is_extreme, formula.atoms(sympy.Float, sympy.exp))):
        return formula

    def joined(product: sympy.Expr) -> sympy.Expr:
        return _Exp(found[0]) * found[1] if (found := exponent_of(product)) else product

    return formula.replace(lambda part: part.is_Mul, joined)


def _by_mpmath(call: sympy.Function) -> tuple[Callable[..., Any], list[sympy.Expr]]:
    """A special function that SciPy lacks, value by value, and the arguments that it takes."""
    leaves: dict[sympy.Expr, sympy.Symbol] = {}

    def named(part: sympy.Basic) -> sympy.Basic:
        if isinstance(part, sympy.Tuple):
            return sympy.Tuple(*map(named, part))
        return part if part.is_Integer else leaves.setdefault(part, sympy.Dummy())

    template = call.func(*map(named, call.args))
    function = sympy.lambdify(list(leaves.values()), template, [_MPMATH_NAMES, "mpmath"])
    if not function.__globals__.keys() >= set(function.__code__.co_names):
        raise NotImplementedError(type(call).__name__)

    def value(*numbers: float) -> float:
        check_deadline()
        try:
            found = complex(function(*numbers) if np.isfinite(numbers).all() else np.nan)
        except (ArithmeticError, TypeError, ValueError, RuntimeError):  # at a pole
            return np.nan
        except mpmath.libmp.NoConvergence:
            at = ", ".join(f"{number:.6g}" for number in numbers)
            raise NotFiniteError(
                f"mpmath's series for {type(call).__name__} does not converge at {at}; keep "
                "its arguments smaller, or use an asymptotic form of it there"
            ) from None
        return found.real if abs(found.imag) <= 1e-14 * abs(found.real) else np.nan

    return np.vectorize(value, otypes=[float]), list(leaves)


def _filled(values: Any, function: Callable[..., Any], *arguments: Any) -> Any:
    if (gaps := ~np.isfinite(values)).any():
        values = np.array(values)
        values[gaps] = function(*(np.broadcast_to(a, values.shape)[gaps] for a in arguments))
    return values


def real_or_nan(values: Any) -> Any:
    """Where a formula leaves the real numbers it is undefined."""
    if not np.iscomplexobj(values):
        return values
    return np.where(np.imag(values) == 0, np.real(values), np.nan)


class _Printer(SciPyPrinter):
    def __init__(self) -> None:
        super().__init__({"fully_qualified_modules": False, "inline": True, "strict": True})
        self.special: list[Callable[..., Any]] = []

    def _print(self, part: Any, **settings: Any) -> str:
        if hasattr(part, "_imp_"):  # it brings its own numerical form
            return "{}({})".format(*self._registered(part._imp_, part.args))
        text = super()._print(part, **settings)
        if isinstance(part, _WITH_GAPS) and not all(a.is_Integer for a in part.args):
            return "filled({}, {}, {})".format(text, *self._registered(*_by_mpmath(part)))
        return text

    def _registered(self, function: Callable[..., Any], arguments: Any) -> tuple[str, str]:
        self.special.append(function)
        return f"special[{len(self.special) - 1}]", ", ".join(map(self._print, arguments))

    def _special(self, name: str, *arguments: sympy.Expr) -> str:
        function = self._module_format(f"scipy.special.{name}")
        return f"{function}({', '.join(map(self._print, arguments))})"

    def _print_not_supported(self, call: sympy.Basic) -> str:
        if not type(call).__module__.startswith("sympy.functions.special."):
            return super()._print_not_supported(call)
        return "{}({})".format(*self._registered(*_by_mpmath(call)))

    def _print_LambertW(self, call: sympy.LambertW) -> str:
        return f"real_only({self._print_Function(call)})"  # SciPy's is always complex

    def _print_factorial(self, call: sympy.factorial) -> str:
        return self._special("gamma", call.args[0] + 1)  # SciPy's factorial is 0 below 0

    def _print_FallingFactorial(self, call: sympy.FallingFactorial) -> str:
        top, count = call.args
        return self._special("poch", top - count + 1, count)

    def _print_loggamma(self, call: sympy.loggamma) -> str:
        return self._special("loggamma", *call.args)  # gammaln is that of the absolute value

    # SymPy would write these three in exponentials, whose constants it splits off and overflows.
    def _print_sech(self, call: sympy.sech) -> str:
        return f"(1 / numpy.cosh({self._print(call.args[0])}))"

    def _print_csch(self, call: sympy.csch) -> str:
        return f"(1 / numpy.sinh({self._print(call.args[0])}))"

    def _print_coth(self, call: sympy.coth) -> str:
        return f"(1 / numpy.tanh({self._print(call.args[0])}))"

    def _print_erfcinv(self, call: sympy.erfcinv) -> str:
        return self._special("erfcinv", *call.args)

    def _print_Ci(self, call: sympy.Ci) -> str:
        where = self._print(call.args[0])  # SciPy's drops the imaginary part below 0
        both = self._special("sici", *call.args)
        return f"numpy.where(numpy.real({where}) < 0, numpy.nan, {both}[1])"

    def _print_polygamma(self, call: sympy.polygamma) -> str:
        return "{}({})".format(*self._registered(_polygammas, call.args))

    # SciPy's lose their digits unless the degree is an int, and then SymPy has written them out.
    _print_laguerre = _print_assoc_laguerre = _print_not_supported

    def _print_hermite(self, call: sympy.hermite) -> str:
        if call.args[0].is_Integer:
            return self._special("eval_hermite", *call.args)
        return self._print_not_supported(call)

    def _print_KroneckerDelta(self, call: sympy.KroneckerDelta) -> str:
        return "(1.0 * numpy.equal({}, {}))".format(*map(self._print, call.args[:2]))

    def _print__Exp(self, call: _Exp) -> str:
        return f"numpy.exp({self._print(call.args[0])})"

    def _print_ComplexInfinity(self, _: sympy.Expr) -> str:
        return "numpy.nan"

    def _print_Pi(self, _: sympy.Expr) -> str:
        return repr(np.pi)  # SciPy's constants are slow to import

    def _print_ITE(self, test: sympy.ITE) -> str:
        return self._print(test.to_nnf(simplify=False))

    def _print_Float(self, number: sympy.Float) -> str:
        return repr(as_double(number))  # SymPy would round to 15 digits

    def _print_Integer(self, number: sympy.Integer) -> str:
        return str(number.p) if abs(number.p) < 2**53 else repr(as_double(number))

    def _print_Sampled(self, call: sympy.Expr) -> str:
        return "{}.interpolate({}, {})".format(*map(self._print, call.args))

    def _print_Tabulated(self, call: sympy.Expr) -> str:
        knots, *arguments = map(self._print, call.args)
        return f"{knots}.interpolate({', '.join(arguments)})"

    def _print_Recalled(self, call: sympy.Expr) -> str:
        source, *arguments = map(self._print, call.args)
        return f"{source}.value({', '.join(arguments)})"

    def _print_And(self, test: sympy.And) -> str:
        return f"fold(logical_and, [{', '.join(map(self._print, test.args))}])"

    def _print_Or(self, test: sympy.Or) -> str:
        return f"fold(logical_or, [{', '.join(map(self._print, test.args))}])"


_NAMES = {
    "numpy": np,
    "scipy": scipy,
    "fold": reduce,
    "filled": _filled,
    "logical_and": np.logical_and,
    "logical_or": np.logical_or,
    "real_only": real_or_nan,
}


def as_python(arguments: Sequence[sympy.Symbol], results: Sequence[sympy.Expr]) -> Any:
    """The function that gives the list of results. The arguments' names reach generated code, so
    they must not be a user's."""
    printer = _Printer()
    try:
        return sympy.lambdify(
            arguments,
            [_guarded(result) for result in results],
            # The printer imports the names that it uses. All of SciPy takes longer than a solve.
            modules=[_NAMES | {"special": printer.special}],
            printer=printer,
            use_imps=False,
            cse=True,
            docstring_limit=0,
        )
    except ProblemError:
        raise
    except (NotImplementedError, ValueError) as error:
        culprit = str(error).splitlines()[0].rpartition(": ")[2]
        raise ProblemError(
            f"an expression holds a function with no numerical form ({culprit}); rewrite "
            "it, or tabulate it with fv.table or fv.sampled"
        ) from None


def of_one_variable(variable: sympy.Dummy, formula: sympy.Expr) -> Callable[[Any], Any]:
    function = as_python([variable], [formula])
    return lambda values: function(values)[0]
