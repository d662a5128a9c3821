"""Adds the scorer's columns to a pandas or Spark DataFrame."""

from __future__ import annotations

import atexit
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa

from sparkrate.compute.dataset import Workspace, in_threads
from sparkrate.compute.large_table import LargeTable
from sparkrate.naming import making_way
from sparkrate.portfolio.derived import needs_of
from sparkrate.portfolio.parsing import Parser
from sparkrate.portfolio.rows import Rows
from sparkrate.portfolio.scan import Reader
from sparkrate.progress import log
from sparkrate.sources.arrays import decoded, null_where, trimmed
from sparkrate.sources.batch import Batch
from sparkrate.sources.frames import alias, by_position, source_of_frame
from sparkrate.sources.memory import source_of_pandas
from sparkrate.sources.source import wanted_of
from sparkrate.sources.udfs import row_function
from sparkrate.stats.block import Floats, add
from sparkrate.tariff.doubtful_prices import DoubtfulPrices
from sparkrate.tariff.effects import Groups, OwnEffect, effects_in_memory, stored_effects
from sparkrate.tariff.scorer import (
    RatedRows,
    Scorer,
    UnseenLevels,
    as_columns,
    refuse_unseen,
    score_type,
    with_experience,
)

if TYPE_CHECKING:
    import pandas as pd
    from pyspark.sql import DataFrame

    from sparkrate.tariff.tariff import Tariff

_LABEL = "policies"
# Executors read a larger source themselves, so that it is never all in this process.
_MOST_ROWS_SENT_TO_SPARK = 2**18


def score_pandas(tariff: Tariff, policies: pd.DataFrame, unseen_levels: str) -> pd.DataFrame:
    described = source_of_pandas(policies.iloc[:0], _LABEL)
    required, optional = (
        needs_of(tariff.derived, own)[1] for own in (tariff.columns, tariff.optional_columns)
    )
    names = [*required, *filter(described.find, optional)]
    needed = sorted({described.column(name, "the tariff").position for name in names})
    given = policies.iloc[:, needed] if needed else policies.iloc[:, :0].assign(_none=False)
    reader = Reader.of(source_of_pandas(given, _LABEL), tariff.reading, _LABEL)
    reader = reader.deriving(tariff.derived)
    scorer, source = Scorer.of(tariff, reader, unseen_levels), reader.source
    with (workspace := Workspace()).cleanup:
        effects = zip(tariff.own_effects, effects_in_memory(tariff, workspace), strict=True)
        lookups = [(own.groups_in(source), values) for own, values in effects]

    def score(batch: Batch) -> tuple[pa.Table, dict[str, UnseenLevels], DoubtfulPrices]:
        rated = scorer.rate(rows := Rows(batch, reader.parser))
        found = [values(groups.levels(rows))["effect"] for groups, values in lookups]
        table = _Columns(scorer).of_rated(rated, np.prod(found, axis=0) if found else None)
        return table, scorer.unseen_levels_of(rows, rated), scorer.doubtful_prices(rows, rated)

    batches = [batch for part in source.parts for batch in part.read(source.all_columns)]
    tables, unseen, doubtful = [], dict[str, UnseenLevels](), DoubtfulPrices()
    for table, own, prices in in_threads(score, batches or [source.no_rows()]):
        tables.append(table)
        unseen, doubtful = add(unseen, own), doubtful + prices
    if unseen_levels == "fail":
        refuse_unseen(_LABEL, unseen)
    for warning in doubtful.warnings(tariff):
        log.warning("%s", warning)
    added, names = pa.concat_tables(tables), [str(name) for name in policies.columns]
    moved = zip(names, making_way(names, added.column_names), strict=True)
    policies = policies.rename(columns={old: new for old, new in moved if old != new})
    return policies.assign(**{name: added[name].to_numpy() for name in added.column_names})


