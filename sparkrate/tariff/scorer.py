"""The one scorer: from a batch of policies to their frequencies, classes and premiums."""

from __future__ import annotations

import operator
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cache, reduce
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from sparkrate.errors import InputError, counted, listed
from sparkrate.portfolio.origins import origin_of
from sparkrate.portfolio.rows import Reasons, Rows
from sparkrate.portfolio.scan import Reader
from sparkrate.sources.arrays import Flags, as_text
from sparkrate.sources.batch import Wanted
from sparkrate.spec.premium import COHORT
from sparkrate.stats.block import Floats, Integers, number_key
from sparkrate.stats.linear_model import LinearModel
from sparkrate.tariff.coding import CodedRows, FactorColumns
from sparkrate.tariff.doubtful_prices import (
    ZERO_PRICE,
    DoubtfulPrices,
    FarRows,
    far_reason,
    has_zero_price,
    price_name,
)
from sparkrate.tariff.policy_terms import PolicyTerms, TermColumns
from sparkrate.tariff.premium import CURRENT, UNCAPPED, Pricing, paid_claims
from sparkrate.tariff.scale import SCALE_COLUMNS, new_policy, relativities

if TYPE_CHECKING:
    from sparkrate.tariff.tariff import MeanOf, Tariff

UNREADABLE = "unreadable value"
NO_FINITE_PRICE = "no finite price"

Scores = dict[str, NDArray[Any]]  # by their columns in `scores`


def unseen_reason(factor: str) -> str:
    return f"unseen level of {factor}"


def impossible_reason(factor: str) -> str:
    return f"impossible value of {factor}"


def charged_column(pricing: Pricing) -> str:
    """The column of `scores` that holds the experience which the premium charges."""
    return "bonus_malus_relativity" if pricing.experience == "scale" else "bonus_malus_factor"


def class_of(frequency: Floats, cuts: list[float]) -> Integers:
    """Class 1 is the highest risk."""
    if len(frequency) == 1:  # for a quote, one comparison with all the cuts is quicker
        return np.array([len(cuts) + 1 - np.count_nonzero(frequency >= cuts)], np.int32)
    classes = np.full(len(frequency), len(cuts) + 1, np.int32)
    for cut in cuts:
        classes -= frequency >= cut
    return classes


@dataclass(frozen=True)
class RatedRows:
    coded: CodedRows
    scores: Scores  # a priori, and of no meaning for a row that has a reason
    reasons: Reasons
    terms: PolicyTerms
    mean_of: Callable[[LinearModel], Floats]  # has the means of the tariff's models at hand


@dataclass(frozen=True)
class UnseenLevels:
    """The rows that were rejected for one factor's unseen levels, and two of those levels."""

    rows: int
    lowest: str
    highest: str

    def __add__(self, other: UnseenLevels) -> UnseenLevels:
        lowest, highest = min(self.lowest, other.lowest), max(self.highest, other.highest)
        return UnseenLevels(self.rows + other.rows, lowest, highest)


