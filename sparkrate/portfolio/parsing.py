"""Reads a column as numbers, dates, levels or identifiers, whatever type it is stored as."""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sparkrate.portfolio.date_text import days_in, years_of
from sparkrate.portfolio.levels import (
    R_NUMBER,
    WHOLE_NUMBER,
    spell,
    with_decimal_point,
    written_out,
)
from sparkrate.portfolio.number_text import numbers_in
from sparkrate.sources.arrays import (
    Flags,
    as_text,
    bytes_of,
    decoded,
    distinct,
    edge_bytes,
    flags,
    kind_of,
    local_times,
    null_where,
    only_used,
    trimmed,
)
from sparkrate.sources.source import Source
from sparkrate.spec.sources import Input
from sparkrate.stats.block import Floats, Integers

# In a column of numbers or dates, what R, pandas and SQL write for a missing value.
USUAL_MISSING = ("", "NA", "NaN", "nan", "NULL", "null")
_LAST_YEAR = 9999
_FEW_LEVELS = 1000
TRUTHS = ("false", "true", "f", "t", "no", "yes", "n", "y")


class Parsed(NamedTuple):
    values: Floats  # NaN where the value is missing or unreadable
    unreadable: Flags | None = None  # None where no value is


@dataclass(frozen=True)
class Parser:
    """How one source writes its values: as the spec says, or else as its text shows."""

    missing: tuple[str, ...] = ()
    decimal: str | None = None
    dots_may_group: bool = False
    always_points: bool = False
    dates: str | None = None
    time_zone: str | None = None

    @staticmethod
    def of(source: Source, options: Input) -> Parser:
        return Parser(
            tuple(options.missing),
            None if source.always_points else options.decimal or source.decimal,
            source.dots_may_group,
            source.always_points,
            options.dates or source.dates,
            options.time_zone or source.time_zone,
        )

    @property
    def of_derived(self) -> Parser:
        """A result that happens to equal a marker for missing values is still a result."""
        return replace(self, missing=())

    def numbers(self, values: pa.Array) -> Parsed:
        if _is_text(values):
            read = partial(numbers_in, decimal=self.decimal, dots_may_group=self.dots_may_group)
            return self._from_text(values, read)
        if pa.types.is_float32(values.type) or pa.types.is_decimal(values.type):
            # Through text, a 32-bit 0.7 is still 0.7, and not just below a cut there.
            own, rows = distinct(values)
            numbers = own.cast(pa.string()).cast(pa.float64()).to_numpy(False)[rows]
        else:
            numbers = values.cast(pa.float64(), safe=False).to_numpy(False)
        if markers := [float(t) for t in self.missing if re.fullmatch(r"-?\d+(\.\d+)?", t)]:
            numbers = np.where(np.isin(numbers, markers), np.nan, numbers)
        return Parsed(numbers)

    def days(self, values: pa.Array) -> Parsed:
        """Dates, as days since 1970."""
        if pa.types.is_timestamp(values.type):
            values = self._local(values).cast(pa.date32())
        if pa.types.is_date(values.type):
            return Parsed(values.view(pa.int32()).cast(pa.float64()).to_numpy(False))
        coded = values if pa.types.is_dictionary(values.type) else values.dictionary_encode()
        as_texts = pa.DictionaryArray.from_arrays(coded.indices, coded.dictionary.cast(pa.string()))
        return self._from_text(as_texts, partial(days_in, convention=self.dates))

    def years(self, values: pa.Array) -> Parsed:
        """Numbers as they are, and dates as their calendar years."""
        if kind_of(values.type) == "date":
            return Parsed(years_of(self.days(values).values))
        years, unreadable = self.numbers(values)
        may_be_date = years > _LAST_YEAR  # as 20240131 is
        rows = np.flatnonzero(may_be_date if unreadable is None else may_be_date | unreadable)
        if not len(rows):
            return Parsed(years)
        years, of_dates = years.copy(), years_of(self.days(values.take(rows)).values)
        years[rows] = np.where(np.isnan(of_dates), years[rows], of_dates)
        if unreadable is None or not (unreadable := unreadable & np.isnan(years)).any():
            return Parsed(years)
        return Parsed(years, unreadable)

    def truths(self, values: pa.Array) -> Parsed:
        """1 for true, yes or any number but 0, and 0 for false, no or 0."""
        numbers, unreadable = self.numbers(values)
        numbers = np.where(np.isnan(numbers), np.nan, numbers != 0)
        if unreadable is None:
            return Parsed(numbers)
        words = pc.index_in(pc.ascii_lower(trimmed(decoded(values))), pa.array(TRUTHS))
        numbers = np.where(unreadable, words.to_numpy(False) % 2, numbers)
        unreadable = unreadable & np.isnan(numbers)
        return Parsed(numbers, unreadable if unreadable.any() else None)

    def texts(self, values: pa.Array) -> pa.Array:
        """For SQL. Numbers and dates are spelled as other formats would give them."""
        if pa.types.is_timestamp(values.type):
            return pc.replace_substring(as_text(self._local(values)), " 00:00:00", "")
        if pa.types.is_float32(values.type):
            values = pa.array(self.numbers(values).values, from_pandas=True)
        if self.decimal == "," and _is_text(values):
            text = _without(trimmed(decoded(values)), list(self.missing))
            values = pc.replace_substring_regex(text, r"^(-?[0-9]+),([0-9]+)$", r"\1.\2")
        text = self.keys(values).cast(pa.string())
        if not _is_text(values) or not pc.any(pc.match_substring(text, ".0")).as_py():
            return text
        return pc.replace_substring_regex(text, WHOLE_NUMBER, r"\1")

    def levels(self, values: pa.Array, most: float = np.inf) -> tuple[list[str], Integers] | None:
        """The distinct values as text, and each row's place among them. None if above `most`.

        Numbers and dates are spelled as other formats would give them.
        """
        own, rows = distinct(values)
        if len(own) > _FEW_LEVELS:  # a categorical keeps the values of rows that were filtered out
            own, rows = only_used(own, rows)
        if len(own) - own.null_count > most:
            return None
        if pa.types.is_timestamp(own.type):
            own = pc.replace_substring(as_text(self._local(own)), " 00:00:00", "")
        # Through NumPy, a 32-bit 0.1 is still spelled 0.1.
        listed = own.to_numpy(False) if pa.types.is_floating(own.type) else own.to_pylist()
        spellings = [spell(value) for value in listed]
        if self.decimal == "," and pa.types.is_string(own.type):
            spellings = [with_decimal_point(text) for text in spellings]
        return spellings, rows

    def keys(self, values: pa.Array) -> pa.Array:
        """Identifiers as whole numbers or text, so that 17, 17.0 and "17" are one. Or null."""
        values = decoded(values)
        if pa.types.is_floating(values.type) or pa.types.is_decimal(values.type):
            values = _whole_where_possible(values)
        if values.type == pa.int64():
            markers = [int(t) for t in self.missing if re.fullmatch(r"0|-?[1-9]\d{0,17}", t)]
            return _without(values, markers)
        text = trimmed(values if _is_text(values) else as_text(values))
        if (edge_bytes(text)[1] == ord("0")).any() and pc.any(pc.ends_with(text, ".0")).as_py():
            text = pc.replace_substring_regex(text, r"^([0-9]+)\.0$", r"\1")
        return self._written_out(_without(text, list(self.missing)))

    def _from_text(self, values: pa.Array, read: Callable[[pa.Array], Floats]) -> Parsed:
        """Where the values repeat, each distinct one is read once."""
        text, rows = distinct(values) if pa.types.is_dictionary(values.type) else (values, None)
        text = _without(trimmed(text), list(self.missing))
        numbers, unreadable = read(text), None
        if (is_gap := np.isnan(numbers) & flags(text.is_valid())).any():
            unreadable = is_gap & ~flags(pc.is_in(text, pa.array(USUAL_MISSING)))
            unreadable = unreadable if rows is None else unreadable[rows]
        numbers = numbers if rows is None else numbers[rows]
        return Parsed(numbers, unreadable if unreadable is not None and unreadable.any() else None)

    def _written_out(self, text: pa.Array) -> pa.Array:
        """With R's 1e+05 as 100000. Its "e" is quick to find, as the fourth last byte."""
        data, starts = bytes_of(text)
        rows = np.flatnonzero(data.take(starts[1:] - 4, mode="clip") == ord("e"))
        is_number = np.zeros(len(text), bool)
        form = R_NUMBER.replace(r"\.", "[.,]") if self.decimal == "," else R_NUMBER
        is_number[rows] = flags(pc.match_substring_regex(text.take(rows), f"^{form}$"))
        if not is_number.any():
            return text
        own, places = distinct(pc.filter(text, is_number))
        full = pa.array([written_out(with_decimal_point(value)) for value in own.to_pylist()])
        return pc.replace_with_mask(text, is_number, full.take(places))

    def _local(self, stamps: pa.Array) -> pa.Array:
        """A stamp with a zone keeps its own time. One in UTC is only an instant."""
        if stamps.type.tz == "UTC" and self.time_zone:
            stamps = stamps.cast(pa.timestamp("us", self.time_zone))
        if stamps.type.tz in (None, "UTC"):
            return stamps.cast(pa.timestamp("us"))
        return local_times(stamps)


def _is_text(values: pa.Array) -> bool:
    return pa.types.is_string(values.type) or pa.types.is_dictionary(values.type)


def _without(values: pa.Array, markers: list) -> pa.Array:
    if not markers:
        return values
    return null_where(pc.is_in(values, pa.array(markers, values.type)), values)


def _whole_where_possible(numbers: pa.Array) -> pa.Array:
    """As integers if all of them are. Otherwise as text, with no ".0" after those that are."""
    if pa.types.is_decimal(numbers.type):
        text = numbers.cast(pa.string())
        return pc.replace_substring_regex(text, r"^(-?\d+)\.0+$|^(0)E-\d+$", r"\1\2")
    values = numbers.to_numpy(False)
    is_whole = (np.floor(values) == values) & (np.abs(values) < 2.0**63)
    whole = pa.array(np.where(is_whole, values, 0).astype(np.int64), mask=~is_whole)
    if (is_whole | np.isnan(values)).all():
        return whole
    return pc.coalesce(
        whole.cast(pa.string()), pa.array(values, from_pandas=True).cast(pa.string())
    )
