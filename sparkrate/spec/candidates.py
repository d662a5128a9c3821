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
    """`ridge` shrinks coefficients towards the base level. `lasso` also sets some to exactly 0.
    `fused` makes neighbouring bands exactly equal."""
    strength: float | None = Field(None, gt=0, le=1e9)
    """How strongly the penalty acts. By default cross-validation chooses it."""
    terms: Names = []
    """The terms on which the penalty acts. By default it acts on all but splines, and `fused` on
    the banded ones."""


class Candidate(Section):
    """A candidate model of the claim frequency."""

    section: ClassVar[str] = "frequency"

    learner: Literal["linear", "boosted_trees"] = "linear"  # see LEARNERS in models/learners.py
    """`boosted_trees` makes the candidate a challenger, which shows how well trees predict and
    never sets prices. It takes only `terms`, `offset`, `fixed`, `monotone`, `claim_type`, `power`
    and `max_rows`."""
    family: str = "poisson"
    """The distribution of the claims."""
    terms: Names
    """The factors of the model, and its interactions, written as `zone:fuel`. If two terms carry
    the same information, the later one is dropped. With `[]`, the model is a flat rate."""
    interactions: Annotated[Annotated[int, Field(ge=0, le=50)] | None, or_auto()] = None
    """Lets the fit search the pairs of `terms` for interactions, and keep at most this many. `auto`
    means at most 10."""
    zero_terms: Names = []
    """The terms of the zero part, in a zero-inflated or hurdle family. By default a zero-inflated
    family has none, and a hurdle has those of `terms`."""
    search_zero_terms: bool = False
    """Makes a candidate of every subset of `zero_terms`, with names such as `zip[zone + fuel]`. It
    takes up to 6 terms."""
    shape_terms: Names = []
    """For the families `burr` and `gb2`, the terms on which the shape depends."""
    offset: Names = []
    """Numeric factors whose coefficient is held at 1. One with `numeric: log`, such as a sum
    insured, multiplies the mean."""
    fixed: dict[str, dict[str, PositiveFloat] | PositiveFloat] = {}
    """Relativities that are given and not fitted, as in `{zone: {3: 1.2}}`. For a numeric factor,
    give one number: the relativity per unit. The other coefficients are fitted around them."""
    monotone: dict[str, Literal["increasing", "decreasing"]] = {}
    """The terms whose relativities may only rise or only fall, as in `{age: decreasing}`. Such a
    term may not be in an interaction."""
    penalty: Annotated[PenaltySpec | None, short_for("kind")] = None
    """Shrinks the coefficients. Give its kind alone, as in `penalty: lasso`, or the keys below."""
    shrink: dict[str, Annotated[float, Field(ge=1e-6, le=1e3)]] = {}
    """Gives terms credibility, as in `{driver_age: 0.08}`. The number is the expected size, in
    logs, of a step between neighbouring bands, or of a level's distance from the mean of all
    levels. A smaller number shrinks more."""
    select: Literal["forward"] | None = None
    """`forward` starts with no terms, and keeps adding the one that lowers the validation error
    most, until none lowers it."""
    random: dict[str, Literal["gamma", "normal"]] = {}
    """Random effects, with the distribution of each, as in `{postcode: gamma}`. A group is a column
    or a factor. `fleet:vehicle` is each vehicle within its fleet, and `fleet/vehicle` is short for
    both groups."""
    link: str | None = None
    """For a model of amounts: `log`, `identity`, `inverse`, or a power from -3 to 3, as in
    `power(0.5)`. The default is `log`, and only that gives relativities."""
    power: float | None = Field(None, gt=1, lt=2)
    """For the family `tweedie`, the power of the mean in the variance. By default it is estimated,
    and for boosted trees it is 1.5."""
    tau: Annotated[float, Field(gt=0, lt=1), OrPercent] | None = None
    """For the family `quantile`, which needs it: the quantile to model, such as 0.99."""
    claim_free: Literal["portfolio", "cell"] | Annotated[float, Field(ge=0, lt=1), OrPercent] = (
        "portfolio"
    )
    """For a quantile of the burning cost, the share of rows without claims. `portfolio` takes the
    observed share, and `cell` models each cell's own. A number is used as it is."""
    bootstrap: int = Field(200, ge=0, le=10_000)
    """For the family `quantile`, the number of bootstrap replicates behind its standard errors."""
    claim_type: str | None = Field(None, min_length=1)
    """The type of claim to model: a value of `claims.type`, or a name under `policies.claim_types`.
    Without it, the candidate stands for every type that has no candidate of its own."""
    max_iterations: int = Field(100, ge=1, le=10_000)
    """A candidate that needs more iterations than this is marked as not converged, and is never
    selected."""
    max_rows: int = Field(200_000, ge=1_000)
    """For boosted trees: with more rows than this, they learn from a sample of this size."""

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
    """A column that gives each row's fold. By default a hash of the policy's id gives it, so that a
    policy's rows stay together."""
    time: str | None = None
    """A column of years. Each year is then predicted by a fit on the years before it."""
    folds: int = Field(10, le=100)
    """The number of folds, 2 or more. A spec with a search and no `cross_validation` section has 5.
    With `time`, it is how many of the last years are tested, and by default all but the first
    are."""
    seed: int = Field(0, ge=0, lt=2**63)
    """Another seed deals the policies into other folds."""
    metric: Literal["deviance", "mse", "rmse", "log_likelihood", "pinball"] = "deviance"
    """The error by which candidates are compared. `deviance`, `mse` and `rmse` judge the mean,
    `log_likelihood` the whole distribution, and `pinball` a quantile."""
    rule: Literal["lowest_error", "one_standard_error"] = "lowest_error"
    """`lowest_error` selects the best candidate. `one_standard_error` selects the one with the
    fewest parameters among those that tie with the best."""
    tau: Annotated[float, Field(gt=0, lt=1), OrPercent] | None = None
    """The quantile for the `pinball` metric. By default it is that of a quantile candidate, or else
    0.75 for a severity and 0.99 for a burning cost."""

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
