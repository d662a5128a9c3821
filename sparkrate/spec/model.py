"""Every key of the spec, with its type and default."""

from __future__ import annotations

from itertools import combinations, pairwise
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    field_validator,
    model_validator,
)

from sparkrate.errors import suggest
from sparkrate.stats.families import FAMILIES

MOST_SEARCHED_ZERO_TERMS = 6


def _short_for(key: str) -> BeforeValidator:
    """Lets a plain value stand for a section with that one key."""
    return BeforeValidator(
        lambda value: value if value is None or isinstance(value, dict | Section) else {key: value}
    )


def _as_list(value: Any) -> Any:
    if value is None:
        return []
    return [value] if isinstance(value, str | int | float) else value


def _distinct(names: list[str]) -> list[str]:
    for position, name in enumerate(names):
        if name in names[:position]:
            raise ValueError(f'"{name}" is listed twice. Remove one.')
    return names


def _switch(value: Any) -> Any:
    """`false` turns a section off; `true`, or nothing after the colon, takes its defaults."""
    if value is False or str(value).lower() in ("false", "no", "off"):
        return None
    return {} if value is None or value is True or str(value).lower() == "true" else value


Names = Annotated[list[str], BeforeValidator(_as_list), AfterValidator(_distinct)]
Switch = BeforeValidator(_switch)


class Section(BaseModel):
    model_config = ConfigDict(
        extra="forbid", frozen=True, coerce_numbers_to_str=True, allow_inf_nan=False
    )

    def _one_of(self, *keys: str) -> None:
        if sum(getattr(self, key) is not None for key in keys) != 1:
            raise ValueError(f"give either {' or '.join(key.rstrip('_') for key in keys)}.")


class Location(Section):
    path: str | None = None
    table: str | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        self._one_of("path", "table")
        return self


class Output(Section):
    path: str | None = None
    schema_: str | None = Field(None, alias="schema")

    @model_validator(mode="after")
    def _check(self) -> Self:
        self._one_of("path", "schema_")
        return self


class Input(Section):
    """Where a table is, and how to read its text. What is left out is detected."""

    source: Annotated[Location | None, _short_for("path")] = None
    format: Literal["csv", "parquet", "delta"] | None = None
    delimiter: str | None = Field(None, min_length=1, max_length=1)
    encoding: Literal["utf-8", "utf-16", "windows-1252"] | None = None
    multiline: bool | None = None
    decimal: Literal[".", ","] | None = None
    dates: Literal["day_first", "month_first"] | None = None
    missing: Names = []


class Period(Section):
    start: str
    end: str


class Exposure(Section):
    column: str | None = None
    start: str | None = None
    end: str | None = None
    end_included: bool = True
    days_per_year: float = Field(365.25, ge=360, le=366)

    @model_validator(mode="after")
    def _check(self) -> Self:
        dates = [self.start, self.end]
        if any(dates) if self.column else not all(dates):
            raise ValueError("give a column, or both dates as in {start: Begin, end: End}.")
        return self


class Policies(Input):
    id: Names = []
    exposure: Annotated[Exposure | None, _short_for("column")] = None
    period: Period | None = None
    claim_count: str | None = None
    claim_amount: str | None = None

    @property
    def cover(self) -> Period | None:
        """The dates that decide which row a claim belongs to."""
        if self.period is None and self.exposure and self.exposure.start and self.exposure.end:
            return Period(start=self.exposure.start, end=self.exposure.end)
        return self.period


class Claims(Input):
    policy: Names = []
    amount: str | None = None
    date: str | None = None
    type: str | None = None


class Rejects(Section):
    max_share: float = Field(0.05, ge=0, le=1)
    nil_claims: Literal["keep", "reject"] = "keep"
    negative_claims: Literal["keep", "reject"] = "keep"


class Scoring(Section):
    unseen_levels: Literal["reject", "base", "fail"] = "reject"


class Factor(Section):
    column: str | None = None
    bands: list[float] | None = Field(None, min_length=1)
    base: str | None = None

    @field_validator("bands")
    @classmethod
    def _rising(cls, cuts: list[float] | None) -> list[float] | None:
        for low, high in pairwise(cuts or []):
            if high <= low:
                raise ValueError(f"cuts must rise, but {high:g} follows {low:g}.")
        return cuts

    @field_validator("base", mode="before")
    @classmethod
    def _spell_boolean(cls, base: Any) -> Any:
        return str(base).lower() if isinstance(base, bool) else base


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


class RiskClasses(Section):
    count: int = Field(10, ge=1, le=100)
    method: Literal["optimal", "agglomerative", "divisive", "equal_exposure"] = "optimal"


class BonusMalus(Section):
    levels: int = Field(6, ge=2, le=100)
    start: int | None = Field(None, ge=0)
    claim_free: int = Field(-1, le=-1)
    per_claim: int | Literal["top"] = "top"

    @field_validator("per_claim", mode="before")
    @classmethod
    def _penalty(cls, value: Any) -> Any:
        text = str(value).strip().lower().removeprefix("+")
        if text != "top" and not (text.isascii() and text.isdigit() and int(text) > 0):
            raise ValueError(f'"{value}" is neither top nor a number of levels, such as 2.')
        return text if text == "top" else int(text)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.start is not None and self.start >= self.levels:
            raise ValueError(f"start is {self.start}, but levels run from 0 to {self.levels - 1}.")
        return self


class Engine(Section):
    mode: Literal["auto", "driver", "distributed"] = "auto"


class Spec(Section):
    name: str = Field(min_length=1)
    output: Annotated[Output, _short_for("path")]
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
