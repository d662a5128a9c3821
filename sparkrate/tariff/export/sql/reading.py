"""Reads a column in SQL as `Parser` does on Arrow, and by the same patterns.

The statement cannot know the types of the user's columns, so it reads each one from its text.
"""

from __future__ import annotations

import re
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

from sparkrate.portfolio import date_text, number_text
from sparkrate.portfolio.levels import NUMBER, R_NUMBER, WHOLE_NUMBER
from sparkrate.portfolio.parsing import TRUTHS, USUAL_MISSING, Parser
from sparkrate.sources.arrays import BLANKS
from sparkrate.sql.expressions import (
    INFINITE,
    SMALLEST,
    TEST,
    Expression,
    all_of,
    any_of,
    call,
    case,
    choice,
    double,
    infix,
    is_in,
    is_null,
    is_there,
    sql,
)
from sparkrate.sql.look_ups import UserColumn
from sparkrate.sql.statement import plain_name
from sparkrate.sql.translation import TRANSLATIONS, as_text, date_of, matches, replaced

READING = "reading"
# A number that is stored as one, but is not written in digits.
_TYPED_WORDS = {
    **{"true": "1", "false": "0", "inf": "1e99", "-inf": "-1e99"},
    **{"infinity": "1e99", "-infinity": "-1e99"},
}


class Read(NamedTuple):
    value: Any  # null where it is missing or unreadable
    unreadable: Any = False


