"""Works out from its first bytes how a CSV file was saved."""

from __future__ import annotations

import codecs
import csv
import io
import re
from collections import Counter
from dataclasses import dataclass
from itertools import islice
from math import isclose

from sparkrate.errors import InputError
from sparkrate.spec.sources import Input

DELIMITERS = ",;\t|"
_SAMPLE_ROWS = 2_000


@dataclass(frozen=True)
class Dialect:
    encoding: str
    delimiter: str
    header: tuple[str, ...]
    above: tuple[tuple[str, ...], ...]  # titles and notes before the header
    multiline: bool
    trusts_quotes: bool  # the spec says that quoted text may hold whole lines
    mixed_line_ends: bool


def sniff(head: bytes, options: Input, label: str) -> tuple[Dialect, set[str]]:
    """The dialect, and the decimal marks that the first rows show beyond doubt."""
    if head.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError(f"{label} is a workbook or a zip archive. Save the data as CSV.")
    if head.startswith(b"\x1f\x8b"):
        raise InputError(f"{label} is compressed with gzip. Add .gz to its name.")
    encoding = _encoding(head, options.encoding)
    text = head[: 2**20].decode(encoding, errors="replace").removeprefix("\ufeff")
    if "\0" in text:
        raise InputError(f"{label} is not CSV text. Save it as CSV in UTF-8, or as Parquet.")
    declared = re.match(r'"?sep=(.)"?\r?\n', text)  # Excel's way to say so
    choices = options.delimiter or (declared[1] if declared else DELIMITERS)
    delimiter, rows = max(
        ((each, _rows(text, each)) for each in choices), key=lambda pair: _regularity(pair[1])
    )
    if not rows:
        raise InputError(f"{label} is empty. It needs a header and at least one row.")

    width = _usual_width(rows)
    # A title has fewer fields than the table, or is padded to its width with empty ones.
    wide = (i for i, row in enumerate(rows[:50]) if sum(map(bool, row)) >= max(2, width * 0.6))
    start = next(wide, 0)
    multiline = options.multiline
    if multiline is None:
        multiline = any("\n" in field or "\r" in field for row in rows[:-1] for field in row)
    above = tuple(tuple(row) for row in rows[:start])
    mixed = not encoding.startswith("utf-16") and 0 < head.count(b"\r\n") < head.count(b"\n")
    header = tuple(rows[start])
    dialect = Dialect(encoding, delimiter, header, above, multiline, bool(options.multiline), mixed)
    _refuse_bare_totals(head.decode(encoding, errors="replace"), delimiter, label)
    return dialect, _decimal_marks(rows[start + 1 :])


def _refuse_bare_totals(text: str, delimiter: str, label: str) -> None:
    """A last row with no label, in which two numbers are the sums of their columns."""
    last_line = text.rstrip(f"\r\n {delimiter}").rpartition("\n")[2]
    if not last_line.lstrip('"').startswith(delimiter):
        return

    def number(field: str) -> float:
        plain = field.replace(",", ".")
        return float(plain) if re.fullmatch(r"-?[0-9]+(\.[0-9]+)?", plain) else 0.0

    *rows, last = _rows(text, delimiter, most=None) or [[]]
    sums = [sum(number(row[i]) for row in rows if i < len(row)) for i in range(len(last))]
    equal = [
        isclose(number(field), total, rel_tol=1e-3)
        for field, total in zip(last, sums, strict=True)
        if total
    ]
    if len(rows) > 5 and sum(equal) >= min(2, sum(map(bool, last))):
        raise InputError(
            f'{label} ends with a row of totals, "{last_line[:80]}". Remove it, or it would count '
            "as one more row."
        )


def _encoding(head: bytes, given: str | None) -> str:
    if head.startswith(codecs.BOM_UTF16_LE) or head[1:8:2] == b"\0" * 4:
        return "utf-16le"
    if head.startswith(codecs.BOM_UTF16_BE) or head[0:8:2] == b"\0" * 4:
        return "utf-16be"
    if given:
        return "utf-16le" if given == "utf-16" else given
    if head.isascii():
        return "utf-8"
    # A stray byte in UTF-8 must be reported, not turn every other accent into two letters.
    text = codecs.getincrementaldecoder("utf-8")("replace").decode(head)
    beyond_ascii = len(text) - len(text.encode("ascii", "ignore"))
    return "windows-1252" if 2 * text.count("\ufffd") > beyond_ascii else "utf-8"


def _rows(text: str, delimiter: str, most: int | None = _SAMPLE_ROWS) -> list[list[str]]:
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)
    rows = []
    try:
        for row in islice(reader, most):
            if any(fields := [field.strip() for field in row]):
                rows.append(fields)
    except csv.Error:  # an unclosed quote; reading the rows will say where
        pass
    return rows


def _usual_width(rows: list[list[str]]) -> int:
    counts = Counter(map(len, rows))
    return max(counts, key=lambda width: (counts[width], width))


def _regularity(rows: list[list[str]]) -> tuple[int, int]:
    """The right delimiter splits the most rows, the header among them, into the same fields."""
    width = _usual_width(rows) if rows else 0
    return (sum(len(row) == width for row in rows) if width > 1 else 0), width


def _decimal_marks(rows: list[list[str]]) -> set[str]:
    fields = {field for row in rows for field in row}
    marks = set()
    for mark, other in (".,", ",."):
        m, o = re.escape(mark), re.escape(other)
        number = re.compile(rf"-?(\d+|\d{{1,3}}({o}\d{{3}})+){m}\d+")
        may_be_thousands = re.compile(rf"-?[1-9]\d{{0,2}}{m}\d{{3}}")
        if any(number.fullmatch(each) and not may_be_thousands.fullmatch(each) for each in fields):
            marks.add(mark)
    return marks
