"""The one scan of a monitoring run: rates each batch, and adds up actual and expected claims."""

from __future__ import annotations

import operator
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any

import numpy as np

from sparkrate.diagnostics.lift import Ordering
from sparkrate.monitoring.actual import Actual, missing_amounts
from sparkrate.monitoring.comparison import compared
from sparkrate.monitoring.expected import ByType, Expecter, Pieces
from sparkrate.monitoring.fitted import type_key
from sparkrate.monitoring.names import ALL, AMOUNT, CAPPED, COUNT, PERIOD, RISK_CLASS
from sparkrate.monitoring.periods import Years
from sparkrate.monitoring.splits import ColumnSplit, FactorSplit, Levels, levels_of_years
from sparkrate.monitoring.sums import Key, Summands
from sparkrate.portfolio.checks import CheckedRows
from sparkrate.portfolio.development import Development
from sparkrate.portfolio.hashing import hash_of_positions
from sparkrate.portfolio.reconciliation import Figures
from sparkrate.portfolio.rows import Rows
from sparkrate.sources.arrays import Flags
from sparkrate.sources.batch import Wanted
from sparkrate.sources.source import SourceColumn, wanted_of
from sparkrate.spec.premium import COHORT
from sparkrate.stats.block import Floats, Integers, add, number_key
from sparkrate.tariff.premium import PAYABLE
from sparkrate.tariff.scorer import RatedRows

GROUP_BITS, PERIOD_GROUPS = 12, 256
NO_YEAR = "missing year"


@dataclass(frozen=True)
class Totals:
    """All that a share of the rows adds to a monitoring run."""

    sums: dict[str, Any]

    @property
    def nbytes(self) -> int:
        orderings = sum(own.table.nbytes for own in self.sums["orderings"].values())
        return int(orderings + sum(own.nbytes for own in self.sums["splits"].values()))


