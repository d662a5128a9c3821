"""The premium as docs/reference/pricing-methods.md describes it, in pandas and statsmodels alone.

Policies have `id`, `zone`, `fuel`, `year`, `exposure`, `excess`, `bonus` and `now`. Claims have
`id`, `peril` and `paid`. `options` is the spec's `premium`, with all trends as sections, and
with each cover as the name of a true-or-false column.
"""

import numpy as np
import pandas as pd
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy.optimize import brentq

LOG = sm.families.links.Log()
FREQUENCY, SEVERITY = "zone + fuel", "zone"


def setting(value, peril):
    return value.get(peril) if isinstance(value, dict) else value


def fitted(rows, y, terms, family, weights, trend):
    """A function that gives the model's mean for any rows, and the yearly growth that it has."""
    slope = np.log1p(trend) if isinstance(trend, float) else 0.0
    rows = rows.assign(y=y, t=rows.year - 2020)
    formula = f"y ~ {terms}{' + t' if trend == 'estimate' else ''}"
    model = smf.glm(formula, rows, family=family, var_weights=weights, offset=slope * rows.t)
    result = model.fit(tol=1e-12)

    def mean(others):
        others = others.assign(t=others.year - 2020)
        return result.predict(others).to_numpy() * np.exp(slope * others.t.to_numpy())

    return mean, np.exp(slope + result.params.get("t", 0.0))


def trends_of(options, peril):
    """Of the frequency, the severity and the burning cost's model; and that given for the cost."""
    given = options.get("trend", {})
    number, size, cost = (
        setting(given.get(key), peril) for key in ("frequency", "severity", "burning_cost")
    )
    if cost is not None and size is None:
        size = "estimate" if number == "estimate" else (1 + cost) / (1 + (number or 0)) - 1
    both = cost
    if cost is None and "estimate" in (number, size):
        both = "estimate"
    elif cost is None and (number, size) != (None, None):
        both = (1 + (number or 0)) * (1 + (size or 0)) - 1
    return number, size, both, cost


class Peril:
    """One claim type, or all claims."""

    def __init__(self, policies, claims, options, peril):
        self.is_burning = options["route"] == "burning_cost"
        self.period, self.deductible = options.get("rating_period"), options.get("deductible", 0)
        self.deductible = setting(self.deductible, peril) or 0
        self.cover = options.get("cover", {}).get(peril)
        policies = policies[self.holds(policies)]
        claims = claims.merge(policies, on="id")
        claims["capped"] = claims.paid.clip(0, setting(options.get("large_loss_cap"), peril))
        counts, costs = (
            policies.id.map(own).fillna(0)
            for own in (claims.groupby("id").size(), claims.groupby("id").capped.sum())
        )
        number, size, both, given = trends_of(options, peril)
        years, paid = policies.exposure, claims.query("paid > 0")
        self.count, growth = fitted(
            policies, counts / years, FREQUENCY, sm.families.Poisson(), years, number
        )
        ground_up = paid.capped + self.deductibles(paid)
        self.size, _ = fitted(paid, ground_up, SEVERITY, sm.families.Gamma(LOG), None, size)
        if self.is_burning:
            family = sm.families.Tweedie(LOG, var_power=1.5)
            self.burning, _ = fitted(policies, costs / years, FREQUENCY, family, years, both)
            mixed = given is None and number == "estimate" and size is not None
            given = growth * (1 + size) - 1 if mixed else None
        self._spread(policies, paid)

        past = self.modelled(policies, past=True)
        self.loading = self.past_loading = claims.paid.sum() / (years @ past)
        if given is not None:
            grown = past * (1 + given) ** (self.period - policies.year)
            self.loading *= (years @ grown) / (years @ self.modelled(policies))

    def holds(self, rows):
        return rows[self.cover].to_numpy() if self.cover else np.ones(len(rows), bool)

    def deductibles(self, rows):
        is_column = isinstance(self.deductible, str)
        return (
            rows[self.deductible].to_numpy() if is_column else np.full(len(rows), self.deductible)
        )

    def _spread(self, policies, paid):
        money, known = (paid.paid + self.deductibles(paid)).to_numpy(), self.deductibles(policies)
        self.ratios, self.weights = money / self.size(paid), np.ones(len(paid))
        self.range = known.min(), known.max() if self.is_burning else known.min()
        if not self.is_burning:
            reporting = (known <= money[:, None]) @ policies.exposure / policies.exposure.sum()
            self.weights = 1 / np.maximum(reporting, 0.1)
        self.more_cost = np.average(self.weights, weights=money - known.min())

    def left(self, rows, size):
        """T(D) / T(d), and the same for the number of claims."""
        if not isinstance(self.deductible, str):
            return np.ones((2, len(rows)))
        own = self.deductibles(rows)
        above = [size[:, None] * self.ratios - d[:, None] for d in (own, own.clip(*self.range))]
        cost = [np.maximum(excess, 0) @ self.weights for excess in above]
        number = [(excess > 0) @ self.weights for excess in above]
        return np.array([cost[0] / cost[1], number[0] / number[1]])

    def then(self, rows):
        return rows.assign(year=self.period) if self.period else rows

    def modelled(self, rows, *, past=False):
        at = rows if past else self.then(rows)
        if self.is_burning:
            cost = self.burning(at) * self.left(rows, self.size(self.then(rows)))[0]
        else:
            size = self.size(at)
            cost = self.count(at) * (size - self.range[0]) * self.left(rows, size)[0]
            cost *= self.more_cost
        return cost * self.holds(rows)

    def net_frequency(self, rows):
        rows = self.then(rows)
        claims = self.count(rows) * self.left(rows, self.size(rows))[1] * self.weights.mean()
        return claims * self.holds(rows)


