"""Each function of `functions.FUNCTIONS` as SQL that means the same in every dialect.

Numbers are floats and dates are dates. An argument is an expression, or the value of a literal.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any

from sparkrate.sql.expressions import (
    AND,
    ATOM,
    OR,
    SUM,
    TEST,
    Expression,
    all_of,
    any_of,
    call,
    case,
    clip,
    double,
    exp,
    floor,
    infix,
    is_in,
    is_null,
    is_there,
    ln,
    maximum,
    power,
    sql,
    trunc,
)
from sparkrate.sql.functions import LONGEST_TEXT

_DAYS_IN_CALENDAR = 3_652_058  # from 0001-01-01 to 9999-12-31
_MOST_WHOLE = 10**7


def matches(text: Any, pattern: str) -> Expression:
    forms = {"postgres": "({0} ~ {1})", "spark": "regexp_like({0}, {1})"}
    return sql("regexp_matches({0}, {1})", text, _portable(pattern), binding=ATOM, **forms)


def replaced(text: Any, pattern: str, replacement: str) -> Expression:
    """Every match. A backslash and a number in the replacement stand for a group."""
    args = (text, _portable(pattern), replacement, replacement.replace("\\", "$"))
    return sql("regexp_replace({0}, {1}, {2}, 'g')", *args, spark="regexp_replace({0}, {1}, {3})")


def _portable(pattern: str) -> str:
    """In PostgreSQL, the digits of a pattern could be those of any script."""
    escapes = {r"\d": "[0-9]", r"\D": "[^0-9]", "\t": r"\t", "\r": r"\r", "\n": r"\n"}
    for usual, own in (escapes | {"\xa0": r"\xa0"}).items():
        pattern = pattern.replace(usual, own)
    return pattern


def as_text(value: Any) -> Expression:
    return sql("CAST({0} AS TEXT)", value)


def date_of(text: str) -> Expression:
    return sql("CAST({0} AS DATE)", text)


def in_byte_order(text: Any) -> Expression:
    """PostgreSQL would order text by the rules of a language."""
    return sql("{0}", text, postgres='({0} COLLATE "C")')


def whole(number: Any, low: int = -_MOST_WHOLE, high: int = _MOST_WHOLE) -> Any:
    """As an integer, for a function that takes no float."""
    if not isinstance(number, Expression):
        return int(max(low, min(number, high)))
    return sql("CAST(trunc({0}) AS INTEGER)", clip(number, low, high), spark="CAST({0} AS INTEGER)")


def _number(value: Any) -> Expression:
    return value if isinstance(value, Expression) else double(value)


def _of_numbers(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *args: function(*map(_number, args))


def _operator(sign: str) -> Callable[..., Any]:
    def apply(left: Any, right: Any) -> Expression:
        is_alone = isinstance(left, float) and not isinstance(right, Expression)
        return infix(sign, double(left) if is_alone else left, right)

    return apply


def _remainder(x: Expression, y: Expression) -> Expression:
    postgres = "({0} - {1} * trunc({0} / NULLIF({1}, 0)))"
    return sql("({0} % NULLIF({1}, 0))", x, y, postgres=postgres)


def _round(x: Any, places: Any = 0.0) -> Any:
    digits = whole(places, -30, 30)
    is_fixed = isinstance(digits, int)
    scale = 10.0 ** abs(digits) if is_fixed else call("power", double(10), call("abs", digits))
    is_fine, x = places >= 0, _number(x)
    scaled = case((is_fine, x * scale), otherwise=x / scale)
    cut = trunc(scaled)
    rounded = case((call("abs", scaled - cut) >= 0.5, cut + call("sign", scaled)), otherwise=cut)
    return case((is_fine, rounded / scale), otherwise=rounded * scale)


def _chain(word: str, binding: int) -> Callable[..., Expression]:
    def apply(*args: Any) -> Expression:
        template = f" {word} ".join(f"{{{n}:{binding + 1}}}" for n in range(len(args)))
        return sql(template, *args, binding=binding)

    return apply


def _of_several(function: str) -> Callable[..., Any]:
    return lambda *args: call(function, *args) if len(args) > 1 else args[0]


def _like(word: str, text: Any, pattern: str) -> Expression:
    template, spark = f"{{0}} {word} {{1}} ESCAPE {{2}}", f"{{0}} {word} {{1}}"
    return sql(template, text, pattern, "\\", binding=TEST, spark=spark)


def _unless_null(args: Sequence[Any], result: Any) -> Any:
    known = all_of(is_there(arg) for arg in args if isinstance(arg, Expression))
    return case((known, result))


def _substr(text: Any, start: Any, length: Any = float(_MOST_WHOLE)) -> Expression:
    place, count = whole(start), whole(length, 0)
    if isinstance(place, int) and place > 0:
        return call("substr", text, place, count)
    first = case((start >= 0, place - 1), otherwise=call("length", text) + place)
    begin, end = (
        max(x, 0) if isinstance(x, int) else maximum(x, 0) for x in (first, first + count)
    )
    return call("substr", text, begin + 1, end - begin)


def _lpad(text: Any, length: Any, fill: Any = " ") -> Any:
    size = whole(length, 0, LONGEST_TEXT)
    cut = call("substr", text, 1, size)
    return case((infix("=", fill, ""), cut), otherwise=call("lpad", text, size, fill))


def _split_part(text: Any, mark: Any, number: Any) -> Any:
    place = whole(number)
    part = case(
        (place == 0 if isinstance(place, int) else infix("=", place, 0), ""),
        (infix("<>", mark, ""), call("split_part", text, mark, place)),
        (is_in(place, [-1, 1]), text),
        otherwise="",
    )
    return _unless_null([text, mark, place], part)


def _strpos(text: Any, part: Any) -> Expression:
    return double(sql("strpos({0}, {1})", text, part, spark="instr({0}, {1})"))


def _has_end(side: str, text: Any, part: Any) -> Expression:
    return infix("=", call(side, text, call("length", part)), part)


def _part(name: str, day: Any) -> Expression:
    return double(sql(f"extract({name} FROM {{0}})", day))


def _months(day: Any) -> Any:
    return 12 * _part("year", day) + _part("month", day)


def _within(number: Any, low: int, high: int) -> Expression:
    return sql("{0} BETWEEN {1} AND {2}", number, low, high, binding=TEST)


def _datediff(end: Any, start: Any) -> Expression:
    return double(sql("{0} - {1}", end, start, binding=SUM, spark="datediff({0}, {1})"))


def _date_add(day: Any, days: Any) -> Any:
    count = whole(days)
    place = _datediff(day, date_of("0001-01-01")) + count
    return case((_within(place, 0, _DAYS_IN_CALENDAR), infix("+", day, count)))


def _add_months(day: Any, months: Any) -> Any:
    count, forms = whole(months), {"spark": "add_months({0}, {1})"}
    forms["postgres"] = "CAST({0} + {1} * INTERVAL '1 month' AS DATE)"
    later = sql("CAST({0} + to_months({1}) AS DATE)", day, count, binding=ATOM, **forms)
    return case((_within(_months(day) + count, 13, 120_000), later))


def _make_date(year: Any, month: Any, day: Any) -> Any:
    parts, limits = (year, month, day), (9999, 12, 31)
    counts = [whole(part, 1, most) for part, most in zip(parts, limits, strict=True)]
    # Always a date, which is the one that was asked for only if no part had to change.
    made = infix("+", call("make_date", *counts[:2], 1), counts[2] - 1)
    found = (counts[0], counts[1], _part("day", made))
    differs = any_of(infix("<>", *pair) for pair in zip(parts, found, strict=True))
    return case((sql("NOT {0}", differs, binding=TEST), made))


def _years_between(end: Any, start: Any) -> Expression:
    days = _part("day", end) - _part("day", start)
    return trunc((_months(end) - _months(start) + days / 32) / 12)


_joined = _chain("||", SUM)

# A new function in FUNCTIONS needs an entry here. None may raise an error, whatever a row holds.
TRANSLATIONS: dict[str, Callable[..., Any]] = {
    **{sign: _operator(sign) for sign in ("+", "-", "*", "/", "=", "<>", "<", "<=", ">", ">=")},
    "%": _of_numbers(_remainder),
    "negate": _of_numbers(Expression.__neg__),
    "||": _joined,
    "is distinct from": _operator("IS DISTINCT FROM"),
    "between": _within,
    "in": lambda value, *choices: is_in(value, choices),
    "is null": is_null,
    "like": partial(_like, "LIKE"),
    "ilike": partial(_like, "ILIKE"),
    "and": _chain("AND", AND),
    "or": _chain("OR", OR),
    "not": partial(sql, "NOT {0}", binding=TEST),
    "case": lambda *args: case(*zip(args[:-1:2], args[1::2], strict=True), otherwise=args[-1]),
    "coalesce": _of_several("COALESCE"),
    "nullif": partial(call, "NULLIF"),
    "least": _of_several("LEAST"),
    "greatest": _of_several("GREATEST"),
    "abs": _of_numbers(partial(call, "abs")),
    "sign": _of_numbers(lambda x: double(call("sign", x))),
    "floor": _of_numbers(floor),
    "ceil": _of_numbers(lambda x: -floor(-x)),
    "trunc": _of_numbers(trunc),
    "round": _round,
    "sqrt": _of_numbers(partial(sql, "CASE WHEN {0} >= 0 THEN sqrt({0}) END")),
    "exp": _of_numbers(exp),
    "ln": _of_numbers(ln),
    "log10": _of_numbers(partial(sql, "CASE WHEN {0} > 0 THEN log10({0}) END")),
    "power": power,
    "upper": partial(call, "upper"),
    "lower": partial(call, "lower"),
    "trim": partial(sql, "trim({0})", duckdb="trim({0}, ' ')"),
    "length": lambda text: double(call("length", text)),
    "substr": _substr,
    "left": lambda text, count: call("substr", text, 1, whole(count, 0)),
    "right": lambda text, count: _unless_null([count], call("right", text, whole(count, 0))),
    "concat": lambda *texts: reduce(_joined, (call("COALESCE", text, "") for text in texts)),
    "replace": partial(call, "replace"),
    "lpad": _lpad,
    "split_part": _split_part,
    "strpos": _strpos,
    "starts_with": partial(_has_end, "left"),
    "ends_with": partial(_has_end, "right"),
    "contains": lambda text, part: _strpos(text, part) > 0,
    **{name: partial(_part, name) for name in ("year", "quarter", "month", "day")},
    "make_date": _make_date,
    "date_add": _date_add,
    "add_months": _add_months,
    "datediff": _datediff,
    "years_between": _years_between,
}