@dataclass(frozen=True)
class Tally:
    """What a monitoring run makes of each batch of policies."""

    own: Expecter
    against: Expecter | None
    measures: Sequence[str]
    claim_types: Sequence[str]
    years: Years
    development: Development | None
    factors: Mapping[str, FactorSplit]
    columns: Mapping[str, ColumnSplit]
    keys: Sequence[Sequence[SourceColumn]]  # of rows that belong together, the widest last
    premium: SourceColumn | None
    fills_amounts: bool  # whether a claim without an amount gets its expected size

    @property
    def wanted(self) -> Wanted:
        keys = [column for own in self.keys for column in own]
        coded = [own.column for own in self.columns.values()]
        wanted = self.own.wanted | self.years.wanted
        wanted |= wanted_of([*keys, *filter(None, [self.premium])], coded)
        return wanted | self.against.wanted if self.against else wanted

    @cached_property
    def needs_years(self) -> bool:
        return self.own.needs_years or self.years.by_accident or self.development is not None

    def rate(self, rows: Rows) -> tuple[dict[str, Flags], RatedRows]:
        """The reasons why rows cannot be monitored, and the rated rows."""
        rated, rules = self.own.rate(rows), {}
        for reason, own in rated.reasons.by_name().items():
            rules[reason] = np.zeros(len(rows), bool)
            rules[reason][own] = True
        if self.needs_years:
            rules[NO_YEAR] = self.years.are_missing(rows)
        return rules, rated

    def totals(self, batches: Iterator[CheckedRows]) -> Iterator[Totals]:
        with np.errstate(all="ignore"):
            sums = reduce(add, map(self._sums, batches))
        yield Totals(sums)

    def _sums(self, checked: CheckedRows) -> dict[str, Any]:
        rows, rated = checked.rows, checked.rated
        marks = missing_amounts(checked.claims.amount) if self.fills_amounts else {}
        block, pieces = self.years.pieces(checked, marks)
        rates = self.own.rates(rated, pieces)
        actual = Actual.of(block, self.own.tariff, self.claim_types, self.development, pieces.years)
        if self.fills_amounts:
            actual = {kind: self._filled(own, rates, kind) for kind, own in actual.items()}
        weights = self._weights(actual, pieces)
        expected = {
            measure: {kind: own * weights[kind] for kind, own in rates[measure].items()}
            for measure in self.measures
        }
        variances = {
            measure: self._variances(measure, rates, expected) for measure in self.measures
        }
        claims, groups = Actual.joined(list(actual.values())), pieces.of(self._groups(rows))

        whole = self._figures(pieces.exposure, claims, expected, variances)
        lacks_premium = self._add_premiums(whole, rows, rated, pieces)
        dated = replace(whole, of_pieces=whole.of_pieces | self._held_numbers(rated, pieces))
        undivided = Levels([ALL], np.zeros(len(block), np.intp), 2**GROUP_BITS)
        splits, fewer = {ALL: dated.by(undivided, groups)}, dict[int, Integers]()
        for name, levels in self._splits(rows, rated, pieces):
            if levels.groups not in fewer:
                fewer[levels.groups] = groups & (levels.groups - 1)
            splits[name] = (dated if name == PERIOD else whole).by(levels, fewer[levels.groups])
        orderings = self._orderings(None, whole, _total(weights) if self._is_per_claim else None)
        for kind in self.claim_types:
            cover = self.own.tariff.covers.get(kind)
            holds = 1 if cover is None else pieces.of(rated.coded.block.codes[cover])
            exposure = pieces.exposure * holds
            own = self._figures(exposure, actual[kind], expected, variances, kind)
            splits[type_key(kind)] = own.by(undivided._replace(names=[kind]), groups)
            orderings |= self._orderings(kind, own, weights[kind] if self._is_per_claim else None)

        figures = Figures(checked.exposure, checked.claims.count, checked.claims.amount)
        sums = {
            "splits": splits,
            "orderings": orderings,
            "used": (figures if checked.used is None else figures.take(checked.used)).totals(),
            "lacks_premium": lacks_premium,
            "unseen_levels": self.own.scorer.unseen_levels_of(rows, rated),
        }
        if self.against is not None:
            totals = {m: whole.of_pieces["expected", m] for m in self.measures}
            sums["against"] = compared(
                self.against, rows, pieces, claims, totals, groups, 2**GROUP_BITS
            )
        return sums

    @property
    def _is_per_claim(self) -> bool:
        """A severity alone expects a cost only of the claims that there are."""
        return self.own.tariff.pricing is None and COUNT not in self.measures

    def _weights(self, actual: Mapping[str | None, Actual], pieces: Pieces) -> ByType:
        """What the rates of each claim type are multiplied by."""
        if not self._is_per_claim:
            return dict.fromkeys([None, *actual], pieces.exposure)
        for own in actual.values():  # it has no loadings for nil claims and large losses
            own.values[AMOUNT] = own.values[CAPPED]
        return {
            kind: np.bincount(
                own.row, own.values[COUNT] * (own.values[AMOUNT] > 0), len(pieces.exposure)
            ).astype(float)
            for kind, own in actual.items()
        }

    def _sizes(self, measure: str, rates: Mapping[str, ByType], kind: str | None) -> Any:
        """The expected cost of a claim, or the fit's mean claim where the tariff does not say."""
        costs, counts = rates[measure], rates[COUNT]
        kind = kind if kind in costs else None
        if self._is_per_claim:
            return _total(costs, kind)
        if not counts or (kind is not None and kind not in counts):
            return self.own.fitted.mean_claim
        return np.nan_to_num(_total(costs, kind) / _total(counts, kind), posinf=0.0)

    def _filled(self, actual: Actual, rates: Mapping[str, ByType], kind: str | None) -> Actual:
        for measure in [own for own in self.measures if own != COUNT]:
            sizes = self._sizes(measure, rates, kind)
            actual = actual.with_stand_ins(measure, sizes[actual.row] if np.ndim(sizes) else sizes)
        return actual

    def _variances(
        self, measure: str, rates: Mapping[str, ByType], expected: Mapping[str, ByType]
    ) -> ByType:
        """Of Poisson claims that all have their expected size. Counts need none."""
        costs = {} if measure == COUNT else expected[measure]
        return {kind: own * self._sizes(measure, rates, kind) for kind, own in costs.items()}

    def _figures(
        self,
        exposure: Floats,
        claims: Actual,
        expected: Mapping[str, ByType],
        variances: Mapping[str, ByType],
        kind: str | None = None,
    ) -> Summands:
        of_pieces, of_claims = {("exposure", ""): exposure}, {}
        for measure in self.measures:
            if kind is not None and None in expected[measure]:
                continue  # a cost of all claims together cannot be split by type
            is_modelled = kind is None or kind in expected[measure]
            own = _total(expected[measure], kind) if is_modelled else np.zeros(len(exposure))
            of_pieces["expected", measure] = own
            of_claims["actual", measure] = claims.values[measure]
            if measure == COUNT:
                of_pieces["spread", measure] = own * own
            else:
                of_pieces["spread", measure] = (
                    _total(variances[measure], kind) if is_modelled else own
                )
                of_claims["squares", measure] = claims.squares(measure)
        return Summands(of_pieces, claims.row, of_claims)

    def _add_premiums(self, figures: Summands, rows: Rows, rated: RatedRows, pieces: Pieces) -> int:
        """Earned premiums, and the cost of the rows that have one. Returns how many have none."""
        if AMOUNT not in self.measures or not (self.premium or self.own.tariff.pricing):
            return 0
        own = rated.scores.get(PAYABLE, rated.scores.get("premium"))
        premium = pieces.of(rows.numbers(self.premium) if self.premium else own)
        is_known = np.isfinite(premium)
        figures.of_pieces["premium", ""] = np.where(is_known, premium * pieces.exposure, 0.0)
        cost = figures.of_claims["actual", AMOUNT]
        figures.of_claims["cost with premium", ""] = cost * is_known[figures.claims]
        return pieces.count_rows(~is_known)

    def _held_numbers(self, rated: RatedRows, pieces: Pieces) -> dict[Key, Floats]:
        """For the mean year and the means of numeric controls, to which slopes are extended."""
        values, found = rated.coded.block.values, {}
        for name in self.own.tariff.held:
            numbers = pieces.years if name == COHORT else pieces.of(values.get(number_key(name)))
            if numbers is not None:
                found["number", name] = np.nan_to_num(numbers) * pieces.exposure
        return found

    def _groups(self, rows: Rows) -> Integers:
        """By the widest key that a row has. A row without any stands alone."""
        hashes = None
        for keys in map(rows.keys, self.keys):
            if not (is_absent := keys.is_absent).any():
                hashes = keys.hashes
                continue
            narrower = hash_of_positions(rows.batch.positions()) if hashes is None else hashes
            hashes = np.where(is_absent, narrower, keys.hashes)
        if hashes is None:
            hashes = hash_of_positions(rows.batch.positions())
        return (hashes >> np.uint64(64 - GROUP_BITS)).view(np.int64)

    def _splits(self, rows: Rows, rated: RatedRows, pieces: Pieces) -> Iterator[tuple[str, Levels]]:
        if PERIOD not in self.columns and pieces.years is not None:
            yield PERIOD, levels_of_years(pieces.years, PERIOD_GROUPS)
        by_row = {name: own.levels(rows) for name, own in self.columns.items()}
        by_row |= {name: own.levels(rated.coded) for name, own in self.factors.items()}
        if (cuts := self.own.tariff.class_cuts) is not None:
            names = [str(number + 1) for number in range(len(cuts) + 1)]
            by_row[RISK_CLASS] = Levels(names, rated.scores["risk_class"] - 1, 256)
        for name, levels in by_row.items():
            yield name, levels._replace(codes=pieces.of(levels.codes))

    def _orderings(
        self, kind: str | None, figures: Summands, weight: Floats | None
    ) -> dict[tuple[str, str | None], Ordering]:
        """By measure and claim type. The weight is the exposure, unless another is given."""
        weight, fitted = (
            figures.of_pieces["exposure", ""] if weight is None else weight,
            self.own.fitted,
        )
        found = {}
        for measure in [own for own in self.measures if ("expected", own) in figures.of_pieces]:
            expected, actual = (
                figures.of_pieces["expected", measure],
                figures.of_claims["actual", measure],
            )
            typical = (1.0 if self._is_per_claim else fitted.frequency) * (
                1.0 if measure == COUNT else fitted.mean_claim
            )
            by_piece = np.bincount(figures.claims, actual, len(weight)).astype(float)
            found[measure, kind] = Ordering.of(
                expected / weight / typical, weight, expected, by_piece
            )
        return found


def _total(by_type: ByType, kind: str | None = None) -> Floats:
    """Of one claim type, or of all."""
    return reduce(operator.add, by_type.values()) if kind is None else by_type[kind]
