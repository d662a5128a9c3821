"""The spec as a whole: its sections, and what follows from them."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from itertools import combinations
from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, ValidationInfo, field_validator, model_validator

from sparkrate.spec.agreement import problems_of
from sparkrate.spec.by_type import of_type
from sparkrate.spec.candidates import (
    OTHER_CLAIMS,
    BurningCostCandidate,
    Candidate,
    CrossValidation,
    SeverityCandidate,
)
from sparkrate.spec.experience import BonusMalus, Credibility
from sparkrate.spec.factors import FactorSpec
from sparkrate.spec.monitoring import Monitoring
from sparkrate.spec.operations import Engine, Output, Scoring
from sparkrate.spec.prediction import Prediction
from sparkrate.spec.premium import COHORT, Premium
from sparkrate.spec.section import Section, Switch, short_for
from sparkrate.spec.sources import ClaimsSpec, Policies, Rejects

# Each fold repeats a search, so by default there are fewer of them.
SEARCH_FOLDS = 5
_OR_EMPTY = BeforeValidator(lambda value: value or {})


class RiskClasses(Section):
    """How many risk classes to form from the frequencies, and by which method."""

    count: int = Field(10, ge=1, le=100)
    """The number of classes. Class 1 has the highest frequency."""
    method: Literal["optimal", "agglomerative", "divisive", "equal_exposure"] = "optimal"
    """How the cuts between classes are chosen. `optimal` gives the least variance within classes.
    `agglomerative` merges neighbours, and `divisive` splits classes, one step at a time.
    `equal_exposure` gives each class the same exposure."""


class Spec(Section):
    """A whole spec: the portfolio, the candidate models, and the steps to the premium."""

    name: str = Field(min_length=1)
    """The name under which runs are stored. `score` and `show` use the fits of this name, so
    several specs can share one output. By default it is the name of the spec's file."""
    output: Annotated[Output, short_for("path")]
    """Where the tables are written. Give a folder or a URI, as in `output: out/motor`, or `{schema:
    pricing.motor}` for tables in a catalog. By default it is the folder `out/<name>`."""
    policies: Policies
    """The source with a row for each policy, or for each period of a policy."""
    claims: ClaimsSpec | None = None
    """A second source with a row for each claim. Leave it out if the policies have columns with the
    number and amount of their claims."""
    rejects: Rejects = Rejects()
    """Which claims are rejected, and how many rejects stop a run."""
    factors: dict[str, Annotated[FactorSpec, _OR_EMPTY]] = {}
    """The rating factors, each under a name of your choice. Without further keys, as in `zone: {}`,
    each value of the column is a level."""
    frequency: Annotated[dict[str, Candidate], _OR_EMPTY] = {}
    """The candidate models of the number of claims per year, each under a name of your choice."""
    severity: Annotated[dict[str, SeverityCandidate], _OR_EMPTY] = {}
    """The candidate models of the size of a claim, each under a name of your choice."""
    burning_cost: Annotated[dict[str, BurningCostCandidate], _OR_EMPTY] = {}
    """The candidate models of the cost of claims per year, each under a name of your choice."""
    cross_validation: Annotated[CrossValidation | None, Switch] = None
    """How candidates are compared on rows that they were not fitted to. By default it runs if there
    is a choice to make, a search, or a `prediction` section to calibrate. With `false`, the
    candidate with the lowest AIC is selected."""
    adequacy: bool = True
    """Whether a fit writes the tables that check its models, such as `one_way`, `lift`,
    `residuals`, `term_tests` and `stability`. A fit is faster without them."""
    risk_classes: Annotated[RiskClasses | None, Switch] = RiskClasses()
    """How the combinations of levels are grouped into classes of similar frequency. With `false`
    there are no classes."""
    bonus_malus: Annotated[BonusMalus | None, Switch] = None
    """A scale on which a policy moves down after a year without claims and up after claims. The fit
    works out the relativity of each level."""
    credibility: Credibility | None = None
    """Corrects the selected frequency by the past claims of each policy, fleet or other group, with
    Buhlmann-Straub or Jewell credibility."""
    premium: Annotated[Premium, _OR_EMPTY] = Premium()
    """The steps from the expected cost of claims to the premium. Without this section, the premium
    is the expected cost."""
    prediction: Annotated[Prediction | None, Switch] = None
    """Adds an interval for the next period's cost of each rating cell. It needs claim amounts."""
    scoring: Scoring = Scoring()
    """What `score` does with rows that are unlike those of the fit."""
    monitoring: Monitoring = Monitoring()
    """Which rows `monitor` takes, and when it flags a difference or fails."""
    engine: Engine = Engine()
    """Whether the work runs in this process or on Spark."""

    @field_validator("premium")
    @classmethod
    def _with_year(cls, premium: Premium, info: ValidationInfo) -> Premium:
        """Development goes by the column that another section names as the year, if need be."""
        if not premium.development or premium.year or premium.cohort:
            return premium
        policies, scale, folds = map(info.data.get, ("policies", "bonus_malus", "cross_validation"))
        year = policies and policies.period and policies.period.year
        year = year or (scale and scale.year) or (folds and folds.time)
        return premium.model_copy(update={"year": year}) if year else premium

    @model_validator(mode="after")
    def _check(self) -> Self:
        if problems := problems_of(self):
            raise ValueError("\n".join(problems))
        return self

    @property
    def declared(self) -> list[tuple[str, Candidate]]:
        return [*self.frequency.items(), *self.severity.items(), *self.burning_cost.items()]

    @property
    def pricing_candidates(self) -> list[tuple[str, Candidate]]:
        """Those that are declared and may set prices. A challenger has no say in the tariff."""
        return [(name, own) for name, own in self.declared if not own.is_challenger]

    @cached_property
    def candidates(self) -> dict[str, Candidate]:
        """All the models to fit, with searches of zero terms, claim types and trends expanded."""
        return {
            name: self._with_trend(candidate)
            for declared in self.declared
            for searched in _searched(*declared)
            for name, candidate in self._by_type(*searched)
        }

    @property
    def claim_types(self) -> list[str]:
        """Those of the policies' columns; or those that are named, and one for all others."""
        if self.policies.claim_types:
            return list(self.policies.claim_types)
        named = [own.claim_type for _, own in self.pricing_candidates if own.claim_type]
        for kind in (kind for kinds in self.premium.by_type.values() for kind in kinds):
            if kind.lower() not in (OTHER_CLAIMS, *map(str.lower, named)):
                named.append(kind)
        named = list(dict.fromkeys(kind for kind in named if kind != OTHER_CLAIMS))
        return [*named, OTHER_CLAIMS] if named else []

    @property
    def covers(self) -> dict[str, str]:
        """By claim type, the SQL for those that not every policy holds."""
        given = {kind.lower(): sql for kind, sql in self.premium.cover.items()}
        return {kind: given[kind.lower()] for kind in self.claim_types if kind.lower() in given}

    @property
    def has_amounts(self) -> bool:
        return bool(self.claims.amount if self.claims else self.policies.has_amounts)

    @property
    def year_column(self) -> str | None:
        """The column that some key names as each row's year."""
        named = (self.bonus_malus and self.bonus_malus.year) or self.premium.year
        return named or (self.validation and self.validation.time) or None

    @property
    def routes(self) -> list[str]:
        """The ways in which the models give a risk premium."""
        routes = ["frequency_severity"] if self.frequency and self.severity else []
        if self.burning_cost:
            routes.append("burning_cost")
        return routes

    @property
    def validation(self) -> CrossValidation | None:
        """The cross-validation to run. By default there is one if there is a choice to make."""
        if "cross_validation" in self.model_fields_set:
            return self.cross_validation
        candidates = self.candidates.values()
        has_choice = len({candidate.target for candidate in candidates}) < len(candidates)
        has_choice |= len(self.routes) > 1 or any(candidate.is_tuned for candidate in candidates)
        calibrates = bool(self.prediction and "frequency_severity" in self.routes)
        if any(map(self.is_searched, candidates)):
            return CrossValidation(folds=SEARCH_FOLDS)
        return CrossValidation() if has_choice or calibrates else None

    def is_automatic(self, term: str) -> bool:
        """Whether a search settles the levels or the surface of one of the term's factors."""
        factors = (self.factors.get(name) for name in self.factors_of(term))
        return any(factor and factor.is_automatic for factor in factors)

    def is_searched(self, candidate: Candidate) -> bool:
        has_search = candidate.interactions or any(map(self.is_automatic, candidate.terms))
        return bool(has_search) and not candidate.is_challenger

    def may_interact(self, candidate: Candidate, term: str) -> bool:
        """Whether a search may pair it. A pair would undo what is fixed, monotone or held."""
        if (factor := self.factors.get(term)) is None or factor.coordinates:
            return False
        is_given = term in candidate.fixed or term in self.premium.fixed
        return not (is_given or term in candidate.monotone or factor.control is not None)

    @property
    def terms(self) -> set[str]:
        """The factors that some model has in a fixed effect."""
        terms = (term for _, candidate in self.declared for term in candidate.all_terms)
        return {name for term in terms for name in self.factors_of(term)}

    @property
    def random_groups(self) -> list[str]:
        return list(
            dict.fromkeys(name for _, candidate in self.declared for name in candidate.random)
        )

    def experience_groups(self, candidate: Candidate) -> list[str]:
        """Random effects that are no rating factor: the policy, or a column not under factors."""
        return [
            name
            for name in candidate.random
            if name not in self.factors or [self.column_of(name)] == self.policies.id
        ]

    @property
    def ordered_factors(self) -> set[str]:
        fused = (
            candidate
            for _, candidate in self.declared
            if candidate.penalty and candidate.penalty.kind == "fused"
        )
        monotone = {name for _, own in self.pricing_candidates for name in own.monotone}
        return monotone.union(*map(self.penalised_terms, fused))

    def fixed_levels(self, factor: str) -> list[str]:
        """The factor's levels that a model or the premium fixes at a relativity other than 1."""
        given = [
            self.premium.fixed.get(factor),
            *(model.fixed.get(factor) for _, model in self.declared),
        ]
        return [
            level for own in given if isinstance(own, dict) for level, x in own.items() if x != 1
        ]

    def factors_of(self, term: str) -> list[str]:
        return [term] if term in self.factors else [name.strip() for name in term.split(":")]

    @property
    def factor_columns(self) -> list[tuple[str, str]]:
        """Each column that a factor reads, with its key."""
        return [
            (column, f"factors.{name}")
            for name, factor in self.factors.items()
            for column in factor.coordinates or [self.column_of(name)]
        ]

    def column_of(self, name: str) -> str:
        """The column behind a factor or a random effect."""
        return (name in self.factors and self.factors[name].column) or name

    def penalised_terms(self, candidate: Candidate) -> list[str]:
        """The terms that the candidate's penalty acts on.

        Splines are left out, since they have their own penalty. A fused penalty needs ordered
        levels.
        """
        if (penalty := candidate.penalty) is None:
            return []
        terms = [t for t in penalty.terms or candidate.terms if t != COHORT]
        factors = {term: [self.factors[name] for name in self.factors_of(term)] for term in terms}
        if penalty.kind == "fused":
            lone = {term: own[0] for term, own in factors.items() if len(own) == 1}
            return [t for t, f in lone.items() if f.bands or (penalty.terms and not f.is_numeric)]
        return [term for term in terms if not any(factor.spline for factor in factors[term])]

    def _by_type(self, name: str, candidate: Candidate) -> Iterator[tuple[str, Candidate]]:
        """A candidate without a type stands for each type that has none of its own."""
        own = [other for _, other in self.declared if other.section == candidate.section]
        priced = {other.claim_type for other in own if not other.is_challenger}
        taken = {
            other.claim_type for other in own if other.is_challenger == candidate.is_challenger
        }
        if candidate.is_challenger and None not in priced:
            taken |= set(self.claim_types) - priced
        whole_cost = candidate.section == "burning_cost" and priced == {None}
        whole_cost &= not self.premium.by_type
        if candidate.claim_type or not self.claim_types or whole_cost:
            yield name, candidate
            return
        for kind in self.claim_types:
            if kind not in taken:
                yield f"{name}[{kind}]", candidate.changed(claim_type=kind)

    def _with_trend(self, candidate: Candidate) -> Candidate:
        section, trend = candidate.section, self.premium.trend
        rate = trend.of(section, candidate.claim_type)
        # A burning cost's trend passes to the other sections only if together they give a price.
        can_follow = "frequency_severity" in self.routes and not candidate.link_power
        if section != "burning_cost" and not can_follow:
            rate = of_type(getattr(trend, section), candidate.claim_type)
        if rate is None:
            return candidate
        given = {} if isinstance(rate, str) else {COHORT: 1 + rate}
        if candidate.distribution.has_exposed_zero_part:
            candidate = candidate.changed(zero_terms=[COHORT, *candidate.terms_by_part["zero"]])
        return candidate.changed(terms=[COHORT, *candidate.terms], fixed=candidate.fixed | given)


def _searched(name: str, candidate: Candidate) -> Iterator[tuple[str, Candidate]]:
    if not candidate.search_zero_terms:
        yield name, candidate
        return
    for size in range(len(candidate.zero_terms) + 1):
        for subset in combinations(candidate.zero_terms, size):
            label = f"{name}[{' + '.join(subset)}]" if subset else name
            yield label, candidate.changed(zero_terms=list(subset), search_zero_terms=False)
