"""Keys that a spec may hold, but that change nothing beside its other keys."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator
from typing import Any

from sparkrate.price_warnings import PriceWarning
from sparkrate.spec.candidates import Candidate
from sparkrate.spec.experience import ScaleRules
from sparkrate.spec.model import Spec
from sparkrate.spec.section import Section

# The dotted keys that would have no effect if they were given, and why.
Idle = tuple[list[str], str]


def idle_key_warnings(spec: Spec) -> list[str]:
    rules = (_policies, _rejects, _factors, _models, _selection, _experience, _premium, _scoring)
    return warnings_for(spec, (idle for rule in rules for idle in rule(spec)))


def warnings_for(spec: Spec, found: Iterable[Idle]) -> list[str]:
    """One for each key that is given. Who gives a key of the premium expects another price."""
    reasons: dict[str, str] = {}
    for keys, reason in found:
        for key in keys:
            if _is_given(spec, key) and not any(key.startswith(f"{own}.") for own in reasons):
                reasons.setdefault(key, reason)
    return [
        (PriceWarning if key.startswith("premium.") else str)(
            f"{key} has no effect, since {reason}. Remove it, or add what it needs."
        )
        for key, reason in reasons.items()
    ]


def keys_under(section: str, *keys: str) -> list[str]:
    return [f"{section}.{key}" for key in keys]


def _is_given(section: Any, key: str) -> bool:
    """The user's own names for factors and models may have dots in them."""
    if isinstance(section, Section):
        section = {name: getattr(section, name) for name in section.model_fields_set}
    if not isinstance(section, dict):
        return False
    section = {str(name): own for name, own in section.items()}  # a year is a number
    if key in section:
        return section[key] not in (None, [], {})
    inner = (name for name in section if key.startswith(f"{name}."))
    return any(_is_given(section[name], key[len(name) + 1 :]) for name in inner)


def _policies(spec: Spec) -> Iterator[Idle]:
    policies, claims = spec.policies, spec.claims
    exposure, period = policies.exposure, policies.period
    is_dated = bool(claims and claims.date) or bool(spec.premium.cohort)
    orders_rows = spec.bonus_malus or spec.credibility or spec.random_groups
    uses_period = is_dated or orders_rows or policies.duplicates != "keep"
    gives_years = spec.adequacy and not spec.year_column  # for the test of stability
    if not (uses_period or gives_years):
        yield ["policies.period"], "nothing goes by dates, as claims.date and premium.cohort do"
    if exposure and exposure.column:
        if not (period and period.end and uses_period):
            yield ["policies.exposure.end_included"], "no end date is read"
        if exposure.unit != "days":
            yield ["policies.exposure.days_per_year"], f"the exposure is in {exposure.unit}"
    if not policies.id:
        yield ["policies.duplicates"], "there is no policies.id"
    if not spec.claim_types:
        yield ["claims.type"], "no model and no key of the premium names a claim type"


def _rejects(spec: Spec) -> Iterator[Idle]:
    if not spec.has_amounts:
        keys = ("nil_claims", "negative_claims", "max_amount_share", "missing_amounts")
        yield keys_under("rejects", *keys), "no column of amounts is named"
    if not spec.routes:
        yield ["rejects.missing_amounts"], "the models give no premium"
    if not (spec.policies.id or spec.claims or spec.random_groups or spec.credibility):
        yield ["rejects.rounded_ids"], "there is no policies.id"


def _factors(spec: Spec) -> Iterator[Idle]:
    groups = {name for group in spec.random_groups for name in spec.factors_of(group)}
    rated = spec.terms | groups | set(spec.premium.fixed)
    for name, factor in spec.factors.items():
        place = f"factors.{name}"
        # The cells of a prediction go by all the factors, whether a model has them or not.
        if name not in rated and not spec.prediction:
            yield [place], "no model has it in its terms, so it only splits the tables"
        if name not in rated:
            yield [f"{place}.control"], "no model has the factor in its terms"
        searching = (own for _, own in spec.declared if own.interactions and name in own.terms)
        is_banded = factor.bands or factor.is_numeric
        if not (factor.has_auto_bands or (is_banded and any(searching))):
            yield [f"{place}.least_exposure"], "no search makes bands of the factor"
        if name not in spec.terms or factor.is_numeric or factor.is_automatic:
            yield [f"{place}.without_claims"], "no model has a relativity for each of its levels"


def _models(spec: Spec) -> Iterator[Idle]:
    for name, candidate in spec.declared:
        place = f"{candidate.section}.{name}"
        if not any(re.match(rf"{re.escape(name)}(\[|$)", fitted) for fitted in spec.candidates):
            yield [place], "every claim type has a model of its own"
        yield from ((keys_under(place, key), why) for key, why in _candidate(spec, candidate))


