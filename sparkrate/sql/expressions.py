"""Arithmetic that writes itself out as SQL, for any of the dialects.

An `Expression` takes the place of a NumPy array, so the code that prices arrays also writes the
SQL. Null stands for NaN, and in a condition for false. No operation can raise an error, whatever
a row holds: one that has no result gives null. PostgreSQL raises on overflow and underflow, so
numbers from a row are kept between SMALLEST and INFINITE.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from math import log, pi
from typing import Any

import numpy as np

SMALLEST = 1e-30  # a smaller number counts as 0
LARGEST = 1e50  # a larger one counts as infinite
INFINITE = 1e60  # what is read in its place

# How tightly an expression's last operation holds.
OR, AND, TEST, SUM, PRODUCT, ATOM = range(6)
_BINDING = {"+": SUM, "-": SUM, "*": PRODUCT, "/": PRODUCT}


def infix(sign: str, left: Any, right: Any) -> Expression:
    """Beside a column, a whole number needs no mark to make it a float."""
    binding = _BINDING.get(sign, TEST)
    template = f"{{0:{max(binding, SUM)}}} {sign} {{1:{binding + 1}}}"
    if sign == "/" and (isinstance(right, Expression) or right == 0):
        template = f"{{0:{PRODUCT}}} / NULLIF({{1}}, 0)"
    return sql(template, _whole(left), _whole(right), binding=binding)


def _operator(sign: str, is_reflected: bool = False) -> Any:
    def apply(own: Expression, other: Any) -> Expression:
        neutral = {"+": 0, "*": 1, "/": None if is_reflected else 1}.get(sign)
        if isinstance(other, int | float) and other == neutral:
            return own
        return infix(sign, other, own) if is_reflected else infix(sign, own, other)

    return apply


@dataclass(eq=False, repr=False)
class Expression:
    """A template of SQL, in which {0} stands for the first argument.

    An argument is another expression, or a Python value. It is put in brackets where it needs
    them: {0:3} asks for at least that binding. Users' text is always an argument.
    """

    template: str
    args: tuple[Any, ...] = ()
    binding: int = ATOM
    by_dialect: Mapping[str, str] = field(default_factory=dict)  # templates that differ
    # With a name, or where it is used twice, it becomes a column that later steps refer to.
    name: str | None = None
    stage: str | None = None
    remark: str | None = None

    def named(self, name: str, stage: str, remark: str | None = None) -> Expression:
        """It keeps the first name that it is given."""
        if self.name is None:
            self.name, self.stage, self.remark = name, stage, remark
        return self

    __add__, __radd__ = _operator("+"), _operator("+", True)
    __sub__, __rsub__ = _operator("-"), _operator("-", True)
    __mul__, __rmul__ = _operator("*"), _operator("*", True)
    __truediv__, __rtruediv__ = _operator("/"), _operator("/", True)
    __gt__, __ge__ = _operator(">"), _operator(">=")
    __lt__, __le__ = _operator("<"), _operator("<=")

    def __neg__(self) -> Expression:
        return sql("-{0}", self, binding=SUM)

    def __pow__(self, exponent: Any) -> Any:
        return self if exponent == 1 else power(self, exponent)

    def __and__(self, other: Any) -> Any:
        return all_of([self, other])

    def __or__(self, other: Any) -> Any:
        return any_of([self, other])

    __rand__, __ror__ = __and__, __or__

    def __invert__(self) -> Expression:
        return sql("{0} IS NOT TRUE", self, binding=TEST)

    def __array_ufunc__(self, function: Any, _method: str, *args: Any) -> Any:
        return _NUMPY[function.__name__](*map(_python, args))

    def __array_function__(self, function: Any, _types: Any, args: Any, _keywords: Any) -> Any:
        return _NUMPY[function.__name__](*map(_python, args))


def sql(template: str, *args: Any, binding: int = ATOM, **by_dialect: str) -> Expression:
    return Expression(template, tuple(map(_python, args)), binding, by_dialect)


def call(function: str, *args: Any) -> Expression:
    return sql(f"{function}({_places(len(args))})", *args)


def double(value: Any) -> Expression:
    return sql("CAST({0} AS DOUBLE)", value)


def is_null(value: Any) -> Expression:
    return sql("{0} IS NULL", value, binding=TEST)


def is_there(value: Any) -> Expression:
    return sql("{0} IS NOT NULL", value, binding=TEST)


def is_in(value: Any, choices: Sequence[Any]) -> Any:
    if not choices:
        return False
    return sql(f"{{0}} IN ({_places(len(choices), 1)})", value, *choices, binding=TEST)


def all_of(conditions: Iterable[Any]) -> Any:
    return _joined("AND", AND, conditions, settled_by=False)


def any_of(conditions: Iterable[Any]) -> Any:
    return _joined("OR", OR, conditions, settled_by=True)


def _joined(word: str, binding: int, conditions: Iterable[Any], settled_by: bool) -> Any:
    given = list(dict.fromkeys(map(_python, conditions)))
    open_ones = [condition for condition in given if not isinstance(condition, bool)]
    if settled_by in given or not open_ones:
        return settled_by if settled_by in given else not settled_by
    if len(open_ones) == 1:
        return open_ones[0]
    template = f" {word} ".join(f"{{{place}:{binding}}}" for place in range(len(open_ones)))
    return sql(template, *open_ones, binding=binding)


def case(*branches: tuple[Any, Any], otherwise: Any = None) -> Any:
    """Of the first condition that holds. Those that are known beforehand are settled here."""
    args: list[Any] = []
    for condition, result in branches:
        if _python(condition) is True:
            otherwise = result
            break
        if _python(condition) is not False:
            args += [condition, result]
    if not args:
        return otherwise
    lines = [f"WHEN {{{place}}} THEN {{{place + 1}}}" for place in range(0, len(args), 2)]
    if otherwise is not None:
        lines.append(f"ELSE {{{len(args)}}}")
    return sql(_case_of("CASE", lines, len(args) > 2), *args, otherwise)


def choice(value: Any, results: Mapping[Any, Any]) -> Expression:
    """The result that is listed for the value, or else null."""
    lines = [f"WHEN {{{2 * n + 1}}} THEN {{{2 * n + 2}}}" for n in range(len(results))]
    pairs = (item for pair in results.items() for item in pair)
    return sql(_case_of("CASE {0}", lines, len(lines) > 2), value, *pairs)


def _case_of(start: str, lines: list[str], is_long: bool) -> str:
    if is_long:
        return "\n  ".join([start, *lines]) + "\nEND"
    return " ".join([start, *lines, "END"])


def finite(number: Any) -> Expression:
    """Null in the place of a number that counts as infinite."""
    template = "CASE WHEN abs({0}) < {1} THEN 0 WHEN abs({0}) < {2} THEN {0} END"
    return sql(template, number, SMALLEST, LARGEST)


def maximum(first: Any, second: Any) -> Any:
    return _extreme("<", first, second)


def minimum(first: Any, second: Any) -> Any:
    return _extreme(">", first, second)


def _extreme(loses: str, first: Any, second: Any) -> Any:
    """Null if either is, which GREATEST and LEAST are not."""
    if not isinstance(first, Expression):
        first, second = second, first
    if isinstance(second, Expression):
        wins = infix({"<": ">=", ">": "<="}[loses], first, second)
        return case((infix(loses, first, second), second), (wins, first))
    if np.isinf(second):
        return first
    return sql(f"CASE WHEN {{0}} {loses} {{1}} THEN {{1}} ELSE {{0}} END", first, _whole(second))


def clip(number: Any, low: float, high: float) -> Any:
    branches = [(number < low, low)] if low > -np.inf else []
    return case(*branches, (number > high, high), otherwise=number)


def floor(number: Any) -> Expression:
    # Spark's gives a 64-bit integer.
    spark = "CASE WHEN abs({0}) < 1e18 THEN CAST(floor({0}) AS DOUBLE) ELSE {0} END"
    return sql("floor({0})", number, spark=spark)


def trunc(number: Any) -> Expression:
    return sql("trunc({0})", number, spark="({0} - {0} % 1)")


def exp(number: Any) -> Expression:
    """It stays above 0, since a model may divide by it."""
    template = "CASE WHEN {0} < {1} THEN exp(GREATEST({0}, {2})) END"
    return sql(template, number, round(log(LARGEST)), round(log(SMALLEST)))


def ln(number: Any) -> Expression:
    return sql("CASE WHEN {0} > 0 THEN ln({0}) END", number)


def power(base: Any, exponent: Any) -> Any:
    base, exponent = (x if isinstance(x, Expression) else double(x) for x in (base, exponent))
    size = exponent * ln(call("abs", base))
    return case(
        (infix("=", base, 0), case((exponent > 0, 0.0), (infix("=", exponent, 0), 1.0))),
        ((base < 0) & infix("<>", exponent, floor(exponent)), None),
        (size < round(log(SMALLEST)), 0.0),
        (size < round(log(LARGEST)), call("power", base, exponent)),
    )


def _expm1(x: Expression) -> Any:
    return case((call("abs", x) < 1e-5, x * (1 + x / 2 * (1 + x / 3))), otherwise=exp(x) - 1)


def _log1p(x: Expression) -> Any:
    series = x * (1 - x * (0.5 - x / 3))
    return case((call("abs", x) < 1e-5, series), otherwise=ln(1 + x))


def _lgamma(x: Expression) -> Any:
    """Stirling's series at x + 16, where it is good to 1e-14. No dialect but DuckDB's has one."""
    far = x + 16
    step = 1 / (far * far)
    tail = (1 / 12 - step * (1 / 360 - step * (1 / 1260 - step / 1680))) / far
    fours = ((x + n) * (x + (n + 1)) * (x + (n + 2)) * (x + (n + 3)) for n in range(0, 16, 4))
    return (far - 0.5) * ln(far) - far + log(2 * pi) / 2 + tail - sum(map(ln, fours))


_NUMPY: dict[str, Callable[..., Any]] = {
    **{"add": operator.add, "subtract": operator.sub, "multiply": operator.mul},
    **{"divide": operator.truediv, "bitwise_and": operator.and_, "bitwise_or": operator.or_},
    **{"less": operator.lt, "greater": operator.gt},
    **{"less_equal": operator.le, "greater_equal": operator.ge},
    **{"maximum": maximum, "minimum": minimum, "clip": clip, "floor": floor},
    **{"exp": exp, "log": ln, "expm1": _expm1, "log1p": _log1p, "gammaln": _lgamma},
    "where": lambda holds, yes, no: case((holds, yes), otherwise=no),
    "isnan": is_null,
    "isfinite": lambda number: call("abs", number) < LARGEST,
    "isinf": lambda number: call("abs", number) >= LARGEST,
}


def _python(value: Any) -> Any:
    return value.item() if isinstance(value, np.generic | np.ndarray) else value


def _whole(value: Any) -> Any:
    is_whole = isinstance(value, float) and value.is_integer() and abs(value) < 1e9
    return int(value) if is_whole else value


def _places(count: int, first: int = 0) -> str:
    return ", ".join(f"{{{first + place}}}" for place in range(count))