class PlainTariff:
    def __init__(self, policies, claims, options, by_peril):
        self.policies, self.options, self.factor, self.smoothed = policies, options, 1.0, []
        parts = claims.groupby("peril") if by_peril else [(None, claims)]
        self.perils = [Peril(policies, own, options, peril) for peril, own in parts]
        if {"smooth", "fixed", "no_claims_discount"} & set(options):
            for cover in {own.cover for own in self.perils}:
                self._smooth([own for own in self.perils if own.cover == cover])
        if options.get("rebalance"):
            years = policies.exposure
            needed = policies.now if "current" in options else self.loaded(policies, True)
            self.factor = brentq(
                lambda factor, loaded=self.loaded(policies, True): (  # noqa: B008
                    years @ (np.maximum(loaded * factor, options.get("minimum", 0)) - needed)
                ),
                0,
                100,
                xtol=1e-13,
            )

    def risk(self, rows, perils=None):
        return sum(own.modelled(rows) * own.loading for own in perils or self.perils)

    def past_risk(self, rows):
        return sum(own.modelled(rows, past=True) * own.past_loading for own in self.perils)

    def kept(self, rows):
        return 1 - rows.bonus.to_numpy() * ("no_claims_discount" in self.options)

    def relativity(self, rows, perils):
        rows = rows.assign(zone="a") if "fixed" in self.options else rows
        years = self.policies.exposure
        costs = [years @ own.modelled(self.policies) * own.loading for own in perils]
        lefts = [own.left(rows, own.size(own.then(rows)))[0] for own in perils]
        return np.average(lefts, axis=0, weights=costs)

    def _smooth(self, perils):
        """One multiplicative tariff, of claim types that the same policies hold."""
        holds, fixed = perils[0].holds, self.options.get("fixed", {}).get("zone", {})
        policies = self.policies[holds(self.policies)]

        def design(rows):
            free = [rows.zone == zone for zone in "bc" if zone not in fixed]
            columns = np.column_stack([np.ones(len(rows)), rows.fuel == "petrol", *free])
            return columns.astype(float), np.log(rows.zone.map(lambda z: fixed.get(z, 1.0)))

        weights = self.kept(policies) * self.relativity(policies, perils)
        columns, offset = design(policies)
        result = sm.GLM(
            self.risk(policies, perils) / weights,
            columns,
            sm.families.Poisson(),
            offset=offset,
            var_weights=weights * policies.exposure,
        ).fit(tol=1e-12)

        def gross(rows):
            rate = np.exp(design(rows)[0] @ result.params + design(rows)[1]).to_numpy()
            return rate * self.relativity(rows, perils) * holds(rows)

        self.smoothed.append(gross)

    def gross(self, rows):
        return sum(part(rows) for part in self.smoothed) if self.smoothed else self.risk(rows)

    def expenses(self, rows):
        given = self.options.get("expenses", {})
        claims = sum(own.net_frequency(rows) for own in self.perils)
        return given.get("per_policy", 0) + given.get("per_claim", 0) * claims

    def loaded(self, rows, discounted):
        share = self.options.get("expenses", {}).get("share", 0) + self.options.get("profit", 0)
        cost = self.gross(rows) * (self.kept(rows) if discounted else 1)
        return (cost + self.expenses(rows)) / (1 - share)

    def scores(self, rows):
        """Without rounding."""
        least = self.options.get("minimum", 0)
        return pd.DataFrame(
            {
                "risk_premium": self.risk(rows),
                "gross_premium": self.gross(rows),
                "fixed_expenses": self.expenses(rows),
                "premium": np.maximum(self.loaded(rows, False) * self.factor, least),
                "payable_premium": np.maximum(self.loaded(rows, True) * self.factor, least),
            }
        )
