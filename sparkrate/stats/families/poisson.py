"""The Poisson GLM."""

from typing import Any

import numpy as np

from sparkrate.stats.block import Floats
from sparkrate.stats.families.base import Family, RowTerms


class Poisson(Family):
    name = "poisson"
    parts = ("mean",)
    needs_rows = False

    def row_terms(
        self, predictors: list[Floats], claims: Floats, exposure: Floats, *, information: bool
    ) -> RowTerms:
        (log_rate,) = predictors
        expected = exposure * np.exp(log_rate)
        return RowTerms(claims * log_rate - expected, [claims - expected], {(0, 0): expected})

    def frequency(self, predictors: list[Any], exp: Any) -> Any:
        return exp(predictors[0])
