"""From the sums of a scan to the table `monitoring`: each level's limits, and its flag."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from sparkrate.monitoring.fitted import Fitted, type_key
from sparkrate.monitoring.limits import Scatter, amount_variance, count_variance, limits
from sparkrate.monitoring.names import ALL, AMOUNT, CAPPED, CLAIM_TYPE, COUNT, PERIOD, RISK_CLASS
from sparkrate.monitoring.sums import LevelSums
from sparkrate.monitoring.tally import Tally
from sparkrate.portfolio.levels import in_natural_order
from sparkrate.spec.premium import COHORT
from sparkrate.spec.trend import ESTIMATE, SECTIONS
from sparkrate.stats.block import Floats
from sparkrate.tabular import FLAG, WHOLE, numbers, texts

MONITORING = {
    **texts("measure", "factor", "level"),
    **numbers("exposure", "actual", "expected", "lower", "upper"),
    "flagged": FLAG,
    **numbers("actual_to_expected", "z_score", "premium", "loss_ratio"),
    "position": WHOLE,
}


@dataclass(frozen=True)
class Findings:
    """Judges the totals of one scan, so that chance alone raises any flag with `significance`.

    That chance is shared equally among the measures, then among the splits, and then among each
    split's levels. So a factor with thousands of levels does not blunt the tests of the others.
    """

    tally: Tally
    sums: Mapping[str, LevelSums]
    significance: float

    def rows(self) -> Iterator[dict[str, Any]]:
        position = 0
        for measure in self.tally.measures:
            splits = {k: own for k, own in self._splits.items() if ("actual", measure) in own.sums}
            factors = [self._factor_of(key) for key in splits]
            for factor, (key, sums) in zip(factors, splits.items(), strict=True):
                tests = len(self.tally.measures) * len(set(factors))
                tests *= factors.count(factor) * len(sums.levels)
                columns = self._columns(measure, key, sums, self.significance / tests / 2)
                for level, *row in zip(sums.levels, *columns.values(), strict=True):
                    cells = dict(zip(columns, row, strict=True)) | {"position": position}
                    yield {"measure": measure, "factor": factor, "level": level, **cells}
                    position += 1

    @property
    def _fitted(self) -> Fitted:
        return self.tally.own.fitted

    def _factor_of(self, key: str) -> str:
        return CLAIM_TYPE if key in map(type_key, self.tally.claim_types) else key

    @cached_property
    def _splits(self) -> dict[str, LevelSums]:
        """In the order of the table, and with only the levels that have exposure or claims."""
        tally, found = self.tally, {}
        types = map(type_key, tally.claim_types)
        for key in dict.fromkeys([ALL, PERIOD, *types, RISK_CLASS, *tally.factors, *tally.columns]):
            if (sums := self.sums.get(key)) is None:
                continue
            is_used = sums["exposure"] > 0
            for measure in [own for own in tally.measures if ("actual", own) in sums.sums]:
                is_used |= sums["actual", measure].any(axis=1)
            levels = [level for level, own in zip(sums.levels, is_used, strict=True) if own]
            if key in tally.columns or key == PERIOD:
                cuts = tally.columns[key].cuts if key in tally.columns else None
                levels = in_natural_order(levels, cuts)
            if levels:
                found[key] = sums.of_levels(levels)
        return found

    def _columns(
        self, measure: str, key: str, sums: LevelSums, tail: float
    ) -> dict[str, list[Any]]:
        scatter, variance = self._variance(measure, key, sums)
        actual, expected = scatter.actual, sums["expected", measure].sum(axis=1)
        fit_variance = self._fit_variance(measure, key, sums, variance)
        allowance = scatter.allowance(tail)
        variance, fit_variance = variance * allowance, fit_variance * allowance
        lower, upper = limits(expected, variance, fit_variance, tail, is_count=measure == COUNT)
        is_level = self._factor_of(key) not in (ALL, PERIOD, CLAIM_TYPE)
        if measure == AMOUNT and CAPPED in self.tally.measures and is_level:
            # The tariff spreads large losses evenly, and does not claim that they fall so.
            excess = np.maximum(expected - sums["expected", CAPPED].sum(axis=1), 0.0)
            lower, upper = np.maximum(lower - excess, 0.0), upper + excess
        if key == RISK_CLASS:
            pull = self._pull_to_the_mean(sums)
            lower, upper = lower * np.minimum(pull, 1), upper * np.maximum(pull, 1)
        lower = np.where(lower > 0, lower, np.minimum(actual, 0.0))  # recoveries may be all it has
        columns = {
            **{"exposure": sums["exposure"], "actual": actual, "expected": expected},
            **{"lower": lower, "upper": upper, "flagged": (actual < lower) | (actual > upper)},
            "actual_to_expected": _ratios(actual, expected),
            "z_score": _ratios(actual - expected, np.sqrt(variance + fit_variance)),
        }
        if measure == AMOUNT and ("premium", "") in sums.sums:
            columns["premium"] = sums["premium"]
            columns["loss_ratio"] = _ratios(sums["cost with premium"], sums["premium"])
        return {name: own.tolist() for name, own in columns.items()}

    def _variance(self, measure: str, key: str, sums: LevelSums) -> tuple[Scatter, Floats]:
        """Of each level's actual total."""
        scatter = Scatter(sums["actual", measure], sums["expected", measure])
        if measure == COUNT:
            return scatter, count_variance(scatter, sums["spread", measure])
        variance = amount_variance(scatter, sums["spread", measure], sums["squares", measure])
        # The fit may have met large claims of which these rows happen to have none.
        as_fitted = self._fitted_spread(measure, key, sums) * scatter.expected**2
        return scatter, np.maximum(variance, as_fitted / self._volumes(key, sums).clip(1e-12))

    def _fit_variance(self, measure: str, key: str, sums: LevelSums, variance: Floats) -> Floats:
        """Of each level's expected total: as of its actual one, but for the volume of the fit."""
        book, relative = self._splits[ALL], self._error_of_the_mean(measure)
        squared = sums["expected", measure].sum(axis=1) ** 2
        own = relative * squared
        if key != PERIOD:  # the fit had no level for a later period, and its whole book counts
            own = np.maximum(own, variance * self._volumes(key, sums))
        if self._factor_of(key) == CLAIM_TYPE:  # each type has its own trend and controls
            return own * (1 + self._leverage(measure, book))
        return own + relative * squared * self._leverage(measure, sums if key == PERIOD else book)

    def _error_of_the_mean(self, measure: str) -> float:
        """The variance of the fit's overall level, over its square."""
        book = self._splits[ALL]
        scatter, variance = self._variance(measure, ALL, book)
        return float((variance / scatter.expected**2 * self._volumes(ALL, book))[0])

    def _pull_to_the_mean(self, classes: LevelSums) -> Floats:
        """How far each risk class may regress, as a multiple of what is expected of it.

        The highest class collects the rates that the fit overestimated, and the lowest the others.
        For normal log rates, they regress by the share of their variance that is error. Twice
        that is allowed, since a tariff's rates come in clumps.
        """
        expected = np.maximum(classes["expected", COUNT].sum(axis=1), 1e-12)
        logs = np.log(expected / classes["exposure"].clip(1e-12))
        logs -= np.average(logs, weights=expected)
        error = self._fitted.parameters * self._error_of_the_mean(COUNT)
        spread = max(np.average(logs**2, weights=expected), 1e-12)
        return np.exp(-min(2 * error / spread, 1.0) * logs)

    def _volumes(self, key: str, sums: LevelSums) -> Floats:
        """Each level's exposure over the one it had in the fit, or else the same for the book."""
        fitted, by_level = self._fitted, dict[str, float]()
        if (split := self.tally.factors.get(key)) and split.fitted:
            by_level = split.by_name(split.fitted)
        elif key == RISK_CLASS:
            by_level = {str(n): own for n, own in enumerate(fitted.exposures.get(key, ()), 1)}
        before = np.array([by_level.get(level, 0.0) for level in sums.levels])
        of_book = self._splits[ALL]["exposure"][0] / fitted.exposure
        return np.where(before > 0, sums["exposure"] / np.where(before > 0, before, 1), of_book)

    def _fitted_spread(self, measure: str, key: str, sums: LevelSums) -> Floats:
        """The variance of each level's cost in the fit, over its square. 0 where not known."""
        by_key = self._fitted.claims.get(measure, {})
        if key not in by_key:
            return np.zeros(len(sums.levels))
        cost, squares = np.array(by_key[key])
        if split := self.tally.factors.get(key):
            by_name = map(split.by_name, by_key[key])
            cost, squares = (np.array([own[level] for level in sums.levels]) for own in by_name)
        return np.minimum(np.nan_to_num(_ratios(squares, cost**2)), 1.0)

    def _leverage(self, measure: str, sums: LevelSums) -> Any:
        """What estimated trends and controls add to the variance of the fit's mean, as a multiple.

        It grows as the rows lie further from the fit's years, or at a control's rarer levels.
        """
        tariff, fitted = self.tally.own.tariff, self._fitted
        leverage: Any = 0.0
        for factor in [own for own in tariff.all_factors if own.name in tariff.held]:
            name = factor.name
            if factor.values is None:
                leverage = leverage + self._control_leverage(name, int(tariff.held[name]))
            elif name != COHORT or self._estimates_trend(measure):
                mean, variance = fitted.moments(name, factor.values)
                now = _ratios(sums["number", name], sums["exposure"])
                leverage = leverage + np.nan_to_num((now - mean) ** 2 / variance if variance else 0)
        return leverage

    def _control_leverage(self, name: str, held: int) -> float:
        if not (before := self._fitted.exposures.get(name)):
            return 0.0
        *now, unseen = self.sums[name]["exposure"]
        now[held] += unseen
        shares, fitted = np.array(now) / sum(now), np.array(before) / sum(before)
        return max(float(np.nansum(_ratios(shares**2, fitted))) - 1, 0.0)

    def _estimates_trend(self, measure: str) -> bool:
        trend, sections = self._fitted.premium.trend, SECTIONS[: 1 if measure == COUNT else None]
        kinds = {own.target.claim_type for own in self.tally.own.tariff.components}
        return any(trend.of(section, kind) == ESTIMATE for section in sections for kind in kinds)


def _ratios(top: Floats, bottom: Floats) -> Floats:
    return np.divide(top, bottom, out=np.full(len(top), np.nan), where=bottom > 0)
