"""The spec as a whole: its sections, and what must agree between them."""

from __future__ import annotations

from itertools import combinations
from typing import Annotated, Literal, Self

from pydantic import (
    BeforeValidator,
    Field,
    model_validator,
)

from sparkrate.errors import suggest
from sparkrate.spec.candidates import Candidate, CrossValidation
from sparkrate.spec.experience import BonusMalus
from sparkrate.spec.factors import Factor
from sparkrate.spec.operations import Engine, Output, Scoring
from sparkrate.spec.section import Section, Switch, short_for
from sparkrate.spec.sources import Claims, Policies, Rejects


class RiskClasses(Section):
    count: int = Field(10, ge=1, le=100)
    method: Literal["optimal", "agglomerative", "divisive", "equal_exposure"] = "optimal"


class Spec(Section):
    name: str = Field(min_length=1)
    output: Annotated[Output, short_for("path")]
    policies: Policies
    claims: Claims | None = None
    rejects: Rejects = Rejects()
    factors: dict[str, Annotated[Factor, BeforeValidator(lambda value: value or {})]] = {}
    frequency: dict[str, Candidate] = Field(min_length=1)
    cross_validation: Annotated[CrossValidation | None, Switch] = None
    risk_classes: Annotated[RiskClasses | None, Switch] = RiskClasses()
    bonus_malus: Annotated[BonusMalus | None, Switch] = None
    scoring: Scoring = Scoring()
    engine: Engine = Engine()

    @model_validator(mode="after")
    def _check(self) -> Self:
        problems = [*self._claims_problems(), *self._term_problems()]
        if problems:
            raise ValueError("\n".join(problems))
        return self

    def _claims_problems(self) -> list[str]:
        policies, claims = self.policies, self.claims
        if claims is None:
            if policies.claim_count is None:
                return ["policies.claim_count: name the column of claim counts, or add claims."]
            return []
        problems = []
        if policies.claim_count or policies.claim_amount:
            problems.append(
                "claims: takes the place of policies.claim_count and claim_amount. Keep one."
            )
        if not claims.policy and not policies.id:
            problems.append("claims.policy: name the columns that say whose claim it is.")
        if claims.date and policies.cover is None:
            problems.append(
                "claims.date: needs each policy's dates. Add policies.period: {start: ..., "
                "end: ...}, or take policies.exposure from dates."
            )
        return problems

    def _term_problems(self) -> list[str]:
        return [
            f'frequency.{name}.{key}: "{term}" is not under factors. {suggest(term, self.factors)}'
            for name, candidate in self.frequency.items()
            for key in ("terms", "zero_terms")
            for term in getattr(candidate, key)
            if term not in self.factors
        ]

    @property
    def candidates(self) -> dict[str, Candidate]:
        """The frequency models, with each search of zero terms spelled out."""
        candidates = {}
        for name, candidate in self.frequency.items():
            if not candidate.search_zero_terms:
                candidates[name] = candidate
                continue
            for size in range(len(candidate.zero_terms) + 1):
                for subset in combinations(candidate.zero_terms, size):
                    label = f"{name}[{' + '.join(subset)}]" if subset else name
                    change = {"zero_terms": list(subset), "search_zero_terms": False}
                    candidates[label] = candidate.model_copy(update=change)
        return candidates

    @property
    def validation(self) -> CrossValidation | None:
        """As given; where the spec is silent, ten folds if there is a choice to make."""
        if "cross_validation" not in self.model_fields_set and len(self.candidates) > 1:
            return CrossValidation()
        return self.cross_validation

    @property
    def terms(self) -> set[str]:
        """The factors that some model has as a fixed effect."""
        return {term for each in self.frequency.values() for term in each.terms + each.zero_terms}

    def column_of(self, name: str) -> str:
        """The column behind a factor or a random effect."""
        return (name in self.factors and self.factors[name].column) or name
