"""The binomial with a logit link: each year of exposure either has a claim or has none."""

from typing import Any

import numpy as np
import scipy

from sparkrate.stats.block import Floats
from sparkrate.stats.families.base import NUMPY, Counts, RowTerms


def trials(exposure: Floats) -> Floats:
    """A row is cut into equal parts of about a year, and their length multiplies the odds."""
    return np.maximum(np.rint(exposure), 1)


class Binomial(Counts):
    """At most one claim a year. Its mean part is the odds, and further claims are not counted."""

    name = "binomial"
    parts = ("mean",)
    odds_parts = ("mean",)
    default_link = "logit"
    is_proportional = False
    limits_claims = True

    def most_claims(self, exposure: Floats) -> Floats:
        return trials(exposure)

    def row_terms(self, parts: list[Floats], y: Any, size: Floats, *, curvature: bool) -> RowTerms:
        n = trials(size)
        odds = size * parts[0] / n
        chance, loss = odds / (1 + odds), n * np.log1p(odds)
        slope = n * chance
        second = {(0, 0): slope / (1 + odds)}

        rows = np.flatnonzero(y > 0)
        claims, n = y[rows].astype(float), n[rows]
        counted = np.minimum(claims, n)
        ways = (
            scipy.special.gammaln(n + 1)
            - scipy.special.gammaln(counted + 1)
            - scipy.special.gammaln(n - counted + 1)
        )
        shared = claims * np.log(n) - scipy.special.gammaln(claims + 1)
        loss[rows] += shared - ways + (claims - counted) * np.log(odds[rows])
        slope[rows] += claims - counted
        return RowTerms(loss, [slope], second)

    def mean(self, parts: list[Any], maths: Any = NUMPY) -> Any:
        return parts[0] / (1 + parts[0])

    def frequency(self, parts: list[Floats], exposure: Floats) -> Floats:
        return parts[0] / (1 + parts[0] * exposure / trials(exposure))

    def overdispersion(self, parts: list[Floats], exposure: Floats) -> Floats:
        return -1 / trials(exposure)

    def chance(self, parts: list[Floats], claims: int, exposure: Floats) -> Floats:
        return super().chance(parts, claims, exposure) * (claims <= trials(exposure))
