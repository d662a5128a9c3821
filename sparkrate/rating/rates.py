"""A fitted model's a priori frequency, as tables to look levels up in."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from sparkrate.engine.model import FittedModel
from sparkrate.stats.block import Block, Floats
from sparkrate.stats.families import FAMILIES


@dataclass(frozen=True)
class Rates:
    family: str
    intercepts: dict[str, float]  # by part
    terms: dict[str, dict[str, list[float]]]  # by part and factor, a coefficient for each level
    random: str | None  # the factor, among the mean's terms, whose coefficients are log effects

    @staticmethod
    def of(model: FittedModel) -> Rates:
        intercepts = {each.part: each.estimate for each in model.coefficients if each.level is None}
        terms: dict[str, dict[str, list[float]]] = {part: {} for part in intercepts}
        for each in model.coefficients:
            if each.level is not None:
                terms[each.part].setdefault(each.term, []).append(each.estimate)
        random = None
        if model.effects is not None:
            random = str(model.candidate.group)
            terms["mean"][random] = np.log(model.effects.effect).tolist()
        return Rates(model.candidate.family, intercepts, terms, random)

    @property
    def factors(self) -> list[str]:
        return list(dict.fromkeys(name for terms in self.terms.values() for name in terms))

    def frequency(self, block: Block) -> Floats:
        """Expected claims per year."""
        frequency = self.combine(
            lambda part, factor: np.array(self.terms[part][factor]).take(block.codes[factor]),
            lambda intercept: np.full(len(block), intercept),
            np.exp,
        )
        return np.asarray(frequency)

    def combine(
        self, look_up: Callable[[str, str], Any], constant: Callable[[float], Any], exp: Any
    ) -> Any:
        """The frequency from each part's coefficients, in NumPy or in Spark alike."""
        family = FAMILIES[self.family]
        parts = [
            exp(
                sum(
                    (look_up(part, name) for name in self.terms[part]),
                    constant(self.intercepts[part]),
                )
            )
            for part in family.parts
        ]
        return family.frequency(parts)