def score_source(tariff: Tariff, address: str | os.PathLike[str], unseen_levels: str) -> DataFrame:
    """A file, folder or table, as a Spark DataFrame with its scores."""
    reader = Reader.open(tariff.reading, _LABEL, address)
    if sum(part.rows for part in reader.source.parts) > _MOST_ROWS_SENT_TO_SPARK:
        reader.mode = "distributed"
    columns, is_padded = reader.source.columns, reader.source.is_padded
    schema = pa.schema((alias(column.position), column.type) for column in columns)

    def as_table(rows: Rows) -> pa.Table:
        arrays = [decoded(rows.batch.columns[column.position]) for column in columns]
        return pa.table(list(map(trimmed, arrays)) if is_padded else arrays, schema.names)

    # What is read stays until the process ends, since Spark reads it only when it is asked to.
    atexit.register((workspace := Workspace()).cleanup.close)
    parts = reader.scan(reader.source.all_columns, partial(map, as_table), workspace).results
    frame = LargeTable(schema, parts).to_frame().toDF(*(column.name for column in columns))
    return score_spark(tariff, frame, unseen_levels, reader.parser)


def score_spark(
    tariff: Tariff, policies: DataFrame, unseen_levels: str, parser: Parser | None = None
) -> DataFrame:
    """The scorer runs as a pandas UDF, so the other columns never leave Spark."""
    from pyspark.sql import functions as F

    reader = Reader.of(source_of_frame(policies, _LABEL), tariff.reading, _LABEL)
    reader.parser = parser or reader.parser
    reader = reader.deriving(tariff.derived)
    scorer, frame = Scorer.of(tariff, reader, unseen_levels), by_position(policies)
    if unseen_levels == "fail":
        with (workspace := Workspace()).cleanup:
            step = partial(map, lambda rows: scorer.unseen_levels_of(rows, scorer.rate(rows)))
            scan = reader.try_scan(scorer.wanted, step, workspace)
            refuse_unseen(_LABEL, scan.results.sum(dict))
    further = []
    if (effects := stored_effects(tariff, Workspace())) is not None:
        frame = _with_effects(frame, reader, tariff.own_effects, effects.to_frame())
        further.append(F.col("effect"))

    columns, own_parser = _Columns(scorer), reader.parser

    def score(batch: Batch, *effect: pa.Array) -> pa.Table:
        factor = effect[0].to_numpy() if effect else None
        return columns.of_rated(scorer.rate(Rows(batch, own_parser)), factor)

    scores = row_function(score, reader.source.columns, scorer.wanted, columns.schema, *further)
    names = making_way(policies.columns, columns.schema.names)
    own = [F.col(alias(position)).alias(name) for position, name in enumerate(names)]
    return frame.withColumn("scores", scores).select(*own, "scores.*")


@dataclass(frozen=True)
class _Columns:
    """Those that are added. A row that has a reason has no figures."""

    scorer: Scorer

    @property
    def names(self) -> list[str]:
        return self.scorer.tariff.frame_outputs

    @property
    def schema(self) -> pa.Schema:
        return pa.schema({n: score_type(n) for n in self.names} | {"reject_reason": pa.string()})

    def of_rated(self, rated: RatedRows, effect: Floats | None) -> pa.Table:
        count, reasons = len(rated.coded.block), rated.reasons
        scores = with_experience(self.scorer.tariff, rated.scores, count, effect, None)
        columns = as_columns(scores, self.names, count)
        rule = np.full(count, -1)
        rule[reasons.rows] = reasons.rule
        if len(reasons):
            columns = {name: null_where(rule >= 0, own) for name, own in columns.items()}
        reason = pa.array(reasons.names, pa.string()).take(pa.array(rule, mask=rule < 0))
        return pa.table(columns | {"reject_reason": reason})


def _with_effects(
    frame: DataFrame, reader: Reader, wanted: Sequence[OwnEffect], stored: DataFrame
) -> DataFrame:
    """Adds their product as `effect`. Spark does the join, on levels that the scorer spells."""
    from pyspark.sql import functions as F

    frame, parser = frame.withColumn("effect", F.lit(1.0)), reader.parser
    schema = pa.schema({"level": pa.string()})

    def levels_of(groups: Groups) -> Callable[..., Any]:
        return lambda batch: pa.table([groups.levels(Rows(batch, parser))], ["level"]).cast(schema)

    for effect in wanted:
        groups = effect.groups_in(reader.source)
        spelled = row_function(
            levels_of(groups), reader.source.columns, wanted_of(groups.columns), schema
        )
        own = stored.where((F.col("model") == effect.model) & (F.col("group") == effect.group))
        own = own.select("level", F.col("effect").alias("own"))
        frame = frame.withColumn("level", spelled["level"]).join(own, "level", "left")
        frame = frame.withColumn("effect", F.col("effect") * F.coalesce("own", F.lit(1.0)))
        frame = frame.drop("level", "own")
    return frame
