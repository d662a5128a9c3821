"""Reads dates from text, as days since 1970."""

from __future__ import annotations

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sparkrate.sources.arrays import flags
from sparkrate.stats.block import Floats

MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_NAME = (
    "(?P<name>jan(?:uary)?|feb(?:ruary)?|mar(?:ch)?|apr(?:il)?|may|june?|july?|aug(?:ust)?|"
    "sep(?:t|tember)?|oct(?:ober)?|nov(?:ember)?|dec(?:ember)?)"
)
_YEAR, _MONTH, _DAY = r"(?P<year>\d{4})", r"(?P<month>\d\d?)", r"(?P<day>\d\d?)"
_END = "(?:[ t]|$)"  # a time may follow
_FORMS = (
    *(f"^{_YEAR}{mark}{_MONTH}{mark}{_DAY}{_END}" for mark in ("-", "/", r"\.")),
    rf"^{_YEAR}(?P<month>\d\d)(?P<day>\d\d)(?:\.0$| |$)",
    rf"^{_DAY}[ /-]?{_NAME}\.?[ /-]?{_YEAR}(?:[ :]|$)",
    rf"^{_NAME}\.? {_DAY},? {_YEAR}(?:[ :]|$)",
)
_BY_ORDER = {
    "day_first": f"^{_DAY}[./-]{_MONTH}[./-]{_YEAR}{_END}",
    "month_first": f"^{_MONTH}[./-]{_DAY}[./-]{_YEAR}{_END}",
}
# Excel's days from 1982 to 2099, which SAS and R do not reach before 2042; and its last day.
_EXCEL_DAYS, EXCEL_LAST_DAY = (30_000, 73_050), 2_958_465
EXCEL_FORM = r"^(?P<days>\d{1,7})(?:[.,]\d+)?$"


def days_in(text: pa.Array, convention: str | None) -> Floats:
    """NaN where there is no date. The text is trimmed, and `convention` is the key `dates`."""
    text, days = pc.ascii_lower(text), np.full(len(text), np.nan)
    for form in [*forms_of(convention), None]:
        if not len(left := np.flatnonzero(np.isnan(days) & flags(text.is_valid()))):
            break
        own = text.take(left)
        days[left] = _from_excel(own, convention) if form is None else _from_parts(own, form)
    return days


def forms_of(convention: str | None) -> list[str]:
    """Patterns of dates in lower case, with the groups year, day, and month or its name."""
    return [_BY_ORDER[convention], *_FORMS] if convention in _BY_ORDER else list(_FORMS)


def excel_calendar(convention: str | None) -> tuple[str, int, int]:
    """Its day 0, and the lowest and highest count that is taken for a date, besides its last."""
    # Before day 61, Excel counts a 29 February 1900 that never was.
    low, high = (61, EXCEL_LAST_DAY) if convention in ("excel", "excel_1904") else _EXCEL_DAYS
    return "1904-01-01" if convention == "excel_1904" else "1899-12-30", low, high


def years_of(days: Floats) -> Floats:
    known = np.nan_to_num(days).astype(np.int64).astype("datetime64[D]")
    return np.where(np.isnan(days), np.nan, known.astype("datetime64[Y]").astype(int) + 1970)


def new_years_day(years: Floats) -> Floats:
    """NaN where a number is no calendar year."""
    is_year = (years >= 1) & (years <= 10_000) & (np.floor(years) == years)
    since_1970 = (np.where(is_year, years, 1970).astype(np.int64) - 1970).astype("datetime64[Y]")
    return np.where(is_year, since_1970.astype("datetime64[D]").astype(np.int64), np.nan)


def _from_parts(text: pa.Array, form: str) -> Floats:
    found = pc.extract_regex(text, form)
    parts = dict(zip((field.name for field in found.type), found.flatten(), strict=True))
    if "name" in parts:
        short = pc.utf8_slice_codeunits(parts["name"], 0, 3)
        parts["month"] = pc.add(pc.index_in(short, pa.array(MONTHS)), 1)
    year, month, day = (
        parts[name].cast(pa.int64()).fill_null(0).to_numpy() for name in ("year", "month", "day")
    )
    months = ((year - 1970) * 12 + month - 1).astype("datetime64[M]")
    first, next_first = (
        own.astype("datetime64[D]").astype(np.int64) for own in (months, months + 1)
    )
    exists = (month >= 1) & (month <= 12) & (day >= 1) & (day <= next_first - first)
    return np.where(exists, first + day - 1, np.nan)


def _from_excel(text: pa.Array, convention: str | None) -> Floats:
    """Excel counts days, and its fraction is the time of day."""
    (whole,) = pc.extract_regex(text, EXCEL_FORM).flatten()
    count = whole.cast(pa.float64()).to_numpy(zero_copy_only=False)
    start, low, high = excel_calendar(convention)
    is_date = ((count >= low) & (count <= high)) | (count == EXCEL_LAST_DAY)
    return np.where(is_date, count + np.datetime64(start).astype(np.int64), np.nan)
