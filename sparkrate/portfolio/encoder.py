"""Turns checked rows into blocks: codes their levels, draws their folds, and totals each level."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sparkrate.portfolio.checks import CheckedRows
from sparkrate.portfolio.claims import STAND_IN
from sparkrate.portfolio.fine_levels import axes_of
from sparkrate.portfolio.hashing import Hashes, folds_of, hash_of_positions
from sparkrate.portfolio.inputs import POLICY, Inputs
from sparkrate.portfolio.level_totals import LevelTotals
from sparkrate.portfolio.levels import bands_of
from sparkrate.portfolio.policies import PeriodColumns
from sparkrate.portfolio.row_years import YEAR, YearColumn
from sparkrate.portfolio.rows import Rows
from sparkrate.portfolio.scanned import Scanned
from sparkrate.sources.arrays import flags
from sparkrate.sources.batch import Wanted
from sparkrate.sources.source import SourceColumn, wanted_of
from sparkrate.spec.premium import COHORT, cover_factor, deductible_key
from sparkrate.stats.block import FOLD, Block, Integers, code_type, number_key, translate
from sparkrate.stats.compress import compress
from sparkrate.stats.recoding import fine_key

MOST_LEVELS = 50_000


def missing_flag(key: str) -> str:
    return f"{key} is missing"


@dataclass(frozen=True)
class Encoding:
    """What a fit makes of the rows."""

    levels: Mapping[str, SourceColumn]  # by factor; FOLD too, if a column gives it
    cuts: Mapping[str, Sequence[float]]
    keys: Mapping[str, Sequence[SourceColumn]]  # the identifiers to hash and keep, by their name
    flagged: Sequence[str]  # the keys for which it matters where they are missing
    policy: Sequence[SourceColumn]
    folds: int | None  # drawn from the policy's key
    seed: int
    numbers: Mapping[str, SourceColumn]  # kept as they are, by their names in the blocks
    only_with_cover: Mapping[str, SourceColumn]  # the numbers that are 0 without this cover
    year: SourceColumn | None  # kept as the number of COHORT
    period: PeriodColumns | None  # kept as `start` and `end`
    compared_year: YearColumn | None  # kept as YEAR, for the tests of adequacy
    keeps_amounts: bool
    marks_missing_amounts: bool
    keeps_single_claims: bool
    into_cells: bool  # whether sums by cell are all that the run needs
    needs_places: bool  # whether results depend on the key of a row without an id

    @staticmethod
    def of(inputs: Inputs, groups: Collection[str], *, rows_wanted: bool = False) -> Encoding:
        """`groups` are hashed and kept by row; the other factors are coded."""
        spec, validation, reader = inputs.spec, inputs.spec.validation, inputs.reader
        candidates = spec.candidates.values()
        levels, numbers = {}, {}
        for name, factor in spec.factors.items():
            if factor.coordinates:
                for axis, column in zip(axes_of(name), factor.coordinates, strict=True):
                    key = number_key(fine_key(axis))
                    numbers[key] = reader.number_column(column, f"factors.{name}")
                continue
            if factor.is_numeric or factor.bands:
                reader.number_column(spec.column_of(name), f"factors.{name}")
            if factor.is_numeric or factor.has_auto_bands:
                key = number_key(name if factor.is_numeric else fine_key(name))
                numbers[key] = inputs.column_of(name)
            elif name not in groups or name in spec.terms:
                levels[name] = inputs.column_of(name)
        for key, name in spec.premium.columns.items():
            if key != "year":
                numbers[key] = reader.number_column(name, f"premium.{key}")
        year = reader.year_column(spec.premium.year, "premium.year") if spec.premium.year else None
        covers = {kind: inputs.source.column(cover_factor(kind), "") for kind in spec.covers}
        levels |= {column.name: column for column in covers.values()}
        only_with_cover = {
            key: column
            for key in numbers
            for kind, column in covers.items()
            if key.lower() == deductible_key(kind).lower()
        }
        if fold_column := validation and validation.fold_column:
            levels[FOLD] = inputs.source.column(fold_column, "the folds")
        drawn_folds = validation.folds if validation and not fold_column else None

        # A bootstrap and the sample for boosted trees both draw by the policy's key.
        resamples = any(own.resamples or own.is_challenger for own in candidates)
        policy = inputs.id_columns if drawn_folds or spec.bonus_malus or resamples else []
        keys = {inputs.key_of(group): inputs.columns_of(group) for group in groups}
        if resamples or (spec.bonus_malus and policy):
            keys[POLICY] = policy
        several = {name for own in candidates if len(own.random) > 1 for name in own.random}
        period = PeriodColumns.of(reader, spec.policies) if spec.premium.cohort else None
        is_costed = bool(spec.severity or spec.burning_cost)
        single = bool(spec.claim_types or (spec.claims and (is_costed or period)))
        rows_wanted |= any(candidate.distribution.needs_rows for candidate in candidates)
        rows_wanted |= bool(
            keys or numbers or year or period or single or several or spec.bonus_malus
        )
        marks = is_costed and spec.rejects.missing_amounts == "modelled"
        return Encoding(
            levels=levels,
            cuts={name: factor.cuts for name, factor in spec.factors.items() if factor.cuts},
            keys=keys,
            flagged=[inputs.key_of(name) for name in sorted(several.intersection(groups))],
            policy=policy,
            folds=drawn_folds,
            seed=validation.seed if validation else 0,
            numbers=numbers,
            only_with_cover=only_with_cover,
            year=year,
            period=period,
            compared_year=YearColumn.of(inputs) if rows_wanted and spec.adequacy else None,
            keeps_amounts=spec.has_amounts,
            marks_missing_amounts=marks,
            keeps_single_claims=single,
            into_cells=not (rows_wanted or marks),
            needs_places=bool(drawn_folds or resamples),
        )

    @property
    def wanted(self) -> Wanted:
        keys = [column for own in (self.policy, *self.keys.values()) for column in own]
        coded = [*self.levels.values(), *filter(None, [self.year])]
        wanted = wanted_of([*keys, *self.numbers.values()], coded)
        for own in (self.period, self.compared_year):
            wanted = wanted | own.wanted if own else wanted
        return wanted


def encode(batches: Iterable[CheckedRows], encoding: Encoding) -> Iterator[Scanned]:
    """At least one block results. It stops at a factor with too many values."""
    encoder = _Encoder(encoding)
    blocks, block = encoder.blocks(batches), None
    for block in compress(blocks) if encoding.into_cells else blocks:
        yield encoder.scanned(block)
    if block is None or encoder.crowded:
        yield encoder.scanned(encoder.no_rows)


@dataclass
class _Encoder:
    encoding: Encoding
    codes: dict[str, dict[str, int]] = field(default_factory=dict)
    crowded: set[str] = field(default_factory=set)
    no_rows: Block = field(init=False)

    def blocks(self, batches: Iterable[CheckedRows]) -> Iterator[Block]:
        for checked in batches:
            block = self._block(checked)
            claims = block.claims and {name: own[:0].copy() for name, own in block.claims.items()}
            empty = block.take(np.empty(0, np.intp))
            self.no_rows = Block(empty.codes, empty.values, claims)
            if self.crowded:
                return
            if len(block):
                yield block

    def scanned(self, block: Block) -> Scanned:
        spellings = {name: list(self.codes.get(name, ())) for name in block.codes}
        if self.encoding.folds:
            spellings[FOLD] = [str(fold + 1) for fold in range(self.encoding.folds)]
        totals = LevelTotals.of(block, spellings) + LevelTotals(crowded=frozenset(self.crowded))
        return Scanned.of(block, spellings, totals)

    def _block(self, checked: CheckedRows) -> Block:
        encoding, rows = self.encoding, checked.rows
        codes = {name: self._codes(name, rows, column) for name, column in encoding.levels.items()}
        values: dict[str, NDArray[Any]] = {
            n: _hashes(rows, own) for n, own in encoding.keys.items()
        }
        if encoding.folds:
            policy = values[POLICY] if POLICY in values else _hashes(rows, encoding.policy)
            codes[FOLD] = folds_of(policy, encoding.folds, encoding.seed)
        values |= {name: rows.numbers(column) for name, column in encoding.numbers.items()}
        for name, cover in encoding.only_with_cover.items():
            values[name] = np.where(flags(rows.stored(cover)), values[name], 0.0)
        if encoding.year:
            values[number_key(COHORT)] = rows.years(encoding.year)
        if encoding.period:
            values["start"], values["end"] = encoding.period.days(rows)
        if encoding.compared_year:
            values[YEAR] = encoding.compared_year.years(rows)
        for key in encoding.flagged:
            values[missing_flag(key)] = rows.keys(encoding.keys[key]).is_absent
        if encoding.marks_missing_amounts and (amount := checked.claims.amount) is not None:
            values[STAND_IN] = np.where(np.isfinite(amount), np.nan, 0.0)
        block = checked.block(codes, values)
        if not encoding.keeps_amounts:
            block.values.pop("claim_amount", None)
        return block if encoding.keeps_single_claims else Block(block.codes, block.values)

    def _codes(self, name: str, rows: Rows, column: SourceColumn) -> Integers:
        if name in self.encoding.cuts:
            found = bands_of(rows.numbers(column), self.encoding.cuts[name])
        elif (levels := rows.parser.levels(rows.stored(column), MOST_LEVELS)) is not None:
            found = levels
        else:
            self.crowded.add(name)
            return np.zeros(len(rows), np.uint8)
        known = self.codes.setdefault(name, {})
        table = [known.setdefault(spelling, len(known)) for spelling in found[0]]
        if len(known) > MOST_LEVELS:
            self.crowded.add(name)
        return translate(found[1], [np.array(table, code_type(len(known)))])[0]


def _hashes(rows: Rows, columns: Sequence[SourceColumn]) -> Hashes:
    """A row that lacks all its identifiers stands alone."""
    if not columns:
        return hash_of_positions(rows.batch.positions())
    keys = rows.keys(columns)
    if not (is_absent := keys.is_absent).any():
        return keys.model_hashes
    return np.where(is_absent, hash_of_positions(rows.batch.positions()), keys.model_hashes)
