"""The Poisson GLM."""

from typing import Any

from sparkrate.stats.block import Floats
from sparkrate.stats.families.base import Family, RowTerms


class Poisson(Family):
    name = "poisson"
    parts = ("mean",)
    needs_rows = False

    def row_terms(
        self, parts: list[Floats], claims: Any, exposure: Floats, *, curvature: bool
    ) -> RowTerms:
        mean = exposure * parts[0]
        return RowTerms(mean, [mean], {(0, 0): mean})

    def frequency(self, parts: list[Any]) -> Any:
        return parts[0]
