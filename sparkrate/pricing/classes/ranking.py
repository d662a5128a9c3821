"""The portfolio's rating cells, and the ranking of their combinations of levels by frequency."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from itertools import accumulate
from math import prod

import numpy as np
import pyarrow as pa

from sparkrate.compute import machine
from sparkrate.compute.dataset import Dataset, LocalDataset
from sparkrate.compute.disk_dataset import DiskDataset
from sparkrate.compute.large_table import LargeTable
from sparkrate.naming import column_names
from sparkrate.portfolio.levels import Factor
from sparkrate.portfolio.portfolio import Portfolio
from sparkrate.pricing.classes.cuts import Bins
from sparkrate.pricing.classes.ordering import Range, in_order, in_ranges, summed
from sparkrate.pricing.classes.packing import Packing
from sparkrate.spec.model import Spec
from sparkrate.spec.premium import COHORT
from sparkrate.stats.block import Block, Floats, Integers, code_type, joint_code
from sparkrate.stats.compress import sum_by_cell
from sparkrate.tariff.scorer import class_of

# Up to this many, every combination of levels is ranked. Past it, the observed ones are.
ALL_COMBINATIONS = 1_000_000
CELL_COLUMNS = ("exposure", "claim_count", "claim_amount", "rows")
RANKING_COLUMNS = ("frequency", "rank", "risk_class", "exposure")
_TYPES = {"risk_class": pa.int32(), **dict.fromkeys(("claim_count", "rows", "rank"), pa.int64())}
# Sorting takes about this much for each cell. What exceeds the budget is sorted on disk.
_CELL_BYTES = 48
MOST_BYTES_IN_MEMORY = 2**29


class Ranking:
    """Makes the tables `cells` and `risk_classes`, and the bins from which classes are cut.

    `frequency` gives the expected claims per year of each row of a block, and is None for a
    tariff without a frequency model. Few cells are sorted in this process, and give Arrow tables.
    Many are sorted wherever the portfolio is, and give large tables.
    """

    def __init__(
        self, portfolio: Portfolio, spec: Spec, frequency: Callable[[Block], Floats] | None
    ) -> None:
        self._portfolio = portfolio
        self._layout = _Layout(portfolio.factors, spec, frequency)
        # By the rows, since how far they were summed into cells depends on the partitioning.
        most_cells = min(prod(self._layout.levels.values()), portfolio.sums["rows"])
        self._has_many_cells = most_cells > ALL_COMBINATIONS

    def bins(self) -> Bins:
        if not self._has_many_cells:
            return Bins.of_cells(*_for_bins(self._few_cells))
        return self._totals[1].with_exposure()

    def cells_table(self) -> pa.Table | LargeTable:
        layout = self._layout
        if not self._has_many_cells:
            return layout.cells_table(self._few_cells)
        return self._large_table(
            layout.schema(layout.levels, CELL_COLUMNS),
            lambda part: layout.cells_table(part.cells),
        )

    def ranking_table(self, cuts: list[float]) -> pa.Table | LargeTable:
        layout = self._layout
        if layout.can_combine_all and prod(layout.ranked_levels.values()) <= ALL_COMBINATIONS:
            return layout.ranking_table(in_order(self._all_combinations()), 1, cuts)
        if not self._has_many_cells:
            return layout.ranking_table(layout.combinations(in_order(self._few_cells)), 1, cuts)
        counts = dict(sorted(self._totals[0].items()))
        first_ranks = dict(zip(counts, accumulate(counts.values(), initial=1), strict=False))
        return self._large_table(
            layout.schema(layout.ranked_levels, RANKING_COLUMNS),
            lambda part: layout.ranking_table(
                layout.combinations(part.cells), first_ranks[part.number], cuts
            ),
        )

    @cached_property
    def _few_cells(self) -> Block:
        """In the order of their levels."""
        layout = self._layout
        cells = self._portfolio.cells.reduce(
            lambda block: sum_by_cell(layout.sums(block)),
            lambda *both: sum_by_cell(Block.concatenate(both)),
        )
        return layout.entries(cells)

    @cached_property
    def _ranges(self) -> Dataset[Range]:
        blocks, count, layout = self._portfolio.cells, self._portfolio.cell_count, self._layout
        budget = min(MOST_BYTES_IN_MEMORY, machine.memory_bytes() // 16)
        if isinstance(blocks, LocalDataset) and count * _CELL_BYTES > budget:
            blocks = DiskDataset.of(blocks.items, blocks.workspace)
        return in_ranges(blocks, count, layout.entries, layout.frequency, layout.ranked.word_names)

    @cached_property
    def _totals(self) -> tuple[dict[int, int], Bins]:
        """The number of combinations in each range, and the bins of all."""
        layout = self._layout

        def of_range(part: Range) -> tuple[dict[int, int], Bins]:
            count = len(layout.combinations(part.cells))
            return {part.number: count}, Bins.of_even_width(*_for_bins(part.cells))

        return self._ranges.reduce(
            of_range, lambda left, right: (left[0] | right[0], left[1].merged(right[1]))
        )

    def _all_combinations(self) -> Block:
        levels = self._layout.ranked_levels
        shape = list(levels.values())

        def exposure_of(block: Block) -> Floats:
            combination = joint_code([block.codes[name] for name in levels], shape)
            return block.tally("exposure", combination, prod(shape))

        if self._has_many_cells:
            exposure = self._portfolio.cells.sum(exposure_of)
        else:
            cells = self._few_cells
            exposure = exposure_of(Block(self._layout.ranked.unpack(cells), cells.values))
        codes = np.indices(shape, code_type(max(shape))).reshape(len(shape), -1)
        grid = Block(dict(zip(levels, codes, strict=True)), {"exposure": exposure})
        values = {"exposure": exposure, "frequency": self._layout.frequency(grid)}
        return Block(self._layout.ranked.pack(grid), values)

    def _large_table(self, schema: pa.Schema, table_of: Callable[[Range], pa.Table]) -> LargeTable:
        ranges = self._ranges
        if isinstance(ranges, LocalDataset):  # its `map` would make all the tables at once
            ranges = DiskDataset.of(ranges.items, ranges.workspace)
        return LargeTable(schema, ranges.map(table_of))


def _for_bins(cells: Block) -> tuple[Floats, Floats, Floats]:
    return cells.values["frequency"], cells.values["exposure"], cells.values["claim_count"]


class _Layout:
    """Turns a portfolio's blocks into packed cells, and those into tables. Executors get a copy."""

    def __init__(
        self,
        factors: Mapping[str, Factor],
        spec: Spec,
        frequency: Callable[[Block], Floats] | None,
    ) -> None:
        self._labels = {name: f.levels for name, f in factors.items() if name != COHORT}
        self._frequency = frequency
        self._sums = [name for name in CELL_COLUMNS if spec.has_amounts or name != "claim_amount"]
        names = column_names(self._labels, {*CELL_COLUMNS, *RANKING_COLUMNS})
        self._column_names = dict(zip(self._labels, names, strict=True))
        self.levels = {name: len(labels) for name, labels in self._labels.items()}
        # Controls describe the past and not a risk, so they are not ranked.
        controls = {
            name: size
            for name, size in self.levels.items()
            if name in spec.factors and spec.factors[name].control is not None
        }
        self.ranked_levels = {n: size for n, size in self.levels.items() if n not in controls}
        # Two bandings of one column, as a search makes, have combinations that no policy can have.
        has_repeats = any(factor.made_of for factor in factors.values())
        self.can_combine_all = bool(self.ranked_levels) and not has_repeats
        self.ranked = Packing("ranked", self.ranked_levels)
        self._controls = Packing("control", controls)

    def sums(self, block: Block) -> Block:
        """Without folds, and without the exact values of numeric factors, which cells lack."""
        values = {name: block.per_entry(name) for name in self._sums}
        return Block({name: block.codes[name] for name in self.levels}, values)

    def frequency(self, block: Block) -> Floats:
        if self._frequency is None or not len(block):
            return np.ones(len(block))
        return self._frequency(Block(block.codes, {"exposure": block.values["exposure"]}))

    def entries(self, block: Block) -> Block:
        words = self.ranked.pack(block) | self._controls.pack(block)
        return Block(words, self.sums(block).values | {"frequency": self.frequency(block)})

    def combinations(self, cells: Block) -> Block:
        """From cells in the order of their ranks, those that differ only in controls as one."""
        words = {name: cells.codes[name] for name in self.ranked.word_names}
        kept = Block(words, {name: cells.values[name] for name in ("exposure", "frequency")})
        return summed(kept) if self._controls.word_names else kept

    def cells_table(self, cells: Block) -> pa.Table:
        codes = self.ranked.unpack(cells) | self._controls.unpack(cells)
        values = {name: cells.values.get(name) for name in CELL_COLUMNS}
        for name in ("claim_count", "rows"):
            values[name] = np.rint(cells.values[name]).astype(np.int64)
        return self._table(codes, values, len(cells))

    def ranking_table(self, combinations: Block, first_rank: int, cuts: list[float]) -> pa.Table:
        frequency = combinations.values["frequency"]
        values = {
            "frequency": frequency,
            "rank": np.arange(first_rank, first_rank + len(combinations)),
            "risk_class": class_of(frequency, cuts),
            "exposure": combinations.values["exposure"],
        }
        return self._table(self.ranked.unpack(combinations), values, len(combinations))

    def schema(self, factors: Mapping[str, int], columns: Sequence[str]) -> pa.Schema:
        levels = [(self._column_names[name], pa.string()) for name in factors]
        return pa.schema(levels + [(name, _TYPES.get(name, pa.float64())) for name in columns])

    def _table(
        self, codes: Mapping[str, Integers], values: Mapping[str, np.ndarray | None], rows: int
    ) -> pa.Table:
        columns = {
            self._column_names[name]: pa.DictionaryArray.from_arrays(
                codes[name], pa.array(labels, pa.string()), safe=False
            )
            for name, labels in self._labels.items()
            if name in codes
        }
        for name, column in values.items():
            type = _TYPES.get(name, pa.float64())
            columns[name] = pa.nulls(rows, type) if column is None else pa.array(column).cast(type)
        return pa.table(columns)