def _candidate(spec: Spec, candidate: Candidate) -> Iterator[tuple[str, str]]:
    family = candidate.distribution
    if not family.takes_power_links:
        yield "link", f"{candidate.family} always has the {family.default_link} link"
    if not candidate.terms:
        yield "select", "there are no terms to select from"
    if sum(spec.may_interact(candidate, term) for term in candidate.terms) < 2:
        yield "interactions", "it has no two terms that may interact"
    if not family.takes_zero_terms:
        yield "search_zero_terms", f"{candidate.family} has no zero part"
    penalised = spec.penalised_terms(candidate)
    for term in candidate.penalty.terms if candidate.penalty else []:
        if term not in penalised:
            yield "penalty.terms", f'this penalty does not act on a term such as "{term}"'


def _selection(spec: Spec) -> Iterator[Idle]:
    if validation := spec.cross_validation:
        if validation.column:
            yield ["cross_validation.folds"], "a column gives the folds"
        seeds_trees = any(candidate.is_challenger for _, candidate in spec.declared)
        if validation.fold_column and not seeds_trees:
            yield ["cross_validation.seed"], "a column gives the folds"
        if not (spec.severity or spec.burning_cost):
            keys = ["tau", "metric"] if validation.metric == "pinball" else ["tau"]
            yield keys_under("cross_validation", *keys), "the pinball loss is only for amounts"
        targets = [own.target for own in spec.candidates.values() if not own.is_challenger]
        if len(set(targets)) == len(targets):
            yield ["cross_validation.rule"], "no candidate has a rival that could set prices"
    if not spec.frequency:
        yield ["risk_classes"], "there is no model under frequency"
    if spec.prediction and "power_normal" not in spec.prediction.methods:
        keys = keys_under("prediction", "neighbours", "ordinal")
        yield keys, "only the method power_normal uses it"


def _experience(spec: Spec) -> Iterator[Idle]:
    if rules := spec.bonus_malus:
        scales: dict[str, ScaleRules] = {"bonus_malus": rules}
        scales |= {f"bonus_malus.compare.{name}": own for name, own in rules.compare.items()}
        for place in [place for place, scale in scales.items() if scale.transitions]:
            yield keys_under(place, "claim_free", "per_claim"), "transitions has all the moves"
        if not spec.policies.id:
            yield ["bonus_malus.year"], "without policies.id no policy has several years"
    if spec.credibility and len(spec.credibility.groups) == 1:
        yield ["credibility.estimator"], "the estimators differ only for groups within groups"


def _premium(spec: Spec) -> Iterator[Idle]:
    if not (spec.severity or spec.burning_cost):
        keys = ("large_loss_cap", "deductible", "trend.severity", "trend.burning_cost")
        yield keys_under("premium", *keys), "there is no model under severity or burning_cost"
    if not spec.has_amounts:
        amounts = [f"premium.development.{year}.amount" for year in spec.premium.development]
        yield amounts, "no column of amounts is named"
    if not (spec.frequency or spec.burning_cost):
        trends = keys_under("premium.trend", "frequency", "burning_cost")
        yield trends, "there is no model under frequency or burning_cost"
    if not spec.severity and all(isinstance(x, float) for x in spec.premium.deductibles.values()):
        yield ["premium.deductible"], "the amounts of a burning cost are net of it already"
    if len(spec.routes) == 1:
        yield ["premium.route"], "the models give only one route"
    has_own_effects = any(spec.experience_groups(candidate) for _, candidate in spec.declared)
    if not (has_own_effects or spec.credibility or spec.bonus_malus):
        yield ["premium.experience"], "there is no credibility, scale or effect by policy"


def _scoring(spec: Spec) -> Iterator[Idle]:
    rated = [spec.factors[name] for name in spec.terms | set(spec.premium.fixed)]
    rated = [factor for factor in rated if factor.control is None]
    if not rated:
        yield ["scoring.unseen_levels"], "the tariff has no factor"
    if not (rated or spec.factors.keys() & spec.random_groups):
        yield keys_under("scoring.drift", "max_psi", "max_unseen_share"), "the tariff has no factor"
    if not any(factor.is_numeric for factor in rated):
        yield ["scoring.out_of_range"], "the tariff has no numeric factor"
    if not spec.frequency:
        yield ["scoring.drift.max_frequency_change"], "there is no model under frequency"
    if not spec.routes:
        yield ["scoring.drift.max_premium_change"], "the models give no premium"
    if not (spec.severity or spec.burning_cost):
        yield ["monitoring.premium"], "there is no model under severity or burning_cost"
