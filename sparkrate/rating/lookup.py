"""Finds each row's level of a factor, with Spark expressions alone."""

from __future__ import annotations

import json
import operator
import re
from collections.abc import Iterable, Mapping, Sequence
from functools import reduce
from typing import TYPE_CHECKING, Any

from sparkrate.portfolio.levels import (
    BLANK_RUN,
    MISSING,
    NUMBER,
    WHOLE_NUMBER,
    Factor,
    band_labels,
    level_key,
    spell,
)
from sparkrate.portfolio.parsing import Parser
from sparkrate.portfolio.source import SourceColumn

if TYPE_CHECKING:
    from pyspark.sql import Column, DataFrame

# Spark searches a map from the front, so a longer one is slower than a join.
MAP_ENTRIES = 200


def with_codes(frame: DataFrame, parser: Parser, factors: Iterable[Factor]) -> DataFrame:
    """Adds a column for each factor, named by `code_name`. It is null for an unseen level."""
    codes = {}
    for number, factor in enumerate(factors):
        column = parser.source.column(factor.column, f"factors.{factor.name}")
        lookups = _Lookups(frame, code_name(number))
        if factor.cuts is not None:
            codes[code_name(number)] = _band(parser.number(column), factor)
        else:
            codes[code_name(number)] = _category(column, factor, parser, lookups)
        frame = lookups.frame
    return frame.withColumns(codes) if codes else frame


def code_name(number: int) -> str:
    return f"code{number}"


def element(values: Sequence[Any], kind: str, code: Column) -> Column:
    """`values[code]`"""
    from pyspark.sql import functions as F

    return F.get(constant(list(values), f"array<{kind}>"), code)


def constant(value: Any, schema: str) -> Column:
    """By way of JSON: one call however many entries, and users' text never meets SQL."""
    from pyspark.sql import functions as F

    return F.from_json(F.lit(json.dumps(value)), schema)


class _Lookups:
    def __init__(self, frame: DataFrame, prefix: str) -> None:
        self.frame, self._prefix, self._joins = frame, prefix, 0

    def find(self, key: Column, codes: Mapping[Any, int], kind: str) -> Column:
        from pyspark.sql import functions as F

        if not codes:
            return F.lit(None).cast("int")
        entries = constant(
            [{"key": key, "code": code} for key, code in codes.items()],
            f"array<struct<key: {kind}, code: int>>",
        )
        if len(codes) <= MAP_ENTRIES:
            return F.try_element_at(F.map_from_entries(entries), key)
        self._joins += 1
        key_name, name = (f"{self._prefix}_{part}{self._joins}" for part in ("key", "code"))
        table = self.frame.sparkSession.range(1, numPartitions=1).select(F.inline(entries))
        table = F.broadcast(table.toDF(key_name, name))
        self.frame = self.frame.join(table, key == F.col(key_name), "left")
        return F.col(name)


def _band(number: Column, factor: Factor) -> Column:
    from pyspark.sql import functions as F

    cuts = factor.cuts or ()
    code = {level: position for position, level in enumerate(factor.levels)}
    band = reduce(operator.add, ((number >= cut).cast("int") for cut in cuts))
    codes = [code.get(label) for label in (*band_labels(cuts), MISSING)]
    return element(codes, "int", F.coalesce(band, F.lit(len(cuts) + 1)))


def _category(column: SourceColumn, factor: Factor, parser: Parser, lookups: _Lookups) -> Column:
    from pyspark.sql import functions as F

    by_key = {level.lower(): code for code, level in enumerate(factor.levels)}
    if_missing = F.lit(by_key.get(MISSING)).cast("int")
    markers = [level_key(text) for text in parser.options.missing]
    if MISSING in by_key:
        by_key |= dict.fromkeys(["", *markers], by_key[MISSING])
    by_number = _by_number(by_key)

    if column.kind == "integer":
        whole = {int(k): code for k, code in by_key.items() if re.fullmatch(r"-?[0-9]{1,18}", k)}
        whole |= {
            int(k): code for k, code in by_key.items() if re.fullmatch(r"0|-?[1-9][0-9]{0,17}", k)
        }
        found = lookups.find(column.raw.cast("long"), whole, "long")
        return F.when(column.raw.isNull(), if_missing).otherwise(found)
    text = column.raw.cast("string")
    if column.kind in ("float", "decimal"):
        # Through text, a 32-bit 0.1 is still 0.1.
        found = lookups.find(text.cast("double") + 0.0, by_number, "double")
        return F.when(column.raw.isNull() | F.isnan(column.raw), if_missing).otherwise(found)

    key = F.trim(F.regexp_replace(text, BLANK_RUN, " "))
    key = F.lower(F.regexp_replace(key, WHOLE_NUMBER, "$1"))
    # Coalesce stops at the first hit, so a value spelled as its level never meets a pattern.
    as_shown = {level: code for code, level in enumerate(factor.levels)}
    tries = [lookups.find(text, as_shown, "string")]
    tries.append(lookups.find(F.when(tries[0].isNull(), key), by_key, "string"))
    as_decimal = F.when(text.contains("."), text.try_cast("double"))
    tries.append(lookups.find(as_decimal, by_number, "double"))
    return F.when(text.isNull(), if_missing).otherwise(F.coalesce(*tries))


def _by_number(by_key: Mapping[str, int]) -> dict[float, int]:
    """Where "01" and "1" are both levels, the number 1 is the one that is spelled plainly."""
    numbers = [key for key in by_key if re.match(NUMBER, key) and len(key) < 300]
    plain_last = sorted(numbers, key=lambda key: key == spell(float(key)))
    return {float(key) + 0.0: by_key[key] for key in plain_last}
