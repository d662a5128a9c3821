"""What each column of a source holds, read just as a fit would read it."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sparkrate.caching import cached_property
from sparkrate.compute.dataset import Workspace
from sparkrate.errors import InputError
from sparkrate.portfolio.exclusion import Where
from sparkrate.portfolio.parsing import USUAL_MISSING
from sparkrate.portfolio.rows import Rows
from sparkrate.portfolio.scan import Reader
from sparkrate.sources.arrays import as_text, distinct, trimmed
from sparkrate.sources.batch import Wanted
from sparkrate.sources.source import SourceColumn, name_key
from sparkrate.stats.block import Floats, Integers

SAMPLE_CELLS = 5_000_000


@dataclass(frozen=True)
class ColumnProfile:
    """A column in the source's first rows."""

    column: SourceColumn
    texts: list[str]  # its distinct values, with "" for none
    codes: Integers  # each row's place in `texts`
    numbers: Floats  # by row; NaN where there is none
    days: Floats  # likewise, as days since 1970
    is_date: bool
    markers: list[str]  # words such as n/a among its numbers or dates
    unreadable: str | None  # an example of any other value that is no number

    @property
    def name(self) -> str:
        return self.column.name

    @cached_property
    def known(self) -> Floats:
        return self.numbers[np.isfinite(self.numbers)]

    @property
    def is_number(self) -> bool:
        return bool(len(self.known)) and self.unreadable is None and self.column.kind != "date"

    @property
    def is_whole(self) -> bool:
        return self.is_number and bool((self.known % 1 == 0).all())

    @property
    def is_unique(self) -> bool:
        return len(self.texts) == len(self.codes)


def profiles_of(reader: Reader, where: Where | None) -> tuple[list[ColumnProfile], bool]:
    """Of the source's own and derived columns, and whether they cover all the wanted rows."""
    source, parser = reader.source, reader.parser
    most = max(10_000, SAMPLE_CELLS // len(source.columns))
    sample = source.first_rows(most, source.all_columns)
    if Rows(sample, parser).findings.is_damaged:  # for the count of all damage
        with (workspace := Workspace()).cleanup:
            reader.scan(Wanted(()), partial(map, len), workspace)
    if not len(sample):
        raise InputError(f"{source.label} has no rows.")
    is_complete = len(sample) < most
    wanted = Rows(sample.take(np.arange(min(len(sample), most))), parser)
    if where is not None:
        if len(included := where.included(wanted)):
            wanted = included
        elif is_complete:
            raise where.excludes_all(len(sample), source.label)
        # Otherwise the wanted rows may come later, and the first ones still show the columns.

    derived = {name_key(name): source.column(name, name) for name in reader.scope.names}
    columns = [own for own in source.columns if name_key(own.name) not in derived]
    typed = replace(parser, decimal=None, dots_may_group=False)
    missing, profiles = {*USUAL_MISSING, *parser.missing}, []
    for column in [own for own in (*columns, *derived.values()) if own.kind != "other"]:
        stored, rows = distinct(wanted.stored(column))
        is_used = np.bincount(rows, minlength=len(stored)) > 0
        texts = trimmed(as_text(pc.filter(stored, is_used))).fill_null("").dictionary_encode()
        codes = texts.indices.to_numpy()[(np.cumsum(is_used) - 1)[rows]]
        numbers = (parser if column.kind == "text" else typed).numbers(texts.dictionary).values
        days = parser.days(texts.dictionary).values
        profiles.append(_profile(column, texts.dictionary, codes, numbers, days, missing))
    return profiles, is_complete


def _profile(
    column: SourceColumn,
    values: pa.Array,
    codes: Integers,
    numbers: Floats,
    days: Floats,
    missing: set[str],
) -> ColumnProfile:
    texts, dates = values.to_pylist(), ~np.isnan(days)
    given = np.array([text not in missing for text in texts])
    rows = np.bincount(codes) * given

    def left_over(readable: np.ndarray) -> tuple[list[str], str | None]:
        others = [texts[i] for i in np.flatnonzero(given & ~readable)]
        are_markers = (
            len(others) <= 3
            and not any(re.search(r"\d", text) for text in others)
            and rows[readable].sum() >= 0.8 * rows.sum()
        )
        return (others, None) if are_markers else ([], next(iter(others), None))

    markers, unreadable = left_over(~np.isnan(numbers))
    date_markers, no_date = left_over(dates)
    is_date = bool(dates.any()) and no_date is None
    markers = date_markers if is_date else markers
    return ColumnProfile(
        column, texts, codes, numbers[codes], days[codes], is_date, markers, unreadable
    )
