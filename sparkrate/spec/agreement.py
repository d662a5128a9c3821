"""What must agree between the sections of a spec."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from typing import TYPE_CHECKING

from sparkrate.errors import suggest
from sparkrate.spec.by_type import of_type
from sparkrate.spec.candidates import Candidate
from sparkrate.spec.searches import search_problems

if TYPE_CHECKING:
    from sparkrate.spec.model import Spec


def problems_of(spec: Spec) -> list[str]:
    problems = [*_sections(spec), *_claims(spec), *_premium(spec)]
    for name, candidate in spec.declared:
        place = f"{candidate.section}.{name}"
        problems += [f"{place}.{problem}" for problem in _candidate(spec, candidate)]
    return problems


def _sections(spec: Spec) -> Iterator[str]:
    if not spec.declared:
        yield "frequency: needs at least one entry, such as glm: {terms: [zone]}."
    for name, times in Counter(name for name, _ in spec.declared).items():
        if times > 1:
            yield f'"{name}" names a model in two sections. Rename one.'
    for key in ("bonus_malus", "credibility"):
        if getattr(spec, key) and not spec.frequency:
            yield f"{key}: needs a model under frequency."
    if spec.prediction and not spec.has_amounts:
        yield "prediction: needs policies.claim_amount, or claims.amount."


def _claims(spec: Spec) -> Iterator[str]:
    policies, claims = spec.policies, spec.claims
    if (spec.severity or spec.burning_cost) and not spec.has_amounts:
        key = "claims.amount" if claims else "policies.claim_amount"
        key = "policies.claim_types" if policies.claim_types else key
        yield f"{key}: name the column of amounts, which severity and burning_cost need."
    if claims is None:
        if policies.claim_types and not policies.has_counts and spec.frequency:
            yield "policies.claim_types: give every type a count, which frequency needs."
        elif not policies.has_counts and (spec.frequency or not spec.has_amounts):
            yield "policies.claim_count: name the column of claim counts, or add claims."
        return
    if policies.claim_count or policies.claim_amount:
        yield "claims: takes the place of policies.claim_count and claim_amount. Keep one."
    if policies.claim_types:
        yield "claims: takes the place of policies.claim_types. Keep one."
    if not claims.policy and not policies.id:
        yield "claims.policy: name the columns that say whose claim it is."
    if claims.date and policies.row_period is None:
        yield (
            "claims.date: needs each policy's dates. Add policies.period: {start: ..., "
            "end: ...} or {year: ...}, or take policies.exposure from dates."
        )


def _premium(spec: Spec) -> Iterator[str]:
    premium, routes = spec.premium, spec.routes
    shaping = {"large_loss_cap", "deductible", "cohort", "year", "trend", "rating_period", "cover"}
    shaping.add("development")
    if not routes and (keys := sorted(premium.model_fields_set - shaping)):
        yield f"premium.{keys[0]}: needs models under frequency and severity, or burning_cost."
    elif premium.route not in ("auto", *routes):
        yield f"premium.route: {premium.route} has no models. Add them, or remove route."
    for key, kinds in premium.by_type.items():
        if declared := spec.policies.claim_types:
            for kind in [kind for kind in kinds if kind.lower() not in map(str.lower, declared)]:
                advice = suggest(kind, declared)
                yield f'premium.{key}: "{kind}" is not under policies.claim_types. {advice}'
        elif key == "cover" and not (spec.claims and spec.claims.type and spec.claim_types):
            yield (
                "premium.cover: goes by claim type, so it needs claims.type or "
                "policies.claim_types. To leave whole policies out, use policies.where."
            )
        elif not (spec.claims and spec.claims.type):
            yield (
                f'premium.{key}: "{kinds[0]}" is taken for a claim type, and the claims have no '
                "types. Name their column in claims.type, or give one value for all claims."
            )
        elif not spec.claim_types:
            yield f'premium.{key}: "{kinds[0]}" is all the claims here. Give one value for them.'
    for name in premium.fixed:
        if (factor := spec.factors.get(name)) is None or factor.is_numeric or factor.control:
            advice = suggest(name, spec.factors)
            yield f'premium.fixed: "{name}" is no factor with levels to price. {advice}'
        elif factor.has_auto_bands or factor.coordinates:
            yield f'premium.fixed: the search decides the levels of "{name}". Give it bands.'
        elif factor.has_auto_groups and all(
            name not in own.terms for _, own in spec.pricing_candidates
        ):
            yield (
                f'premium.fixed: no model has "{name}" in its terms, so no search finds its '
                "groups. Add it to a model's terms, or remove groups: auto."
            )
    if premium.development and not (premium.cohort or premium.year):
        yield (
            "premium.development: needs each row's year. Add premium.year: COLUMN; or "
            "premium.cohort: accident or underwriting, whichever the factors go by."
        )
    if premium.cohort and spec.policies.row_period is None:
        yield "premium.cohort: needs the policies' dates. Add policies.period, or use premium.year."
    if premium.cohort == "accident" and not (spec.claims and spec.claims.date):
        yield "premium.cohort: accident years need claims.date. Add it, or use underwriting."
    if premium.expenses.per_claim and routes and not spec.frequency:
        yield "premium.expenses.per_claim: needs a model under frequency."
    if premium.experience == "scale" and not spec.bonus_malus:
        yield "premium.experience: scale needs a bonus_malus section."
    if premium.experience == "scale" and not spec.policies.id:
        yield "premium.experience: scale needs policies.id, to follow each policy's claims."
    has_own_effects = any(spec.experience_groups(candidate) for _, candidate in spec.declared)
    if premium.experience == "credibility" and not (spec.credibility or has_own_effects):
        yield "premium.experience: needs a credibility section, or a random effect by policy."
    if spec.credibility and has_own_effects:
        yield "credibility: a random effect by policy or fleet does the same job. Keep one."


def _candidate(spec: Spec, candidate: Candidate) -> Iterator[str]:
    unknown = [
        f'{key}: "{name}" is not under factors. {suggest(name, spec.factors)}'
        for key in ("terms", "zero_terms", "shape_terms", "offset")
        for term in getattr(candidate, key)
        for name in spec.factors_of(term)
        if name not in spec.factors
    ]
    yield from unknown
    if not unknown:
        yield from _terms(spec, candidate)
        yield from search_problems(spec, candidate)
    if candidate.is_tuned and spec.validation is None:
        key = "select" if candidate.select else "penalty"
        yield f"{key}: is chosen by cross_validation, which is off."
    if candidate.is_challenger:
        yield from _challenger(spec, candidate)
    kind, declared = candidate.claim_type, spec.policies.claim_types
    if kind and declared and kind not in declared:
        yield f'claim_type: "{kind}" is not under policies.claim_types. {suggest(kind, declared)}'
    elif kind and not declared and not (spec.claims and spec.claims.type):
        yield "claim_type: needs a claims section with a type column, or policies.claim_types."
    if spec.claim_types and spec.experience_groups(candidate):
        yield "random: with claim types, a random effect must be under factors."
    is_of_policy_years = (
        candidate.section == "burning_cost" and not candidate.distribution.predicts_mean
    )
    if is_of_policy_years and spec.premium.cohort == "accident":
        yield "family: accident years would split the rows of this quantile. Use underwriting."
    if candidate.link_power and _has_trend(spec, candidate):
        yield "link: a trend multiplies the mean, so it needs the log link."


def _challenger(spec: Spec, candidate: Candidate) -> Iterator[str]:
    priced = {own.target for own in spec.candidates.values() if not own.is_challenger}
    if candidate.section not in {target.section for target in priced}:
        yield "learner: boosted_trees sets no prices. Add a model without learner beside it."
    elif candidate.claim_type and candidate.target not in priced:
        yield (
            f"claim_type: no other model is of the {candidate.target}, so the trees have nothing "
            "to be compared with. Add one with that claim_type, or remove it here."
        )
    elif spec.validation is None:
        yield "learner: boosted_trees is compared by cross_validation, which is off."
    for term in candidate.monotone:
        if term in candidate.fixed:
            yield f'monotone: boosted_trees cannot keep "{term}" both fixed and monotone. Keep one.'


def _has_trend(spec: Spec, candidate: Candidate) -> bool:
    trend, section = spec.premium.trend, candidate.section
    kinds: list[str | None] = [candidate.claim_type]
    if candidate.claim_type is None:
        kinds += spec.claim_types
    if section == "burning_cost":
        return any(trend.of(section, kind) is not None for kind in kinds)
    return any(of_type(getattr(trend, section), kind) is not None for kind in kinds)


def _terms(spec: Spec, candidate: Candidate) -> Iterator[str]:
    def lone(term: str) -> bool:
        return term in spec.factors

    def is_linear(term: str) -> bool:
        return lone(term) and spec.factors[term].is_numeric and not spec.factors[term].spline

    for term in candidate.all_terms:
        names = spec.factors_of(term)
        splines = sum(bool(spec.factors[name].spline) for name in names)
        if splines > 1 or len(set(names)) < len(names):
            yield f'terms: "{term}" may have each factor once, and one spline. Band the other.'
        if splines and not candidate.distribution.takes_penalties:
            yield f'terms: a {candidate.family} takes no spline. Give "{term}" bands.'
    for term in candidate.offset:
        if not is_linear(term):
            yield f'offset: "{term}" must be numeric. For a multiplier, give it numeric: log.'
    for term, given in candidate.fixed.items():
        by_level = lone(term) and not spec.factors[term].is_numeric
        if not (by_level if isinstance(given, dict) else is_linear(term)):
            yield f"fixed.{term}: give {{level: relativity}}, or one number for a numeric factor."
    for term in candidate.monotone:
        if not lone(term):
            yield f'monotone: "{term}" is an interaction. Name a single factor.'
        others = [other for other in candidate.all_terms if other != term] + candidate.shape_terms
        if not candidate.distribution.has_exposed_zero_part:  # which is kept monotone too
            others += candidate.zero_terms
        if any(term in spec.factors_of(other) for other in others):
            yield f'monotone: "{term}" could turn through an interaction or another part. Keep one.'
    for group in candidate.random:
        if group in spec.factors and spec.factors[group].is_numeric:
            yield f'random: "{group}" is numeric. A random effect needs levels.'
    if candidate.penalty and not spec.penalised_terms(candidate):
        wanted = "with bands" if candidate.penalty.kind == "fused" else "that is no spline"
        yield f"penalty: needs a term {wanted}."
