"""The Poisson GLM."""

from typing import Any

from sparkrate.stats.block import Floats
from sparkrate.stats.families.base import Counts, RowTerms


class Poisson(Counts):
    name = "poisson"
    parts = ("mean",)
    needs_rows = False

    def row_terms(self, parts: list[Floats], y: Any, size: Floats, *, curvature: bool) -> RowTerms:
        mean = size * parts[0]
        return RowTerms(mean, [mean], {(0, 0): mean})


class QuasiPoisson(Poisson):
    """The same coefficients. Their standard errors and tests allow for Pearson's dispersion."""

    name = "quasi_poisson"
