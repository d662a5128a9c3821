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
from sparkrate.portfolio.portfolio import Portfolio
from sparkrate.rating.lookup import code_name, element, with_codes
from sparkrate.rating.risk_classes import SAME_FREQUENCY, Bins, class_of
from sparkrate.rating.scoring import Rating, risk_class
from sparkrate.runtime.session import frame_of
from sparkrate.stats.block import FOLD, Block, code_type, joint_code
from sparkrate.stats.compress import into_cells, merge_cells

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
        combinations = prod(map(len, portfolio.factors.values()))
        fits_driver = min(combinations, portfolio.entries) <= ALL_COMBINATIONS
        return (DriverRanking if fits_driver else SparkRanking)(portfolio, inputs, rating)

    @property
    def _codes(self) -> dict[str, str]:
        return {name: code_name(number) for number, name in enumerate(self.portfolio.factors)}

    def _labelled(self, coded: DataFrame, columns: tuple[str, ...]) -> DataFrame:
        """With levels in the place of codes."""
        from pyspark.sql import functions as F

        factors = self.portfolio.factors
        names = column_names(factors, {*CELL_COLUMNS, *RANKING_COLUMNS})
        levels = [
            element(factors[name].levels, "string", F.col(code))
            for name, code in self._codes.items()
        ]
        if not self.inputs.has_amounts:
            coded = coded.withColumn("claim_amount", F.lit(None).cast("double"))
        return coded.select(*levels, *columns).toDF(*names, *columns)


class DriverRanking(Ranking):
    def bins(self) -> Bins:
        values = self._cells.values
        frequency = self.rating.rates.frequency(self._cells)
        return Bins.of_cells(frequency, values["exposure"], values["claim_count"])

    def cells_table(self) -> DataFrame:
        values = {name: self._cells.values[name] for name in CELL_COLUMNS}
        values |= {name: np.rint(values[name]).astype(np.int64) for name in ("claim_count", "rows")}
        return self._labelled(self._frame(Block(self._cells.codes, values)), CELL_COLUMNS)

    def ranking_table(self, cuts: list[float]) -> DataFrame:
        ranked = self._combinations()
        frequency = self.rating.rates.frequency(ranked)
        # Equal frequencies go in the order of their levels, whatever rounding made of them.
        order = np.argsort(frequency)
        tier = np.empty(len(order), int)
        tier[order] = np.cumsum(np.diff(np.log(frequency[order]), prepend=0) > SAME_FREQUENCY)
        ranked.values.update(
            frequency=frequency, risk_class=class_of(frequency, cuts).astype(np.int32)
        )
        ranked = ranked.take(np.argsort(tier, kind="stable"))
        ranked.values["rank"] = np.arange(1, len(ranked) + 1)
        return self._labelled(self._frame(ranked), RANKING_COLUMNS)

    @cached_property
    def _cells(self) -> Block:
        return self.portfolio.cells.reduce(_without_folds, merge_cells)

    def _combinations(self) -> Block:
        cells, sizes = (
            self._cells,
            {name: len(each) for name, each in self.portfolio.factors.items()},
        )
        if not sizes or prod(sizes.values()) > ALL_COMBINATIONS:
            return Block(cells.codes, {"exposure": cells.values["exposure"]})
        shape = list(sizes.values())
        observed = joint_code([cells.codes[name] for name in sizes], shape)
        grid = np.indices(shape, code_type(max(shape))).reshape(len(shape), -1)
        exposure = np.bincount(observed, cells.values["exposure"], prod(shape))
        return Block(dict(zip(sizes, grid, strict=True)), {"exposure": exposure})

    def _frame(self, block: Block) -> DataFrame:
        codes = {code: block.codes[name].astype(np.int32) for name, code in self._codes.items()}
        frame = frame_of(pa.table({**codes, **block.values}))
        return frame.coalesce(1 + len(block) // 250_000)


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
        joined = self._cells.join(F.broadcast(frame_of(offsets)), "bin")
        in_bin = Window.partitionBy("bin").orderBy("frequency", *self._codes.values())
        ranked = joined.withColumns(
            {
                "rank": F.col("offset") + F.row_number().over(in_bin),
                "risk_class": risk_class(F.col("frequency"), cuts),
            }
        )
        return self._labelled(ranked, RANKING_COLUMNS)

    @cached_property
    def _cells(self) -> DataFrame:
        from pyspark.sql import functions as F

        inputs, factors = self.inputs, self.portfolio.factors.values()
        rows = with_codes(inputs.used_rows(), inputs.policies.parser, factors)
        amount = F.col("claim_amount") if inputs.has_amounts else F.lit(0.0)
        cells = rows.groupBy(*self._codes.values()).agg(
            F.sum("exposure").alias("exposure"),
            F.sum("claim_count").cast("long").alias("claim_count"),
            F.sum(F.coalesce(amount, F.lit(0.0))).alias("claim_amount"),
            F.count("*").alias("rows"),
        )
        frequency = self.rating.frequency({name: F.col(code) for name, code in self._codes.items()})
        cells = cells.withColumn("frequency", frequency)
        cells = cells.withColumn("bin", F.floor(F.log("frequency") / BIN_WIDTH)).persist()
        self.portfolio.cells.workspace.cleanup.callback(cells.unpersist)
        return cells

    @cached_property
    def _histogram(self) -> pa.Table:
        from pyspark.sql import functions as F

        histogram = self._cells.groupBy("bin").agg(
            F.min("frequency").alias("lowest"),
            F.max("frequency").alias("highest"),
            F.sum("exposure").alias("exposure"),
            F.sum(F.col("exposure") * F.col("frequency")).alias("expected"),
            F.sum("claim_count").alias("claims"),
            F.count("*").alias("cells"),
        )
        return histogram.toArrow().sort_by("bin")


def _without_folds(block: Block) -> Block:
    return into_cells(Block({k: v for k, v in block.codes.items() if k != FOLD}, block.values))
