"""The keys of a candidate model, and of the cross-validation that compares candidates."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import Annotated, Any, ClassVar, Literal, NamedTuple, Self

from pydantic import (
    Field,
    PositiveFloat,
    PrivateAttr,
    ValidationInfo,
    field_validator,
    model_validator,
)

from sparkrate.errors import suggest
from sparkrate.spec.section import AUTO, Names, OrPercent, Section, or_auto, short_for
from sparkrate.stats.families import FAMILIES, SECTIONS, Family

MOST_SEARCHED_ZERO_TERMS = 6
MOST_INTERACTIONS = 10  # with `interactions: auto`
OTHER_CLAIMS = "other"
# The power of the deviance by which burning costs, and whole premiums, are compared.
COST_POWER = 1.5
_LINKS = {"log": 0.0, "logit": 0.0, "identity": 1.0, "inverse": -1.0, "sqrt": 0.5}
# The keys that only some families take, each with the names of those families.
_FAMILIES_BY_KEY = {
    key: [name for name, owner in FAMILIES.items() if key in owner.own_keys]
    for family in FAMILIES.values()
    for key in family.own_keys
}
_KEYS_OF_TREES = {
    *("learner", "family", "power", "claim_type", "max_rows"),
    *("terms", "offset", "fixed", "monotone"),
}


class Target(NamedTuple):
    """What a model predicts: a section of the spec, for one claim type or for all."""

    section: str
    claim_type: str | None = None

    def __str__(self) -> str:
        return self.section + (f" of {self.claim_type}" if self.claim_type else "")


class PenaltySpec(Section):
    """A penalty on a candidate's coefficients. Without a strength, cross-validation picks one."""

    kind: Literal["ridge", "lasso", "fused"]
    strength: float | None = Field(None, gt=0, le=1e9)
    terms: Names = []


