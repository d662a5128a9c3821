"""The operators and functions of expressions: what each takes and gives, and its Arrow code.

Numbers are 64-bit floats, and so are dates, as days since 1970. An argument is an array or a
scalar, and at least the first is an array. A null argument gives null, unless SQL says otherwise.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from itertools import repeat
from typing import Any, Literal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sparkrate.sql.tree import MOST_NODES, SqlError, Type

ARROW_TYPES = {
    "number": pa.float64(),
    "date": pa.float64(),
    "text": pa.string(),
    "boolean": pa.bool_(),
}
LONGEST_TEXT = 10_000
_FIRST_DAY, _LAST_DAY = -719_162, 2_932_896  # 0001-01-01 and 9999-12-31

# "same" stands for any one type, which all arguments so marked then share.
Slot = Type | Literal["same"]


@dataclass(frozen=True)
class Function:
    takes: Sequence[Slot]
    gives: Slot
    apply: Callable[..., pa.Array]
    optional: int = 0  # of the last arguments
    repeats: bool = False  # whether the last may come any number of times
    orders: bool = False  # whether it asks which of its arguments is larger

    @property
    def counts(self) -> tuple[int, int]:
        return len(self.takes) - self.optional, MOST_NODES if self.repeats else len(self.takes)


def slots_of(op: str, count: int) -> list[Slot]:
    """What an operation takes, for each of so many arguments."""
    if op == "case":
        branch: list[Slot] = ["boolean", "same"]
        return [*branch * (count // 2), "same"]
    takes = FUNCTIONS[op].takes
    return [takes[min(place, len(takes) - 1)] for place in range(count)]


@dataclass(frozen=True)
class InNumpy:
    """A function of floats, for Arrow. What has no finite result, such as 1 / 0, is null."""

    function: Callable[..., Any]

    def __call__(self, *args: Any) -> pa.Array:
        values = [_floats(arg) for arg in args]
        with np.errstate(all="ignore"):
            result = self.function(*values)
        is_null = ~np.isfinite(result)
        for arg, own in zip(args, values, strict=True):
            if isinstance(arg, pa.Scalar) or arg.null_count:
                is_null |= np.isnan(own)
        return pa.array(result + 0.0, pa.float64(), mask=is_null if is_null.any() else None)


def _floats(arg: Any) -> Any:
    if isinstance(arg, pa.Scalar):
        return np.float64(arg.as_py() if arg.is_valid else np.nan)
    return arg.to_numpy(zero_copy_only=False)


def _round(x: Any, places: Any = 0.0) -> Any:
    """Halves go away from zero."""
    scale, is_fine = 10.0 ** np.abs(np.trunc(places)), places >= 0
    scaled = np.where(is_fine, x * scale, x / scale)
    whole = np.trunc(scaled)
    whole += np.sign(scaled) * (np.abs(scaled - whole) >= 0.5)
    return np.where(is_fine, whole / scale, whole * scale)


def _parts(days: Any) -> tuple[Any, Any]:
    """The months since the year 0, and the day of the month."""
    whole = np.where(np.isnan(days), 0.0, days).astype(np.int64)
    if whole.size > 2 and 2 * (span := np.ptp(whole) + 1) < whole.size:  # work out each day once
        first = whole.min()
        months, day = _parts(np.arange(first, first + span))
        return months.take(whole - first), day.take(whole - first)
    day = whole.astype("datetime64[D]")
    month = day.astype("datetime64[M]")
    return month.astype(np.int64) + 12.0 * 1970, (day - month).astype(np.int64) + 1.0


def _month_start(months: Any) -> Any:
    since_1970 = np.clip(np.nan_to_num(months), -12, 12 * 10_001).astype(np.int64) - 12 * 1970
    return since_1970.astype("datetime64[M]").astype("datetime64[D]").astype(np.int64)


def _in_calendar(days: Any) -> Any:
    return np.where((days >= _FIRST_DAY) & (days <= _LAST_DAY), days, np.nan)


def _make_date(year: Any, month: Any, day: Any) -> Any:
    first, next_first = (_month_start(12 * year + month - back) for back in (1, 0))
    exists = (month >= 1) & (month <= 12) & (day >= 1) & (day <= next_first - first)
    exists &= (year % 1 == 0) & (month % 1 == 0) & (day % 1 == 0)
    return _in_calendar(np.where(exists, first + day - 1, np.nan))


def _add_months(days: Any, count: Any) -> Any:
    """A day that the month lacks becomes its last."""
    months, day = _parts(days)
    first, next_first = (_month_start(months + np.trunc(count) + ahead) for ahead in (0, 1))
    return _in_calendar(np.minimum(first + day, next_first) - 1.0)


def _years_between(end: Any, start: Any) -> Any:
    (end_month, end_day), (start_month, start_day) = _parts(end), _parts(start)
    return np.trunc((end_month - start_month + (end_day - start_day) / 32) / 12)


def _in_python(function: Callable[..., Any], gives: Type = "text") -> Callable[..., pa.Array]:
    """Value by value. A column of text is coded, so as a rule these are its distinct values."""

    def apply(*args: Any) -> pa.Array:
        columns = (repeat(a.as_py()) if isinstance(a, pa.Scalar) else a.to_pylist() for a in args)
        rows = zip(*columns, strict=False)
        return pa.array([None if None in r else function(*r) for r in rows], ARROW_TYPES[gives])

    return apply


def _whole(number: float) -> int:
    return int(max(min(number, 2**30), -(2**30)))


def _substr_ends(start: float, length: float = 2**30) -> tuple[int, int | None]:
    """As a slice. Characters count from 1, or back from the end if `start` is negative."""
    first = _whole(start) - (start >= 0)
    stop = first + max(_whole(length), 0)
    if start >= 0:
        return max(first, 0), max(stop, 0)
    return first, stop if stop < 0 else None


def _sliced(ends: Callable[..., tuple[int, int | None]]) -> Callable[..., pa.Array]:
    def apply(text: pa.Array, *numbers: Any) -> pa.Array:
        if all(isinstance(number, pa.Scalar) and number.is_valid for number in numbers):
            start, stop = ends(*(number.as_py() for number in numbers))
            if stop is not None and start >= 0:
                return pc.utf8_slice_codeunits(text, start, min(stop, 2**20))
        return _in_python(lambda value, *own: value[slice(*ends(*own))])(text, *numbers)

    return apply


def _check_length(length: float) -> None:
    if length > LONGEST_TEXT:
        raise SqlError(f"it makes text of over {LONGEST_TEXT:,} characters. Make it shorter.")


def _replace(text: str, old: str, new: str) -> str:
    if len(new) > len(old) > 0:
        _check_length(len(text) + text.count(old) * (len(new) - len(old)))
    return text.replace(old, new) if old else text


def _lpad(text: str, length: float, fill: str = " ") -> str:
    _check_length(length)
    gap = max(size := max(_whole(length), 0), len(text)) - len(text)
    return (fill * (gap // max(len(fill), 1) + 1))[:gap] + text[:size]


def _split_part(text: str, mark: str, number: float) -> str:
    parts, place = text.split(mark) if mark else [text], _whole(number)
    return parts[place - (place > 0)] if 0 < abs(place) <= len(parts) else ""


def _joined(*texts: Any, **options: str) -> pa.Array:
    lengths = (
        pc.max(pc.utf8_length(t)) if isinstance(t, pa.Array) else pc.utf8_length(t) for t in texts
    )
    _check_length(sum(length.as_py() or 0 for length in lengths))
    return pc.binary_join_element_wise(*texts, "", **options)


def _is_in(values: pa.Array, *choices: Any) -> pa.Array:
    if not all(isinstance(choice, pa.Scalar) and choice.is_valid for choice in choices):
        return reduce(pc.or_kleene, (pc.equal(values, choice) for choice in choices))
    known = pa.array([choice.as_py() for choice in choices], values.type)
    values = pc.add(values, 0.0) if values.type == pa.float64() else values  # -0 is 0
    return pc.if_else(values.is_valid(), pc.is_in(values, known), None)


def _is_distinct(left: pa.Array, right: Any) -> pa.Array:
    return pc.coalesce(pc.not_equal(left, right), pc.xor(pc.is_null(left), pc.is_null(right)))


def _null_if(value: Any, other: Any) -> pa.Array:
    return _case(pc.equal(value, other), pa.scalar(None, value.type), value)


def _case(*args: Any) -> pa.Array:
    tests = pc.make_struct(*args[:-1:2], field_names=list(map(str, range(len(args) // 2))))
    return pc.case_when(tests, *args[1::2], args[-1])


def _extreme(function: Callable[..., pa.Array], *args: Any) -> pa.Array:
    if args[0].type != pa.bool_():
        return function(*args)
    return function(*(arg.cast(pa.int8()) for arg in args)).cast(pa.bool_())


def _like(text: pa.Array, pattern: pa.Scalar, ignore_case: bool) -> pa.Array:
    return pc.match_like(text, pattern.as_py(), ignore_case=ignore_case)


def _numeric(function: Callable[..., Any], count: int = 1, optional: int = 0) -> Function:
    number: Slot = "number"
    return Function([number] * count, number, InNumpy(function), optional)


def _comparison(function: Callable[..., pa.Array], orders: bool = True) -> Function:
    return Function(("same", "same"), "boolean", function, orders=orders)


def _of_date(function: Callable[[Any, Any], Any]) -> Function:
    return Function(("date",), "number", InNumpy(lambda days: function(*_parts(days))))


def _text_test(function: Callable[[str, str], bool]) -> Function:
    return Function(("text", "text"), "boolean", _in_python(function, "boolean"))


_OPERATORS: dict[str, Function] = {
    "+": _numeric(np.add, 2),
    "-": _numeric(np.subtract, 2),
    "*": _numeric(np.multiply, 2),
    "/": _numeric(np.divide, 2),
    "%": _numeric(np.fmod, 2),
    "negate": _numeric(np.negative),
    "||": Function(("text", "text"), "text", _joined),
    "=": _comparison(pc.equal, orders=False),
    "<>": _comparison(pc.not_equal, orders=False),
    "<": _comparison(pc.less),
    "<=": _comparison(pc.less_equal),
    ">": _comparison(pc.greater),
    ">=": _comparison(pc.greater_equal),
    "is distinct from": _comparison(_is_distinct, orders=False),
    "between": Function(
        ("same", "same", "same"),
        "boolean",
        lambda x, low, high: pc.and_kleene(pc.greater_equal(x, low), pc.less_equal(x, high)),
        orders=True,
    ),
    "in": Function(("same", "same"), "boolean", _is_in, repeats=True),
    "is null": Function(("same",), "boolean", pc.is_null),
    "like": Function(("text", "text"), "boolean", partial(_like, ignore_case=False)),
    "ilike": Function(("text", "text"), "boolean", partial(_like, ignore_case=True)),
    "and": Function(("boolean",), "boolean", lambda *a: reduce(pc.and_kleene, a), repeats=True),
    "or": Function(("boolean",), "boolean", lambda *a: reduce(pc.or_kleene, a), repeats=True),
    "not": Function(("boolean",), "boolean", pc.invert),
    # Each test is followed by its result, and the last argument is the result if none holds.
    "case": Function(("boolean", "same", "same"), "same", _case, repeats=True),
}
CALLABLE: dict[str, Function] = {
    "coalesce": Function(("same",), "same", pc.coalesce, repeats=True),
    "nullif": Function(("same", "same"), "same", _null_if),
    "least": Function(
        ("same",), "same", partial(_extreme, pc.min_element_wise), repeats=True, orders=True
    ),
    "greatest": Function(
        ("same",), "same", partial(_extreme, pc.max_element_wise), repeats=True, orders=True
    ),
    "abs": _numeric(np.abs),
    "sign": _numeric(np.sign),
    "floor": _numeric(np.floor),
    "ceil": _numeric(np.ceil),
    "trunc": _numeric(np.trunc),
    "round": _numeric(_round, 2, optional=1),
    "sqrt": _numeric(np.sqrt),
    "exp": _numeric(np.exp),
    "ln": _numeric(np.log),
    "log10": _numeric(np.log10),
    "power": _numeric(np.power, 2),
    "upper": Function(("text",), "text", pc.utf8_upper),
    "lower": Function(("text",), "text", pc.utf8_lower),
    "trim": Function(("text",), "text", partial(pc.utf8_trim, characters=" ")),
    "length": Function(("text",), "number", lambda text: pc.utf8_length(text).cast(pa.float64())),
    "substr": Function(("text", "number", "number"), "text", _sliced(_substr_ends), optional=1),
    "left": Function(("text", "number"), "text", _sliced(lambda n: (0, max(_whole(n), 0)))),
    "right": Function(
        ("text", "number"), "text", _sliced(lambda n: (-_whole(n), None) if n >= 1 else (0, 0))
    ),
    "concat": Function(("text",), "text", partial(_joined, null_handling="replace"), repeats=True),
    "replace": Function(("text", "text", "text"), "text", _in_python(_replace)),
    "lpad": Function(("text", "number", "text"), "text", _in_python(_lpad), optional=1),
    "split_part": Function(("text", "text", "number"), "text", _in_python(_split_part)),
    "strpos": Function(
        ("text", "text"), "number", _in_python(lambda text, part: text.find(part) + 1, "number")
    ),
    "starts_with": _text_test(str.startswith),
    "ends_with": _text_test(str.endswith),
    "contains": _text_test(str.__contains__),
    "year": _of_date(lambda months, _: months // 12),
    "quarter": _of_date(lambda months, _: months % 12 // 3 + 1),
    "month": _of_date(lambda months, _: months % 12 + 1),
    "day": _of_date(lambda _, day: day),
    "make_date": Function(("number", "number", "number"), "date", InNumpy(_make_date)),
    "date_add": Function(
        ("date", "number"), "date", InNumpy(lambda days, n: _in_calendar(days + np.trunc(n)))
    ),
    "add_months": Function(("date", "number"), "date", InNumpy(_add_months)),
    "datediff": Function(("date", "date"), "number", InNumpy(np.subtract)),
    "years_between": Function(("date", "date"), "number", InNumpy(_years_between)),
}
FUNCTIONS = _OPERATORS | CALLABLE
