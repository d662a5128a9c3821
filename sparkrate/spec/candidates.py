"""The keys of a candidate model, and of the contest between candidates."""

from __future__ import annotations

from typing import Literal, Self

from pydantic import (
    Field,
    field_validator,
    model_validator,
)

from sparkrate.errors import suggest
from sparkrate.spec.section import Names, Section
from sparkrate.stats.families import FAMILIES

MOST_SEARCHED_ZERO_TERMS = 6


class Candidate(Section):
    family: str = "poisson"
    terms: Names
    zero_terms: Names = []
    search_zero_terms: bool = False
    random: dict[str, Literal["gamma"]] = {}
    max_iterations: int = Field(100, ge=1, le=10_000)

    @field_validator("family")
    @classmethod
    def _known(cls, family: str) -> str:
        if family not in FAMILIES:
            raise ValueError(f'there is no family "{family}". {suggest(family, FAMILIES)}')
        return family

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.zero_terms or self.search_zero_terms) and "zero" not in FAMILIES[
            self.family
        ].parts:
            raise ValueError(f"{self.family} has no zero part. Remove zero_terms, or use zip.")
        if self.search_zero_terms and not 0 < len(self.zero_terms) <= MOST_SEARCHED_ZERO_TERMS:
            raise ValueError(
                f"search_zero_terms tries every subset of zero_terms. List 1 to "
                f"{MOST_SEARCHED_ZERO_TERMS} factors there."
            )
        if self.random and self.family != "poisson":
            raise ValueError("a random effect needs family: poisson.")
        if len(self.random) > 1:
            raise ValueError("a model takes one random effect. Make the others terms.")
        if self.group in self.terms:
            raise ValueError(f'"{self.group}" is both a term and a random effect. Keep one.')
        return self

    @property
    def group(self) -> str | None:
        return next(iter(self.random), None)

    @property
    def terms_by_part(self) -> dict[str, list[str]]:
        terms = {"mean": self.terms, "zero": self.zero_terms}
        return {part: terms[part] for part in FAMILIES[self.family].parts}


class CrossValidation(Section):
    folds: int = Field(10, ge=2, le=100)
    column: str | None = None
    seed: int = Field(0, ge=0, lt=2**63)
    metric: Literal["deviance", "mse", "rmse"] = "deviance"
