"""A portfolio ready for fitting: checked, coded, and compressed as far as each model allows."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from math import prod
from typing import Any

import numpy as np

from sparkrate.caching import cached_property
from sparkrate.compute import machine
from sparkrate.compute.dataset import Dataset, LocalDataset
from sparkrate.compute.large_table import LargeTable
from sparkrate.compute.placement import keeps_cells_here, suits_driver
from sparkrate.compute.spark_dataset import SparkDataset
from sparkrate.portfolio.fine_levels import Location
from sparkrate.portfolio.hashing import mix
from sparkrate.portfolio.inputs import POLICY
from sparkrate.portfolio.keys import buckets_for
from sparkrate.portfolio.levels import Factor
from sparkrate.portfolio.reconciliation import Reconciliation
from sparkrate.stats.block import CHUNK_ROWS, FOLD, SUMS, Block, Floats
from sparkrate.stats.compress import (
    DIRECT_CELLS,
    ROWS_PER_CELL,
    compress,
    fold_equal_rows,
    fold_free_rows,
    into_cells,
    merge_cells,
)
from sparkrate.stats.effects.groups import Grouping, number_groups, split_by_key
from sparkrate.stats.folds import Fold
from sparkrate.stats.recoding import fine_key
from sparkrate.stats.terms import Term

SAMPLE_CELLS = 2**18


@dataclass(frozen=True)
class Experience:
    """Exposure and claims, by level and fold."""

    exposure: Floats
    claims: Floats

    def without(self, fold: Fold | None) -> tuple[Floats, Floats]:
        """By level, over the training folds."""
        own = slice(None) if fold is None else fold.trains_on(np.arange(self.claims.shape[1]))
        return self.exposure[:, own].sum(axis=1), self.claims[:, own].sum(axis=1)


@dataclass
class Portfolio:
    """The policies, or their counts or amounts for one model, as `responses` derives them."""

    factors: dict[str, Factor]
    group_keys: dict[str, str]  # of the random effects that are no rating factor
    has_policy_keys: bool
    folds: tuple[str, ...]
    by_fold: Experience  # with a single level
    experience: dict[str, Experience]
    sums: dict[str, float]
    entries: int  # rows or cells in `blocks`
    blocks: Dataset[Block]
    cells: Dataset[Block]  # the least that a Poisson likelihood needs
    reconciliation: Reconciliation
    rejects: Callable[[], LargeTable]
    warnings: list[str]
    engine_mode: str
    mean_claim: float | None = None  # for a model of amounts, the unit of its `claim_count`
    covers: dict[str, str] = field(default_factory=dict)  # by claim type, the factor of its cover
    unheld_types: tuple[str, ...] = ()  # the claim types whose cover no policy holds
    # The automatic factors in the levels from which a search starts. Their codes and their
    # experience are under `fine_key`, since their own names are for what the search makes of them.
    fine: dict[str, Factor] = field(default_factory=dict)
    locations: dict[str, Location] = field(default_factory=dict)
    _derived: dict[str, Dataset[Block]] = field(default_factory=dict)

    def __getstate__(self) -> dict[str, Any]:
        """Folds that are fitted on executors take the portfolio along, but not its sources."""
        return vars(self) | {"rejects": None}

    @property
    def overall(self) -> float:
        """The frequency, or the mean amount."""
        return self.sums["claim_count"] / self.sums["exposure"] * (self.mean_claim or 1.0)

    @property
    def mode(self) -> str:
        datasets = [self.cells, *self._derived.values()]
        return "distributed" if any(isinstance(d, SparkDataset) for d in datasets) else "driver"

    @property
    def cell_count(self) -> int:
        """On executors or on disk, an upper bound."""
        cells = self.cells
        return sum(map(len, cells.items)) if isinstance(cells, LocalDataset) else self.entries

    @cached_property
    def sample(self) -> Block:
        """An even selection of the cells."""
        return self.cells.reduce(
            partial(_every, step=-(-self.cell_count // SAMPLE_CELLS)),
            lambda *both: Block.concatenate(both),
        )

    def rows(self) -> Dataset[Block]:
        """For the families that need each exposure and count, or each amount."""
        if self.mean_claim and self.sums["claim_count"] > 0.5 * self.sums["rows"]:
            return self.blocks  # few rows are without cost, if any
        if "rows" not in self._derived:
            fold = fold_free_rows if self.mean_claim else fold_equal_rows
            self._derived["rows"] = self.blocks.transform(partial(map, fold))
        return self._derived["rows"]

    def by_group(self, grouping: Grouping) -> Dataset[Block]:
        if (name := f"by {grouping.name}") not in self._derived:
            rows = self.blocks.map(partial(_keyed, grouping=grouping))
            self._derived[name] = self.grouped(rows, "outer key")
        return self._derived[name]

    def grouped(self, rows: Dataset[Block], key: str) -> Dataset[Block]:
        """The rows in blocks that hold whole groups."""
        buckets = buckets_for(self.entries)
        split = partial(split_by_key, key=key, buckets=buckets)
        return rows.shuffle(split, partial(number_groups, key=key), buckets)

    def experience_of(self, levels: Mapping[str, int]) -> Experience:
        """By the combinations of these factors' levels."""
        if (name := "\0".join(levels)) not in self.experience:
            tabulate = partial(_tabulate, terms={name: Term(dict(levels))}, folds=len(self.folds))
            self.experience[name] = Experience(*self.cells.sum(tabulate)[name])
        return self.experience[name]

    def of_holders(self, cover: str | None, blocks: Dataset[Block]) -> Portfolio:
        """With those of these rows that hold the cover. Covers are no factors of the result."""
        if not (names := set(self.covers.values())):
            return self.with_blocks(blocks)
        factors = {name: own for name, own in self.factors.items() if name not in names}
        blocks = blocks.map(partial(holders, cover=cover, dropped=names))
        return replace(self, factors=factors, covers={}).with_blocks(blocks)

    def with_blocks(self, blocks: Dataset[Block], **factors: Factor) -> Portfolio:
        """With other rows, and perhaps further factors, and all totals counted anew."""
        factors = self.factors | factors
        entries, nbytes, numbers = blocks.sum(
            lambda b: np.array([len(b), b.nbytes, len(b.numbers)])
        )
        coded = factors | {fine_key(name): factor for name, factor in self.fine.items()}
        combinations = np.inf if numbers else prod(map(len, coded.values())) * len(self.folds)
        blocks, cells = place(blocks, entries, entries, nbytes, combinations, self.engine_mode)
        terms = {name: Term({name: len(factor)}) for name, factor in coded.items()} | {
            FOLD: Term({})
        }

        def count(block: Block) -> list:
            sums = {name: sum(chunk.dot(name) for chunk in block.chunks()) for name in SUMS}
            return [sums, _tabulate(block, terms, folds)]

        folds = len(self.folds)
        sums, tables = cells.sum(count)
        experience = {name: Experience(*table) for name, table in tables.items()}
        return replace(
            self,
            factors=factors,
            by_fold=experience.pop(FOLD),
            experience=experience,
            sums=sums,
            entries=int(entries),
            blocks=blocks,
            cells=cells,
            _derived={},
        )


