"""CSV files, read by Spark as text alone: its own parsing turns bad numbers into nulls."""

from __future__ import annotations

import operator
from collections import defaultdict
from functools import reduce
from typing import TYPE_CHECKING

from sparkrate.errors import InputError, listed
from sparkrate.portfolio.dialect import Dialect, sniff
from sparkrate.portfolio.files import DataFile, fingerprint, for_spark, is_local
from sparkrate.portfolio.source import (
    DAMAGE,
    FILE,
    NOT_DATA,
    POSITION,
    SPLIT,
    Source,
    SourceColumn,
    name_key,
    origin,
)
from sparkrate.runtime.session import spark_session
from sparkrate.spec.sources import Input

if TYPE_CHECKING:
    from pyspark.sql import Column, DataFrame

# A file up to this size is read by one task, which lets a quoted field hold line breaks.
WHOLE_FILE_BYTES = 2**24
_BROKEN = "_broken"
# Spark lacks Windows-1252, which differs from Latin-1 in these characters only.
_LATIN = "".join(chr(code) for code in range(0x80, 0xA0) if code not in b"\x81\x8d\x8f\x90\x9d")
_WINDOWS = _LATIN.encode("latin-1").decode("windows-1252")


def open_csv(files: list[DataFile], options: Input, label: str, section: str) -> Source:
    by_dialect: dict[Dialect, list[DataFile]] = defaultdict(list)
    marks: set[str] = set()
    head_bytes = max(2**16, WHOLE_FILE_BYTES // len(files))
    # Spark's own writer leaves empty files beside the full ones.
    for file in [file for file in files if file.size] or files:
        if marks and not is_local(file.address) and len(files) > 100:
            next(iter(by_dialect.values())).append(file)  # a job for each would take minutes
            continue
        dialect, seen = sniff(file.head(head_bytes), options, file.label)
        by_dialect[dialect].append(file)
        marks |= seen

    first, *others = by_dialect
    columns = [SourceColumn(name, position, "text") for position, name in enumerate(first.header)]
    for other in others:
        if differing := set(map(name_key, first.header)) ^ set(map(name_key, other.header)):
            raise InputError(
                f"{by_dialect[first][0].label} and {by_dialect[other][0].label} differ in the "
                f"columns {listed(sorted(differing))}. All files of a source need the same ones."
            )

    def load(located: bool) -> DataFrame:
        frames = [_read(each, group, first, section, located) for each, group in by_dialect.items()]
        return reduce(lambda left, right: left.unionByName(right), frames)

    size = sum(file.text_size for file in files)
    decimal = marks.pop() if len(marks) == 1 else None
    doubt = decimal is None and first.delimiter != ","
    return Source(
        label,
        columns,
        load,
        fingerprint(files),
        size_bytes=size,
        decimal=decimal,
        dots_may_group=doubt,
    )


def _read(
    dialect: Dialect, files: list[DataFile], first: Dialect, section: str, located: bool
) -> DataFrame:
    """The files' rows, with the columns in the order of the first file."""
    from pyspark.sql import functions as F

    keys = [name_key(name) for name in first.header]
    same_order = keys == [name_key(name) for name in dialect.header]
    aliases = [
        f"c{position if same_order else keys.index(name_key(name))}"
        for position, name in enumerate(dialect.header)
    ]
    whole = dialect.multiline or dialect.encoding.startswith("utf-16")
    whole = whole or all(file.is_gzip or file.size <= WHOLE_FILE_BYTES for file in files)
    reader = spark_session().read.options(
        sep=dialect.delimiter,
        escape='"',
        encoding="ISO-8859-1" if dialect.encoding == "windows-1252" else dialect.encoding,
        multiLine=whole,
        ignoreLeadingWhiteSpace=True,
        ignoreTrailingWhiteSpace=True,
        columnNameOfCorruptRecord=_BROKEN,
        columnPruning=False,  # or a row with too few or too many fields would pass
    )
    if dialect.mixed_line_ends:  # Spark would take the first kind for all
        reader = reader.option("lineSep", "\n")
    schema = ", ".join(f"{alias} string" for alias in [*aliases, _BROKEN])
    text = reader.schema(schema).csv([for_spark(file.address) for file in files])

    fields = [F.col(alias) for alias in aliases]
    if dialect.encoding == "windows-1252":
        fields = [F.translate(field, _LATIN, _WINDOWS) for field in fields]
    frame = text.select(
        *(field.alias(alias) for field, alias in zip(fields, aliases, strict=True)),
        *origin(located),
        _damage(fields, dialect, section).alias(DAMAGE),
    )
    return frame.select(*sorted(aliases, key=lambda a: int(a[1:])), FILE, SPLIT, POSITION, DAMAGE)


def _damage(fields: list[Column], dialect: Dialect, section: str) -> Column:
    """As "what is wrong|remedy"; NOT_DATA for headers, titles and empty rows; otherwise null."""
    from pyspark.sql import functions as F

    def is_row(expected: tuple[str, ...]) -> Column:
        pairs = list(zip(fields, [*expected, *[""] * len(fields)], strict=False))
        unmarked = F.replace(fields[0], F.lit("\ufeff"), F.lit(""))
        pairs[0] = (F.btrim(unmarked, F.lit('" ')), expected[0].strip('"'))
        same = [F.trim(F.coalesce(field, F.lit(""))) == name for field, name in pairs]
        return F.when(same[0], F.array_min(F.array(*same))).otherwise(False)

    not_data = [is_row(row) for row in (*dialect.above, dialect.header)]
    not_data.append(F.coalesce(*fields).isNull())
    is_total = F.lower(fields[0]).isin("total", "totals", "total:", "grand total", "sum")
    has_gap = reduce(operator.or_, (field.isNull() for field in fields))
    damage = (
        F.when(reduce(operator.or_, not_data), NOT_DATA)
        .when(
            F.col(_BROKEN).isNotNull(),
            f"with more or fewer fields than the header's {len(fields)}|If the file was cut off, "
            "export it again. Put quotes around text that holds the delimiter. If quoted text "
            f"has line breaks, set {section}.multiline: true.",
        )
        .when(is_total & has_gap, "of totals|Remove it, or it would count as one more row.")
    )
    text = F.concat_ws("", *fields)
    if not dialect.trusts_quotes:
        field = rf"[^\n\x{{{ord(dialect.delimiter):x}}}]*\x{{{ord(dialect.delimiter):x}}}"
        damage = damage.when(
            text.contains("\n") & text.rlike(rf"\n({field}){{{len(fields) - 1}}}"),
            "with a quote that is not closed, so that it swallows further rows|Close the quote. "
            f"If the text really holds such lines, set {section}.multiline: true.",
        )
    if dialect.encoding != "utf-8":
        return damage
    return damage.when(
        text.contains("\ufffd"),
        f"with bytes that are not UTF-8|Set {section}.encoding: windows-1252, or save it as UTF-8.",
    )