@dataclass(frozen=True, eq=False)
class Column:
    """A column of the user's, or a result of an expression, to be read as any type."""

    stem: str  # of the names of its parts
    given: Expression  # as text, with no blanks around it, or null
    is_text: Any  # whether it is stored as text
    parser: Parser
    stage: str = READING
    known: dict[str, Read] = field(default_factory=dict)  # by type

    @staticmethod
    def of_user(name: str, parser: Parser) -> Column:
        stem, column = plain_name(name), UserColumn(name)
        blanks = f"^[{BLANKS}]+|[{BLANKS}]+$"
        is_text = sql(
            "typeof({0}) = 'VARCHAR' OR typeof({0}) LIKE 'ENUM%'",
            column,
            postgres="pg_typeof({0}) IN ('text', 'varchar', 'bpchar')",
            spark="typeof({0}) LIKE 'string%' OR typeof({0}) LIKE '%char%'",
        ).named(f"{stem}_is_text", READING)
        given = call("NULLIF", replaced(as_text(column), blanks, ""), "").named(
            f"{stem}_given", READING
        )
        return Column(stem, given, is_text, parser)

    @staticmethod
    def of_result(stem: str, value: Any, type: str, parser: Parser, stage: str) -> Column:
        text = (
            replaced(value, f"^[{BLANKS}]+|[{BLANKS}]+$", "") if type == "text" else as_text(value)
        )
        known = {type: Read(value)}
        if type == "boolean":
            known["number"] = Read(double(choice(value, {True: 1, False: 0})))
        if type == "number":
            known["boolean"] = Read(infix("<>", value, 0))
        given = call("NULLIF", text, "")
        return Column(stem, given, type == "text", parser.of_derived, stage, known)

    def read(self, type: str) -> Read:
        if type not in self.known:
            readers = {"number": self._number, "date": self._date, "boolean": self._truth}
            if type == "text":
                self.known[type] = Read(self._named(self._unless_marked(self.spelled), "text"))
            else:
                self.known[type] = self._checked(self._named(readers[type](), type), type)
        return self.known[type]

    @cached_property
    def number_or_truth(self) -> Read:
        """In an expression, text that says true or false is 1 or 0."""
        number = self.read("number")
        if number.unreadable is False:
            return number
        truth = choice(call("lower", self.given), {"true": 1, "false": 0})
        value = self._named(call("COALESCE", number.value, truth), "value")
        return Read(value, number.unreadable & is_null(value))

    @cached_property
    def spelled(self) -> Expression:
        """As a level: a number has no exponent, and a whole one no fraction."""
        return self._named(self._spelled(WHOLE_NUMBER), "spelled")

    @cached_property
    def key(self) -> Any:
        """As an identifier, in which only 17.0 is another way to write 17."""
        return self._named(self._unless_marked(self._spelled(r"^([0-9]+)\.0$")), "id")

    def as_number(self, digits: Any) -> Expression:
        """Of text in the plain form of a number."""
        exact = sql(
            "TRY_CAST({0} AS DOUBLE)",
            digits,
            postgres="CASE WHEN length({0}) < 500 AND {0} !~ '[eE][+-]?[0-9]{4,}' "
            "THEN CAST({0} AS NUMERIC) END",
        )
        template = (
            "CASE WHEN abs({0}) < {1} THEN 0 WHEN abs({0}) < {2} THEN CAST({0} AS DOUBLE) "
            "ELSE sign({0}) * {2} END"
        )
        return sql(template, self._named(exact, "exact"), SMALLEST, INFINITE)

    def _spelled(self, whole_number: str) -> Any:
        given, is_typed = self.given, _negated(self.is_text)
        in_digits = sql(
            "CAST(TRY_CAST({0} AS DECIMAL(38, 18)) AS TEXT)",
            given,
            postgres="CASE WHEN length({0}) < 50 THEN CAST(CAST({0} AS NUMERIC) AS TEXT) END",
        )
        has_exponent = any_of(
            [
                matches(given, f"^{R_NUMBER}$"),
                all_of([is_typed, matches(given, r"^-?[0-9](\.[0-9]+)?[eE][+-]?[0-9]{1,3}$")]),
            ]
        )
        zeros = r"(\.[0-9]*[1-9])0+$|\.0+$| 00:00:00([+-][0-9:]+)?$"
        return case(
            (has_exponent, call("COALESCE", replaced(in_digits, zeros, r"\1"), given)),
            (self.is_text, replaced(given, whole_number, r"\1")),
            (is_in(given, ["-0", "-0.0"]), "0"),
            (infix("<>", call("lower", given), "nan"), replaced(given, zeros, r"\1")),
        )

    def _unless_marked(self, text: Any) -> Any:
        """A stored number is a marker however the database writes it, as -1 or as -1.0."""
        if not self.parser.missing:
            return text
        markers = self.parser.missing
        numbers = [marker for marker in markers if re.match(NUMBER, marker)]
        is_stored_marker = all_of([_negated(self.is_text), is_in(self.spelled, numbers)])
        return case((is_in(self.given, markers) | is_stored_marker, None), otherwise=text)

    def _number(self) -> Any:
        bare = text = self._unmarked
        grouped, mark = number_text.grouped_form(self.parser.decimal)
        for pattern, replacement in number_text.SIGNS:
            bare = replaced(bare, pattern, replacement)
        bare = self._named(case((~matches(text, number_text.PLAIN), bare)), "unusual")
        digits = case(
            (is_null(bare), text),
            (_negated(self.is_text), choice(call("lower", bare), _TYPED_WORDS)),
            (matches(bare, number_text.PERCENT), replaced(bare, number_text.PERCENT, r"\1e-2")),
            (matches(bare, grouped), replaced(bare, mark, "")),
        )
        return self.as_number(self._named(digits, "digits"))

    def _truth(self) -> Any:
        words = {word: bool(place % 2) for place, word in enumerate(TRUTHS)}
        number = self.read("number")
        return case(
            (number.unreadable, choice(call("lower", self.given), words)),
            otherwise=infix("<>", number.value, 0),
        )

    def _date(self) -> Any:
        # Spark writes the number 20240131 with an exponent.
        text = case((self.is_text, self._unmarked), otherwise=self._unless_marked(self.spelled))
        text = self._named(call("lower", text), "lower")
        forms = map(_in_order, date_text.forms_of(self.parser.dates))
        parts = case(*((matches(text, form), replaced(text, form, to)) for form, to in forms))
        parts = self._named(parts, "parts")
        year, month, day = (call("split_part", parts, " ", place) for place in (1, 2, 3))
        by_name = choice(call("left", month, 3), {x: n for n, x in enumerate(date_text.MONTHS, 1)})
        month = case((matches(month, "^[0-9]"), double(month)), otherwise=by_name)
        written = TRANSLATIONS["make_date"](double(year), month, double(day))

        start, low, high = date_text.excel_calendar(self.parser.dates)
        form = _unnamed(date_text.EXCEL_FORM)
        count = case((matches(text, form), double(replaced(text, form, r"\1"))))
        is_day = ((count >= low) & (count <= high)) | infix("=", count, date_text.EXCEL_LAST_DAY)
        counted = TRANSLATIONS["date_add"](date_of(start), case((is_day, count)))
        return call("COALESCE", written, counted)

    def _checked(self, value: Expression, type: str) -> Read:
        text = self._unmarked
        is_word = ~is_in(text, [word for word in USUAL_MISSING if word])
        # Only text can fail to be a number.
        may_fail = True if type == "date" else self.is_text
        unreadable = all_of([is_null(value), may_fail, is_there(text), is_word])
        return Read(value, unreadable and self._named(unreadable, f"is_no_{type}"))

    @cached_property
    def _unmarked(self) -> Any:
        return self._named(self._unless_marked(self.given), "unmarked")

    def _named(self, value: Any, what: str) -> Expression:
        named: Expression = value.named(f"{self.stem}_{what}", self.stage)
        return named


def _negated(condition: Any) -> Any:
    if isinstance(condition, bool):
        return not condition
    return sql("NOT {0}", condition, binding=TEST)


def _in_order(form: str) -> tuple[str, str]:
    """A pattern of the whole text, and the replacement that leaves its year, month and day."""
    numbers = re.compile(form).groupindex
    parts = (numbers["year"], numbers.get("month") or numbers["name"], numbers["day"])
    return rf"{_unnamed(form)}(?:.|\n|\r)*", " ".join(f"\\{number}" for number in parts)


def _unnamed(pattern: str) -> str:
    return re.sub(r"\?P<\w+>", "", pattern)
