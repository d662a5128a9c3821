"""The portfolio's rating cells, and the ranking of their combinations of levels by frequency."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from math import prod
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa

from sparkrate.naming import column_names
from sparkrate.portfolio.inputs import Inputs
from sparkrate.portfolio.levels import Factor
from sparkrate.portfolio.portfolio import Portfolio
from sparkrate.rating.classes.cuts import SAME_FREQUENCY, Bins, class_of
from sparkrate.rating.expressions import RowLevels, mean_of
from sparkrate.rating.lookup import code_name, element, with_codes
from sparkrate.rating.scoring import Rating, risk_class
from sparkrate.runtime.scratch import kept
from sparkrate.runtime.session import frame_of
from sparkrate.spec.premium import COHORT
from sparkrate.stats.block import FOLD, Block, code_type, joint_code
from sparkrate.stats.compress import into_cells, merge_cells, sum_by_cell

if TYPE_CHECKING:
    from pyspark.sql import DataFrame

# Up to this many, every combination is ranked, on the driver. Past it, the observed ones.
ALL_COMBINATIONS = 1_000_000
# Where Spark does the ranking, cuts fall between frequencies at least this far apart.
BIN_WIDTH = 1e-4
CELL_COLUMNS = ("exposure", "claim_count", "claim_amount", "rows")
RANKING_COLUMNS = ("frequency", "rank", "risk_class", "exposure")


@dataclass
class Ranking:
    portfolio: Portfolio
    inputs: Inputs
    rating: Rating

    @staticmethod
    def of(portfolio: Portfolio, inputs: Inputs, rating: Rating) -> DriverRanking | SparkRanking:
        combinations = prod(len(each) for name, each in portfolio.factors.items() if name != COHORT)
        fits_driver = min(combinations, portfolio.entries) <= ALL_COMBINATIONS
        return (DriverRanking if fits_driver else SparkRanking)(portfolio, inputs, rating)

    @property
    def factors(self) -> dict[str, Factor]:
        return {name: each for name, each in self.portfolio.factors.items() if name != COHORT}

    @property
    def _codes(self) -> dict[str, str]:
        return {name: code_name(number) for number, name in enumerate(self.factors)}

    @property
    def _ranked(self) -> list[str]:
        """Controls describe the past, and not a risk."""
        return [name for name in self.factors if self.inputs.spec.factors[name].control is None]


class DriverRanking(Ranking):
    def bins(self) -> Bins:
        values = self._cells.values
        frequency = self.rating.frequency(self._cells)
        return Bins.of_cells(frequency, values["exposure"], values["claim_count"])

    def cells_table(self) -> pa.Table:
        values = {name: self._cells.values[name] for name in CELL_COLUMNS}
        values |= {name: np.rint(values[name]).astype(np.int64) for name in ("claim_count", "rows")}
        return self._table(Block(self._cells.codes, values), CELL_COLUMNS)

    def ranking_table(self, cuts: list[float]) -> pa.Table:
        ranked = self._combinations()
        frequency = self.rating.frequency(ranked)
        # Equal frequencies go in the order of their levels, whatever rounding made of them.
        order = np.argsort(frequency)
        tier = np.empty(len(order), int)
        tier[order] = np.cumsum(np.diff(np.log(frequency[order]), prepend=0) > SAME_FREQUENCY)
        ranked.values.update(
            frequency=frequency, risk_class=class_of(frequency, cuts).astype(np.int32)
        )
        ranked = ranked.take(np.argsort(tier, kind="stable"))
        ranked.values["rank"] = np.arange(1, len(ranked) + 1)
        return self._table(ranked, RANKING_COLUMNS)

    @cached_property
    def _cells(self) -> Block:
        return self.portfolio.cells.reduce(_without_folds, merge_cells)

    def _combinations(self) -> Block:
        sizes = {name: len(self.factors[name]) for name in self._ranked}
        years = {"exposure": self._cells.values["exposure"]}
        cells = sum_by_cell(Block({name: self._cells.codes[name] for name in sizes}, years))
        if not sizes or prod(sizes.values()) > ALL_COMBINATIONS:
            return Block(cells.codes, {"exposure": cells.values["exposure"]})
        shape = list(sizes.values())
        observed = joint_code([cells.codes[name] for name in sizes], shape)
        grid = np.indices(shape, code_type(max(shape))).reshape(len(shape), -1)
        exposure = np.bincount(observed, cells.values["exposure"], prod(shape))
        return Block(dict(zip(sizes, grid, strict=True)), {"exposure": exposure})

    def _table(self, block: Block, columns: tuple[str, ...]) -> pa.Table:
        names = column_names(self.factors, {*CELL_COLUMNS, *RANKING_COLUMNS})
        levels = {
            name: pa.array(factor.levels, pa.string()).take(block.codes[factor.name])
            for name, factor in zip(names, self.factors.values(), strict=True)
            if factor.name in block.codes
        }
        values = {name: block.values[name] for name in columns}
        if "claim_amount" in values and not self.inputs.spec.has_amounts:
            values["claim_amount"] = pa.nulls(len(block), pa.float64())
        return pa.table(levels | values)


class SparkRanking(Ranking):
    """For portfolios with millions of cells. Only a histogram of them reaches the driver."""

    def bins(self) -> Bins:
        exposed = self._histogram.filter(self._histogram["exposure"].to_numpy() > 0)
        names = ("lowest", "highest", "exposure", "expected", "claims")
        return Bins(*(exposed[name].to_numpy().astype(float) for name in names))

    def cells_table(self) -> DataFrame:
        return self._labelled(self._cells, CELL_COLUMNS)

    def ranking_table(self, cuts: list[float]) -> DataFrame:
        """Ranks within each bin, so that no single task has to sort all cells."""
        from pyspark.sql import Window
        from pyspark.sql import functions as F

        cells = self._histogram["cells"].to_numpy()
        offsets = pa.table({"bin": self._histogram["bin"], "offset": np.cumsum(cells) - cells})
        joined = self._combinations.join(F.broadcast(frame_of(offsets)), "bin")
        in_bin = Window.partitionBy("bin").orderBy(
            "frequency", *map(self._codes.__getitem__, self._ranked)
        )
        ranked = joined.withColumns(
            {
                "rank": F.col("offset") + F.row_number().over(in_bin),
                "risk_class": risk_class(F.col("frequency"), cuts),
            }
        )
        return self._labelled(ranked, RANKING_COLUMNS)

    def _labelled(self, coded: DataFrame, columns: tuple[str, ...]) -> DataFrame:
        """With levels in the place of codes."""
        from pyspark.sql import functions as F

        names = column_names(self.factors, {*CELL_COLUMNS, *RANKING_COLUMNS})
        levels = [
            element(self.factors[factor].levels, "string", F.col(code)).alias(name)
            for name, (factor, code) in zip(names, self._codes.items(), strict=True)
            if code in coded.columns
        ]
        if not self.inputs.spec.has_amounts:
            coded = coded.withColumn("claim_amount", F.lit(None).cast("double"))
        return coded.select(*levels, *columns)

    @cached_property
    def _cells(self) -> DataFrame:
        from pyspark.sql import functions as F

        inputs, factors = self.inputs, self.factors.values()
        rows = with_codes(inputs.used_rows(), inputs.policies.parser, factors)
        amount = F.col("claim_amount") if inputs.spec.has_amounts else F.lit(0.0)
        cells = rows.groupBy(*self._codes.values()).agg(
            F.sum("exposure").alias("exposure"),
            F.sum("claim_count").cast("long").alias("claim_count"),
            F.sum(F.coalesce(amount, F.lit(0.0))).alias("claim_amount"),
            F.count("*").alias("rows"),
        )
        codes = {name: F.col(code) for name, code in self._codes.items()}
        numbers = {f.name: element(f.values, "double", codes[f.name]) for f in factors if f.values}
        row = RowLevels(codes, {each.name: each.base for each in factors}, numbers)
        means = (mean_of(rates, row) for rates in self.rating.rates_of("frequency"))
        cells = cells.withColumn("frequency", sum(means, F.lit(0.0)))
        cells = cells.withColumn("bin", F.floor(F.log("frequency") / BIN_WIDTH))
        return kept(cells, self.portfolio.cells.workspace)

    @property
    def _combinations(self) -> DataFrame:
        from pyspark.sql import functions as F

        if len(self._ranked) == len(self.factors):
            return self._cells
        groups = self._cells.groupBy(
            *map(self._codes.__getitem__, self._ranked), "frequency", "bin"
        )
        return groups.agg(*(F.sum(name).alias(name) for name in ("exposure", "claim_count")))

    @cached_property
    def _histogram(self) -> pa.Table:
        from pyspark.sql import functions as F

        histogram = self._combinations.groupBy("bin").agg(
            F.min("frequency").alias("lowest"),
            F.max("frequency").alias("highest"),
            F.sum("exposure").alias("exposure"),
            F.sum(F.col("exposure") * F.col("frequency")).alias("expected"),
            F.sum("claim_count").alias("claims"),
            F.count("*").alias("cells"),
        )
        return histogram.toArrow().sort_by("bin")


def _without_folds(block: Block) -> Block:
    return into_cells(
        Block({k: v for k, v in block.codes.items() if k not in (FOLD, COHORT)}, block.values)
    )