def place(
    blocks: Dataset[Block],
    rows: float,
    entries: float,
    nbytes: float,
    combinations: float,
    mode: str,
    *,
    rows_needed: bool = True,
) -> tuple[Dataset[Block], Dataset[Block]]:
    """The blocks, and the smallest form that serves a Poisson fit, each where it runs best."""
    few_cells = combinations <= min(DIRECT_CELLS, rows / ROWS_PER_CELL)
    if (rows_needed or not few_cells) and suits_driver(mode, entries, nbytes):
        blocks = blocks.on_driver()
    if few_cells and keeps_cells_here(mode):
        cells = blocks.reduce(lambda b: b if b.is_summed else into_cells(b), merge_cells)
        share = max(CHUNK_ROWS // 4, -(-len(cells) // machine.cores()))
        return blocks, LocalDataset(list(cells.chunks(share)), blocks.workspace)
    if rows_needed and combinations < np.inf and (few_cells or isinstance(blocks, LocalDataset)):
        return blocks, blocks.transform(compress)
    return blocks, blocks


def holders(block: Block, cover: str | None, dropped: Collection[str] = ()) -> Block:
    """The rows that hold the cover, without the `dropped` factors."""
    rows = block if cover is None else block.take(np.flatnonzero(block.codes[cover]))
    return Block(
        {name: own for name, own in rows.codes.items() if name not in dropped}, rows.values
    )


def _tabulate(block: Block, terms: Mapping[str, Term], folds: int) -> dict[str, Floats]:
    tables = {name: np.zeros((2, term.size * folds)) for name, term in terms.items()}
    for chunk in block.chunks():
        fold = chunk.codes.get(FOLD, np.zeros(len(chunk), np.uint8)).astype(np.intp)
        for name, term in terms.items():
            index = fold + term.code(chunk).astype(np.intp) * folds if term.levels else fold
            tables[name] += [
                chunk.tally(m, index, term.size * folds) for m in ("exposure", "claim_count")
            ]
    return {name: table.reshape(2, -1, folds) for name, table in tables.items()}


def _keyed(block: Block, grouping: Grouping) -> Block:
    key = mix(grouping.keys(block).astype(np.uint64)) if grouping.levels else grouping.keys(block)
    values = {name: column for name, column in block.values.items() if name != "claim_amount"}
    if grouping.key != POLICY:
        values.pop(grouping.key, None)
    return Block(block.codes, {**values, "outer key": key})


def _every(block: Block, step: int) -> Block:
    return Block(block.codes, {"exposure": block.values["exposure"]}).take(
        np.arange(0, len(block), step)
    )