class Candidate(Section):
    """A candidate model of the claim frequency."""

    section: ClassVar[str] = "frequency"

    learner: Literal["linear", "boosted_trees"] = "linear"  # see LEARNERS in models/learners.py
    family: str = "poisson"
    terms: Names
    interactions: Annotated[Annotated[int, Field(ge=0, le=50)] | None, or_auto()] = None
    zero_terms: Names = []
    search_zero_terms: bool = False
    shape_terms: Names = []
    offset: Names = []
    fixed: dict[str, dict[str, PositiveFloat] | PositiveFloat] = {}
    monotone: dict[str, Literal["increasing", "decreasing"]] = {}
    penalty: Annotated[PenaltySpec | None, short_for("kind")] = None
    shrink: dict[str, Annotated[float, Field(ge=1e-6, le=1e3)]] = {}
    select: Literal["forward"] | None = None
    random: dict[str, Literal["gamma", "normal"]] = {}
    link: str | None = None
    power: float | None = Field(None, gt=1, lt=2)
    tau: Annotated[float, Field(gt=0, lt=1), OrPercent] | None = None
    claim_free: Literal["portfolio", "cell"] | Annotated[float, Field(ge=0, lt=1), OrPercent] = (
        "portfolio"
    )
    bootstrap: int = Field(200, ge=0, le=10_000)
    claim_type: str | None = Field(None, min_length=1)
    max_iterations: int = Field(100, ge=1, le=10_000)
    max_rows: int = Field(200_000, ge=1_000)  # past this many, boosted trees learn from a sample

    # By factor, a number for each of its levels. Levels with one number share a relativity.
    _ties: dict[str, tuple[int, ...]] = PrivateAttr({})

    @field_validator("interactions", mode="before")
    @classmethod
    def _switched_on(cls, interactions: Any) -> Any:
        return {"true": AUTO, "false": 0}.get(str(interactions).lower(), interactions)

    @field_validator("family")
    @classmethod
    def _known(cls, family: str) -> str:
        own = [known.name for known in SECTIONS[cls.section]]
        if family in own:
            return family
        if homes := [
            name for name, families in SECTIONS.items() if FAMILIES.get(family) in families
        ]:
            raise ValueError(f"{family} belongs under {' or '.join(homes)}. {suggest('', own)}")
        raise ValueError(f'there is no family "{family}". {suggest(family, own)}')

    @field_validator("link")
    @classmethod
    def _readable(cls, link: str | None) -> str | None:
        if link is not None and _link_power(link) is None:
            raise ValueError(
                f'there is no link "{link}". Give log, identity, inverse, or a power from -3 to 3 '
                "as in power(0.5)."
            )
        return link

    @field_validator("power", mode="before")
    @classmethod
    def _left_to_the_data(cls, power: Any) -> Any:
        return None if power == "estimate" else power

    @field_validator("random")
    @classmethod
    def _spelled_out(cls, random: dict[str, Any]) -> dict[str, Any]:
        """Expands a/b into the two groupings a and a:b, which is b within a."""
        groups: dict[str, Any] = {}
        for path, kind in random.items():
            names = [name.strip() for name in path.split("/")]
            groups |= {":".join(names[: end + 1]): kind for end in range(len(names))}
        return groups

    @model_validator(mode="after")
    def _check(self) -> Self:
        problems = [*self._learner_problems()] or [*self._family_problems(), *self._term_problems()]
        if problems:
            raise ValueError(" Also, ".join(problems))
        return self

    def _learner_problems(self) -> Iterator[str]:
        given = [key for key in type(self).model_fields if key in self.model_fields_set]
        if not self.is_challenger:
            if "max_rows" in given:
                yield "max_rows is for learner: boosted_trees. A linear model uses every row."
            return
        for key in given:
            if key not in _KEYS_OF_TREES:
                yield f"boosted_trees takes no {key}. Remove it, or remove learner."
        if self.family != (usual := type(self).model_fields["family"].default):
            yield f"under {self.section}, boosted_trees has the {usual} loss. Remove family."
        if "power" in given and self.power is None:
            yield "boosted_trees cannot estimate the power. Give a number, or remove power for 1.5."
        if not self.terms:
            yield "boosted_trees needs at least one factor in terms."

    def _family_problems(self) -> Iterator[str]:
        name, family = self.family, self.distribution
        if (self.zero_terms or self.search_zero_terms) and not family.takes_zero_terms:
            yield f"{name} has no zero part. Remove zero_terms, or use zip."
        if self.shape_terms and "shape" not in family.parts:
            able = [other.name for other in FAMILIES.values() if "shape" in other.parts]
            yield f"{name} takes no shape_terms. Remove them, or use {' or '.join(able)}."
        for key in type(self).model_fields:
            is_foreign = key in _FAMILIES_BY_KEY and key not in family.own_keys
            if is_foreign and key in self.model_fields_set:
                yield f"{key} is for family: {' or '.join(_FAMILIES_BY_KEY[key])}. Remove it."
        takes_link = family.takes_power_links and self.link != "logit"
        if self.link not in (None, family.default_link) and not takes_link:
            yield f"{name} has the {family.default_link} link. Remove link."
        if self.link_power and (self.offset or self.fixed or self.random):
            yield "offset, fixed and random multiply the mean, so they need the log link."
        if self.random and self.section == "burning_cost":
            yield "a random effect needs frequency or severity."
        elif self.random and not family.takes_random_effects:
            able = [other.name for other in SECTIONS[self.section] if other.takes_random_effects]
            yield f"a random effect needs {', '.join(able)}."
        if "tau" in family.own_keys and self.tau is None:
            yield f"a {name} needs tau, such as 0.99."
        if (self.monotone or self.penalty) and not family.takes_penalties:
            yield f"a {name} takes no monotone or penalty. Use wider bands."
        if (self.shrink or self.interactions) and (self.link_power or not family.takes_penalties):
            key = "shrink" if self.shrink else "interactions"
            yield f"{key} needs a model of the mean with the log link. Remove it."
        if "claim_free" in self.model_fields_set and self.section == "severity":
            yield "claim_free is for a quantile under burning_cost."
        by_level = any(isinstance(given, dict) for given in self.fixed.values())
        if by_level and not family.is_proportional:
            yield f"{name} has no relativities of the frequency to fix. Use another family."

    def _term_problems(self) -> Iterator[str]:
        if self.search_zero_terms and not 0 < len(self.zero_terms) <= MOST_SEARCHED_ZERO_TERMS:
            yield (
                "search_zero_terms tries every subset of zero_terms. List 1 to "
                f"{MOST_SEARCHED_ZERO_TERMS} factors there."
            )
        for name in self.terms + self.offset:
            if name in self.random or (name in self.terms and name in self.offset):
                other = "a random effect" if name in self.random else "an offset"
                yield f'"{name}" is both a term and {other}. Keep one.'
        named: dict[str, Any] = {"fixed": self.fixed, "monotone": self.monotone}
        named["shrink"] = self.shrink
        for key, names in {**named, "penalty": self.penalty.terms if self.penalty else []}.items():
            for name in names:
                if name not in self.terms:
                    yield f'{key}: "{name}" is not in terms. {suggest(name, self.terms)}'

    @property
    def distribution(self) -> Family:
        return FAMILIES[self.family]

    @property
    def is_challenger(self) -> bool:
        """Whether it is only compared with the others, and never sets prices."""
        return self.learner == "boosted_trees"

    @property
    def target(self) -> Target:
        return Target(self.section, self.claim_type)

    @property
    def resamples(self) -> bool:
        """Whether its standard errors come from a bootstrap, which needs each policy's key."""
        return "bootstrap" in self.distribution.own_keys and self.bootstrap > 0

    @property
    def link_power(self) -> float:
        return _link_power(self.link or "log") or 0.0

    @property
    def group(self) -> str | None:
        return next(iter(self.random), None)

    @property
    def terms_by_part(self) -> dict[str, list[str]]:
        """Each part's terms, without offsets. A hurdle's zero part defaults to the mean's terms."""
        terms = {"mean": self.terms, "zero": self.zero_terms, "shape": self.shape_terms}
        if self.claim_free == "cell" or (
            self.distribution.has_exposed_zero_part and "zero_terms" not in self.model_fields_set
        ):
            terms["zero"] = self.terms
        return {part: terms[part] for part in self.distribution.parts if part in terms}

    @property
    def all_terms(self) -> list[str]:
        return list(dict.fromkeys(self.terms + self.zero_terms + self.shape_terms + self.offset))

    @property
    def is_tuned(self) -> bool:
        """Whether cross-validation has a choice to make within this candidate."""
        return bool(self.select or (self.penalty and self.penalty.strength is None))

    @property
    def most_interactions(self) -> int:
        """How many a search may add."""
        return MOST_INTERACTIONS if isinstance(self.interactions, str) else self.interactions or 0

    @property
    def ties(self) -> dict[str, tuple[int, ...]]:
        return self._ties

    def with_ties(self, ties: dict[str, tuple[int, ...]]) -> Self:
        tied = self.model_copy()
        tied._ties = ties
        return tied

    def changed(self, **keys: Any) -> Self:
        return self.model_copy(update=keys)