@dataclass(frozen=True)
class Scorer:
    """A tariff, bound to the columns of one source."""

    tariff: Tariff
    factors: FactorColumns
    terms: TermColumns
    unseen_levels: str

    @staticmethod
    def of(tariff: Tariff, reader: Reader, unseen_levels: str) -> Scorer:
        reader = reader.deriving(tariff.derived)
        factors = FactorColumns.of(tariff.factors, reader, tariff.out_of_range)
        tariff = replace(tariff, effects=None)
        return Scorer(tariff, factors, TermColumns.of(tariff, reader), unseen_levels)

    @property
    def wanted(self) -> Wanted:
        return self.factors.wanted | self.terms.wanted

    def rate(self, rows: Rows, years: Floats | None = None) -> RatedRows:
        """`years` are each row's own, for a tariff whose trend is not held at the rating period."""
        coded = self.factors.code(rows)
        if years is not None:
            coded.block.values[number_key(COHORT)] = years
        return self.rate_coded(rows, coded)

    def rate_coded(self, rows: Rows, coded: CodedRows) -> RatedRows:
        terms, coded = self.terms.read(rows, coded.block.codes), self.as_priced(coded)
        mean_of = cache(coded.mean)
        scores, rules = self.figures_and_rules(coded, mean_of, terms, rows.unreadable)
        if self.tariff.class_cuts is not None:
            scores["risk_class"] = class_of(scores["frequency"], self.tariff.class_cuts)
        return RatedRows(coded, scores, Reasons.of(rules), terms, mean_of)

    def as_priced(self, coded: CodedRows) -> CodedRows:
        for name, ends in self.tariff.deductible_factors.items():
            coded = coded.held_within(name, *ends)
            # A higher deductible is priced from the claims' sizes, and not along this line.
            coded = replace(coded, far={n: own for n, own in coded.far.items() if n != name})
        return coded

    def figures_and_rules(
        self, coded: CodedRows, mean_of: MeanOf, terms: PolicyTerms, unreadable: Flags | None
    ) -> tuple[Scores, dict[str, Flags]]:
        """The rows' figures, and by reason those that are rejected.

        The SQL export runs this too, with expressions in the place of arrays.
        """
        tariff = self.tariff
        with np.errstate(all="ignore"):
            scores = tariff.figures(mean_of, terms.deductibles, terms.discount, terms.current)

        rules = {} if unreadable is None else {UNREADABLE: unreadable}
        origins = {own.name: origin_of(own) for own in tariff.all_factors}
        for name, is_unseen in coded.unseen.items():
            if self.unseen_levels != "base" and name not in tariff.takes_unseen:
                reason = unseen_reason(origins[name])
                rules[reason] = rules[reason] | is_unseen if reason in rules else is_unseen
        rules |= {impossible_reason(name): own for name, own in coded.impossible.items()}
        rules |= terms.rules
        if tariff.out_of_range == "reject":
            rules |= {far_reason(name): is_far for name, is_far in coded.far.items()}
        are_finite = [np.isfinite(mean_of(model)) for model in tariff.linear_models]
        rules[NO_FINITE_PRICE] = ~reduce(operator.and_, are_finite)
        if tariff.zero_prices == "reject":
            rules[ZERO_PRICE] = has_zero_price(scores)
        return scores, rules

    def doubtful_prices(self, rows: Rows, rated: RatedRows) -> DoubtfulPrices:
        """Among the rows that were scored."""
        tariff, name = self.tariff, price_name(rated.scores)
        prices, is_scored = rated.scores[name], np.ones(len(rows), bool)
        is_scored[rated.reasons.rows] = False
        far = {}
        for factor in tariff.factors if tariff.out_of_range is None else ():
            is_far = rated.coded.far.get(factor.name)
            if is_far is None or not len(own := np.flatnonzero(is_far & is_scored)):
                continue
            few = Rows(rows.batch.take(own), rows.parser)
            held = replace(self, factors=replace(self.factors, holds_at_edge=True)).rate(few)
            numbers = rated.coded.block.values[number_key(factor.name)][own]
            totals = (numbers.min(), numbers.max(), prices[own].sum(), held.scores[name].sum())
            far[factor.name] = FarRows(len(own), *map(float, totals))
        zero_rows = 0 if tariff.zero_prices else (has_zero_price(rated.scores) & is_scored).sum()
        total = prices[is_scored].sum() if len(rated.reasons) else prices.sum()
        terms = {text: int((own & is_scored).sum()) for text, own in rated.terms.remarks.items()}
        return DoubtfulPrices(
            len(rows) - len(rated.reasons), float(total), int(zero_rows), far, terms
        )

    def unseen_levels_of(self, rows: Rows, rated: RatedRows) -> dict[str, UnseenLevels]:
        """By column."""
        found, by_reason = {}, rated.reasons.by_name()
        for finder in self.factors.finders:
            if (own := by_reason.get(unseen_reason(origin_of(finder.factor)))) is not None:
                ends = pc.min_max(as_text(rows.stored(finder.column).take(own)).fill_null(""))
                found[finder.factor.column] = UnseenLevels(len(own), *ends.as_py().values())
        return found


def with_experience(
    tariff: Tariff, scores: Scores, rows: int, effect: Floats | None, level: Integers | None
) -> Scores:
    """Adds the product of the rows' own effects and their places in the scale, and charges one.

    Without a `level`, every row is a new policy.
    """
    scores = dict(scores)
    if effect is not None:
        scores["bonus_malus_factor"] = effect
    if (scale := tariff.scale) is not None:
        level = np.full(rows, new_policy(scale)[0]) if level is None else level
        figures = (level.astype(np.int32), relativities(scale).take(level))
        scores |= dict(zip(SCALE_COLUMNS, figures, strict=True))
    if tariff.pricing is None or not tariff.takes_experience:
        return scores
    factor, frequency = scores[charged_column(tariff.pricing)], paid_claims(scores)
    frequency = None if frequency is None else frequency * factor
    with np.errstate(all="ignore"):
        gross = scores["gross_premium"] * factor
        steps = tariff.pricing.steps(gross, frequency, current=scores.get(CURRENT))
    return scores | {"a_priori_premium": scores.get(UNCAPPED, scores["premium"])} | steps


def score_type(name: str) -> pa.DataType:
    return pa.int32() if name in ("risk_class", "bonus_malus_level") else pa.float64()


def as_columns(scores: Scores, names: list[str], rows: int) -> dict[str, pa.Array]:
    """A figure for which the tariff has no model is null."""
    return {
        name: pa.array(scores[name], score_type(name), from_pandas=True)
        if name in scores
        else pa.nulls(rows, score_type(name))
        for name in names
    }


def refuse_unseen(label: str, unseen: Mapping[str, UnseenLevels]) -> None:
    lines = [
        f'{label}: column "{column}" has {counted(own.rows, "row")} with a level that the tariff '
        f"has not seen, such as {listed(dict.fromkeys([own.lowest, own.highest]))}."
        for column, own in sorted(unseen.items())
    ]
    if lines:
        remedy = "Correct them, fit again, or set scoring.unseen_levels to reject or base."
        raise InputError("\n".join([*lines, remedy]))
