"""A portfolio ready for fitting: checked, coded, and compressed as far as each model allows."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property, partial
from math import prod

import numpy as np

from sparkrate.errors import InputError, counted
from sparkrate.portfolio.census import Census
from sparkrate.portfolio.encoder import MOST_LEVELS, POLICY
from sparkrate.portfolio.factors import Levels, settle_factor
from sparkrate.portfolio.inputs import Inputs
from sparkrate.portfolio.ledger import Ledger, Totals
from sparkrate.portfolio.levels import MISSING, Factor
from sparkrate.portfolio.rejects import too_many_rejects
from sparkrate.portfolio.scan import scan, suits_driver
from sparkrate.portfolio.scanned import Scanned
from sparkrate.runtime import machine
from sparkrate.runtime.dataset import Dataset, LocalDataset, Workspace
from sparkrate.stats.block import CHUNK_ROWS, FOLD, Block, Floats
from sparkrate.stats.compress import (
    DIRECT_CELLS,
    ROWS_PER_CELL,
    compress,
    fold_equal_rows,
    into_cells,
    merge_cells,
)
from sparkrate.stats.groups import number_groups, split_by_key

MOST_FOLDS = 100
SAMPLE_CELLS = 2**18
GROUPED_ROWS = 2**18


@dataclass(frozen=True)
class Experience:
    """Exposure and claims, by level and fold."""

    exposure: Floats
    claims: Floats

    def without(self, fold: int | None) -> tuple[Floats, Floats]:
        """By level, over the other folds."""
        others = [each for each in range(self.claims.shape[1]) if each != fold]
        return self.exposure[:, others].sum(axis=1), self.claims[:, others].sum(axis=1)


@dataclass
class Portfolio:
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
    ledger: Ledger
    warnings: list[str]
    _derived: dict[str, Dataset[Block]] = field(default_factory=dict)

    @property
    def exposed_rows(self) -> float:
        return self.sums["rows"] - self.sums["unexposed_rows"]

    @property
    def mode(self) -> str:
        datasets = [self.cells, *self._derived.values()]
        local = all(isinstance(dataset, LocalDataset) for dataset in datasets)
        return "driver" if local else "distributed"

    @property
    def cell_count(self) -> int:
        """On executors, an upper bound."""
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
        """For the families that need each exposure and count."""
        if "rows" not in self._derived:
            self._derived["rows"] = self.blocks.transform(partial(map, fold_equal_rows))
        return self._derived["rows"]

    def by_group(self, group: str) -> Dataset[Block]:
        key = self.group_keys[group]
        if key not in self._derived:
            kept = ["exposure", "claim_count", key, *[POLICY] * self.has_policy_keys]
            rows = self.blocks.map(
                lambda each: Block(each.codes, {k: each.values[k] for k in kept})
            )
            self._derived[key] = self.grouped(rows, key)
        return self._derived[key]

    def grouped(self, rows: Dataset[Block], key: str) -> Dataset[Block]:
        """The rows in blocks that hold whole groups."""
        buckets = max(2, -(-self.entries // GROUPED_ROWS))
        if buckets > 1024:  # every block splits into every bucket, so keep the pieces large
            buckets = max(1024, buckets // 8)
        split = partial(split_by_key, key=key, buckets=buckets)
        return rows.shuffle(split, partial(number_groups, key=key), buckets)


def read_portfolio(inputs: Inputs, workspace: Workspace) -> Portfolio:
    spec, groups, warnings = inputs.spec, inputs.experience_groups(), []
    while True:
        selection = inputs.select(groups)
        scanned, census = scan(inputs, selection, workspace)
        if not census.crowded:
            break
        for name in sorted(census.crowded):
            _refuse_unless_random(inputs, name)
            groups.add(name)
            warnings.append(
                f"{name} has more than {MOST_LEVELS:,} levels, too many for a rating table. Its "
                "effects go into bonus_malus_factor. Take it out of factors to save a scan."
            )
    ledger = _reconcile(inputs, census)

    levels = {
        name: Levels.of(
            census.tallies[name], spec.policies.missing, selection.encoding.cuts.get(name)
        )
        for name in (*selection.encoding.levels, FOLD)
    }
    folds = levels.pop(FOLD)
    if spec.validation and spec.validation.column:
        _check_folds(inputs, spec.validation.column, folds.labels)
    factors, experience = {}, {}
    for name, own in levels.items():
        _, exposure, claims = census.tallies[name].renumbered(own.codes, folds.codes)
        experience[name] = Experience(exposure, claims)
        given, column = spec.factors[name], inputs.column_of(name).name
        factors[name] = settle_factor(name, column, given.bands, given.base, own, exposure.sum(1))
        warnings += own.remarks(name)
    _, exposure, claims = census.tallies[FOLD].renumbered(folds.codes, {"all": 0})

    codes = {name: own.codes for name, own in {**levels, FOLD: folds}.items()}
    combinations = prod(map(len, factors.values())) * len(folds.labels)
    blocks, cells = _place(
        scanned.map(partial(Scanned.recode, codes=codes)),
        census,
        combinations,
        spec.engine.mode,
        rows_needed=not selection.encoding.into_cells,
    )
    return Portfolio(
        factors=factors,
        group_keys={name: inputs.key_of(name) for name in groups},
        has_policy_keys=POLICY in selection.encoding.keys,
        folds=folds.labels,
        by_fold=Experience(exposure.T, claims.T),
        experience=experience,
        sums=census.sums,
        entries=census.entries,
        blocks=blocks,
        cells=cells,
        ledger=ledger,
        warnings=warnings,
    )


def _every(block: Block, step: int) -> Block:
    return Block(block.codes, {"exposure": block.values["exposure"]}).take(
        np.arange(0, len(block), step)
    )


def _place(
    blocks: Dataset[Block], census: Census, combinations: int, mode: str, *, rows_needed: bool
) -> tuple[Dataset[Block], Dataset[Block]]:
    """The blocks, and the smallest form that serves a Poisson fit, each where it runs best."""
    few_cells = combinations <= min(DIRECT_CELLS, census.sums["rows"] / ROWS_PER_CELL)
    if (rows_needed or not few_cells) and suits_driver(mode, census.entries, census.nbytes):
        blocks = blocks.on_driver()
    if few_cells and mode != "distributed":
        cells = blocks.reduce(
            lambda each: each if each.is_summed else into_cells(each), merge_cells
        )
        share = max(CHUNK_ROWS // 4, -(-len(cells) // machine.cores()))
        return blocks, LocalDataset(list(cells.chunks(share)), blocks.workspace)
    if rows_needed and (few_cells or isinstance(blocks, LocalDataset)):
        return blocks, blocks.transform(compress)
    return blocks, blocks


def _reconcile(inputs: Inputs, census: Census) -> Ledger:
    """The run's ledger, unless the data is unfit for a tariff."""
    if census.unreadable_rows:
        raise inputs.policies.parser.explain_unreadable()
    label, most = inputs.source.label, inputs.spec.rejects.max_share
    if not census.ledger.read.rows:
        raise InputError(f"{label} has no rows.")
    sums = (
        census.sums.get(name, 0.0) for name in ("rows", "exposure", "claim_count", "claim_amount")
    )
    ledger = inputs.claims.complete(census.ledger + Ledger(used=Totals(*sums)))
    if excess := ledger.excess_of_rejects(most):
        raise too_many_rejects(ledger, inputs.rejects(ledger), excess, most)
    if not ledger.used.claims:
        raise InputError(
            f"{label}: there are no claims in the {counted(ledger.used.rows, 'usable row')}, so no "
            "frequency can be fitted. Check policies.claim_count, or the claims section."
        )
    return ledger


def _refuse_unless_random(inputs: Inputs, name: str) -> None:
    spec = inputs.spec
    if name == FOLD:
        raise InputError(f"cross_validation.column: it may have at most {MOST_FOLDS} values.")
    if name in spec.terms or all(each.group != name for each in spec.frequency.values()):
        raise InputError(
            f'{inputs.source.label}: column "{spec.column_of(name)}" has more than {MOST_LEVELS:,} '
            f"values, too many for factors.{name}. Give it bands, group its values, or take it "
            "out of factors and make it a random effect."
        )


def _check_folds(inputs: Inputs, column: str, folds: tuple[str, ...]) -> None:
    place = f'{inputs.source.label}: column "{column}", which gives the folds,'
    if MISSING in folds:
        raise InputError(f"{place} has missing values. Give every row a fold.")
    if not 2 <= len(folds) <= MOST_FOLDS:
        raise InputError(f"{place} has {counted(len(folds), 'value')}. Use 2 to {MOST_FOLDS}.")
