"""A fitted linear model, reduced to what predictions need: its family and coefficients."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sparkrate.caching import cached_property
from sparkrate.stats.block import Block, Floats
from sparkrate.stats.design import Predictor
from sparkrate.stats.families import FAMILIES, Counts, Family
from sparkrate.stats.links import Link
from sparkrate.stats.terms import Term


@dataclass(frozen=True, eq=False)
class LinearModel:
    """The fitted coefficients of one model, which predict for a block. A tariff is made of these.

    A term's coefficients have the shape (term.size,), with one for every level, the base
    included. Predictions have the shape (rows,).
    """

    family: Family
    intercepts: dict[str, float]  # by part
    terms: dict[str, dict[str, tuple[Term, Floats]]]  # by part and name, with their coefficients
    random: tuple[str, ...] = ()  # the factors whose coefficients are the logs of their effects
    cover: str | None = None  # the factor whose code is 0 for the rows that the model leaves out

    @property
    def factors(self) -> list[str]:
        terms = (term for own in self.terms.values() for term, _ in own.values())
        return list(dict.fromkeys(name for term in terms for name in term.factors))

    @property
    def is_multiplicative(self) -> bool:
        """Whether the mean is a constant times the mean part's relativities."""
        family = self.family
        others = any(terms for part, terms in self.terms.items() if part != "mean")
        return not self.factors or (family.link.is_log and family.is_proportional and not others)

    @property
    def depends_on_exposure(self) -> bool:
        return not self.family.is_proportional

    @cached_property
    def predictors(self) -> dict[str, tuple[Predictor, Floats]]:
        return {
            part: (
                Predictor({name: term for name, (term, _) in terms.items()}),
                np.concatenate(
                    [[self.intercepts[part]], *(values for _, values in terms.values())]
                ),
            )
            for part, terms in self.terms.items()
        }

    def parts(self, block: Block) -> list[Floats]:
        parts = []
        for part in self.family.parts:
            predictor, coefficients = self.predictors[part]
            link = self.family.link if part == "mean" else Link()
            chunks = list(block.chunks(predictor.chunk_rows)) if predictor.terms else []
            designs = (predictor.design(chunk) for chunk in chunks or [block])
            with np.errstate(invalid="ignore"):
                values = [
                    design.exp_times(coefficients)
                    if link.is_log
                    else link.mean(design.times(coefficients))
                    for design in designs
                ]
            parts.append(np.concatenate(values))
        return parts

    def mean(self, block: Block) -> Floats:
        """The expected value for a whole year, or for one claim. This is what a tariff charges."""
        return self.within_cover(block, self.family.mean(self.parts(block)) * np.ones(len(block)))

    def predict(self, block: Block) -> Floats:
        """The expected value per unit of each row's own exposure, to compare with the data.

        It differs from `mean` only where claims are not proportional to exposure, as in a hurdle.
        """
        if not isinstance(self.family, Counts):
            return self.mean(block)
        frequency = self.family.frequency(self.parts(block), block.values["exposure"])
        return self.within_cover(block, frequency * np.ones(len(block)))

    def within_cover(self, block: Block, values: Floats) -> Floats:
        """0 for the rows without the model's cover. A block without that factor is of holders."""
        if self.cover is None or self.cover not in block.codes:
            return values
        return np.where(block.codes[self.cover], values, 0.0)

    def holding(self, places: Mapping[str, float]) -> LinearModel:
        """The model with these factors fixed at a level's code or, if numeric, at a value."""
        intercepts = dict(self.intercepts)
        terms: dict[str, dict[str, tuple[Term, Floats]]] = {part: {} for part in self.terms}
        for part, own in self.terms.items():
            for name, (term, coefficients) in own.items():
                for factor in places.keys() & term.factors:
                    term, coefficients = term.at(factor, places[factor], coefficients)
                if term.factors:
                    terms[part][name] = (term, coefficients)
                else:
                    intercepts[part] += float(coefficients[0])
        return replace(self, intercepts=intercepts, terms=terms)

    def as_json(self) -> dict[str, Any]:
        """As a stored tariff holds it. These keys must never change."""
        terms = [item for own in self.terms.values() for item in own.items()]
        return {
            "family": self.family.name,
            "options": self.family.options_as_json(),
            "intercepts": self.intercepts,
            "terms": {
                part: {name: coefficients.tolist() for name, (_, coefficients) in own.items()}
                for part, own in self.terms.items()
            },
            # A term that is not here is the factor of that name.
            "shapes": {
                name: term.as_json()
                for name, (term, _) in terms
                if term.curves or list(term.levels) != [name]
            },
            "random": list(self.random),
            **({"cover": self.cover} if self.cover else {}),
        }

    @staticmethod
    def from_json(stored: Mapping[str, Any]) -> LinearModel:
        def term(name: str, coefficients: list[float]) -> tuple[Term, Floats]:
            if (shape := stored.get("shapes", {}).get(name)) is None:
                return Term({name: len(coefficients)}), np.array(coefficients)
            return Term.from_json(shape), np.array(coefficients)

        random = stored["random"] or []
        return LinearModel(
            FAMILIES[stored["family"]].with_stored_options(stored.get("options", {})),
            stored["intercepts"],
            {
                part: {n: term(n, c) for n, c in own.items()}
                for part, own in stored["terms"].items()
            },
            (random,) if isinstance(random, str) else tuple(random),  # format 1 had one name
            stored.get("cover"),
        )