class SeverityCandidate(Candidate):
    """A candidate model of the cost per claim."""

    section = "severity"
    family: str = "gamma"


class BurningCostCandidate(Candidate):
    """A candidate model of the cost per unit of exposure."""

    section = "burning_cost"
    family: str = "tweedie"


def _link_power(link: str) -> float | None:
    if found := re.fullmatch(r"(?:power)?\(?\s*(-?\d+\.?\d*|-?\.\d+)\s*\)?", link):
        return float(found[1]) if abs(float(found[1])) <= 3 else None
    return _LINKS.get(link)


class CrossValidation(Section):
    """How the rows are split into folds, and the metric by which candidates are compared."""

    column: str | None = None
    time: str | None = None
    folds: int = Field(10, le=100)
    seed: int = Field(0, ge=0, lt=2**63)
    metric: Literal["deviance", "mse", "rmse", "log_likelihood", "pinball"] = "deviance"
    rule: Literal["lowest_error", "one_standard_error"] = "lowest_error"
    tau: Annotated[float, Field(gt=0, lt=1), OrPercent] | None = None

    @field_validator("folds")
    @classmethod
    def _enough(cls, folds: int, others: ValidationInfo) -> int:
        if folds < (least := 1 if others.data.get("time") else 2):
            raise ValueError(f"should be greater than or equal to {least}, not {folds}.")
        return folds

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.column and self.time:
            raise ValueError("give either column or time.")
        return self

    @property
    def fold_column(self) -> str | None:
        return self.column or self.time
