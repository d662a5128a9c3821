"""Fits every candidate, cross-validates them, and selects one for each target."""

from __future__ import annotations

import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from sparkrate.errors import InputError, SparkrateError, counted
from sparkrate.models.feasibility import check_sizes, usable_folds
from sparkrate.models.fine_view import FineFit, in_fine_levels
from sparkrate.models.interface import CandidateFit, FoldResult
from sparkrate.models.learners import LEARNERS
from sparkrate.models.model import FittedModel
from sparkrate.models.nested import Choices, NestedFit
from sparkrate.models.pooling import pooling_warnings
from sparkrate.models.search.candidates import Searches, search_candidates
from sparkrate.models.ties import simplest_tied
from sparkrate.models.tuning import Tuner
from sparkrate.models.validation import cross_validate, loss_of
from sparkrate.portfolio.portfolio import Portfolio
from sparkrate.portfolio.responses import response_of
from sparkrate.price_warnings import with_subject
from sparkrate.progress import Stages
from sparkrate.spec.candidates import COST_POWER, OTHER_CLAIMS, Candidate, Target
from sparkrate.spec.model import Spec
from sparkrate.stats.folds import Fold
from sparkrate.stats.measures import MetricOptions


@dataclass
class ModelComparison:
    """All the fitted candidates by name, and the one that was selected for each target."""

    searches: Searches  # with the portfolio as the models rate it
    models: dict[str, FittedModel] = field(default_factory=dict)
    winners: dict[Target, FittedModel] = field(default_factory=dict)  # the best that sets prices
    metrics: dict[Target, str] = field(default_factory=dict)  # "aic" where there were no folds
    portfolios: dict[Target, Portfolio] = field(default_factory=dict)  # each target's rows
    fits: dict[str, CandidateFit] = field(default_factory=dict)  # for what needs a refit
    trials: list[dict[str, Any]] = field(default_factory=list)  # rows of `selection_steps`
    warnings: list[str] = field(default_factory=list)

    @property
    def selected(self) -> FittedModel:
        """The selected model of the first target, which is usually the frequency."""
        return next(iter(self.winners.values()))

    def is_selected(self, model: FittedModel) -> bool:
        return self.winners[model.candidate.target] is model


def fit_candidates(
    spec: Spec, portfolio: Portfolio, stages: Stages, only: Mapping[str, Candidate] | None = None
) -> ModelComparison:
    """`only` takes the place of the spec's own candidates."""
    check_sizes(spec, portfolio)
    comparison = ModelComparison(
        search_candidates(spec, portfolio, only or spec.candidates, stages)
    )
    portfolio = comparison.searches.portfolio
    by_target: dict[Target, dict[str, Candidate]] = {}
    for name, candidate in (only or spec.candidates).items():
        by_target.setdefault(candidate.target, {})[name] = candidate
    for target, candidates in by_target.items():
        if (response := response_of(portfolio, spec, target)) is not None:
            comparison.portfolios[target] = response
            _compare(spec, portfolio, candidates, comparison, stages)
            cover = portfolio.covers.get(target.claim_type or "")
            if cover and target.section != "severity":
                for name in candidates:
                    comparison.models[name].limit_to(cover)
        elif not _may_be_absent(spec, portfolio, target):
            wanted = "claim" if target.section == "frequency" else "claim with an amount above 0"
            of_type = f' of type "{target.claim_type}"' if target.claim_type else ""
            raise InputError(f"{target.section}: there is no {wanted}{of_type} to fit to.")
    _check_types(spec, portfolio, comparison)
    comparison.warnings = list(dict.fromkeys(comparison.warnings))
    return comparison


def best_of(models: Sequence[FittedModel], metric: str, rule: str = "lowest_error") -> FittedModel:
    """The model that the rule takes. Within rounding error, the simpler, and then the earlier."""
    # By chance a quantile may come closest to the mean, but it would be no expected cost.
    of_means = [model for model in models if model.candidate.distribution.predicts_mean]
    if of_means and metric != "pinball":
        models = of_means
    losses = {model.name: _loss(model, metric) for model in models}
    if rule == "one_standard_error":
        return simplest_tied(models, losses, metric)
    least = min(losses.values())
    tied = [model for model in models if losses[model.name] <= least + 1e-10 * abs(least)]
    return min(tied, key=lambda model: model.free_parameters)


def _compare(
    spec: Spec,
    portfolio: Portfolio,
    candidates: Mapping[str, Candidate],
    comparison: ModelComparison,
    stages: Stages,
) -> None:
    """Fits and validates the candidates of one target, and enters them in the comparison."""
    target = next(iter(candidates.values())).target
    response = comparison.portfolios[target]
    folds, fold_warnings = usable_folds(spec, response)
    metric = spec.validation.metric if spec.validation and folds else "aic"
    if metric == "pinball" and target.section == "frequency":
        metric = "deviance"
    options = _metric_options(spec, target, candidates)
    searches = comparison.searches
    made = list(searches.resolution.factors)
    choices = Choices(spec, searches.limits, metric, made)
    fine = in_fine_levels(response, made) if response.fine else None
    learners = {
        own.learner: LEARNERS[own.learner](
            spec, fine if fine and own.is_challenger else response, options
        )
        for own in candidates.values()
    }

    fits: dict[str, CandidateFit] = {}
    seconds = 0.0
    for name, candidate in candidates.items():
        with stages(f"Fitting {name}"):
            learner, started = learners[candidate.learner], time.perf_counter()
            tuner = Tuner(spec, learner, folds, metric)
            if fine and candidate.is_challenger:
                fits[name] = FineFit(name, candidate, learner)
            else:
                chosen = searches.resolution.candidates.get(name) or tuner.tuned(name, candidate)
                fits[name] = learner.fit(name, chosen)
            if candidate.is_tuned or name in searches.found:
                fits[name] = NestedFit(name, candidate, fits[name], choices)
            seconds += time.perf_counter() - started
            comparison.models[name] = fits[name].describe()
            comparison.trials += tuner.trials
    if folds:
        usable = {name: fit for name, fit in fits.items() if fit.is_usable}
        with stages(f"Cross-validating {target} on {counted(len(folds), 'fold')}"):
            for name, results in cross_validate(usable, folds, response, seconds).items():
                _record_folds(comparison.models[name], response, folds, results)

    linear = (own for own in candidates.values() if not own.is_challenger)
    terms = (term for own in linear for term in own.all_terms if term not in own.shrink)
    used = {name for term in terms for name in spec.factors_of(term)}
    factors = [name for name in response.factors if name in used and name not in made]
    pooled = pooling_warnings(spec, response, factors, target.claim_type)
    general = usable_folds(spec, portfolio)[1]
    for warning in fold_warnings + pooled:
        is_general = target == ("frequency", None) or warning in general
        comparison.warnings.append(warning if is_general else with_subject(target, warning))
    models = [comparison.models[name] for name in candidates]
    comparison.warnings += [warning for model in models for warning in model.warnings]
    rule = spec.validation.rule if spec.validation else "lowest_error"
    comparison.winners[target], comparison.metrics[target] = _select(models, metric, rule), metric
    comparison.fits |= fits


def _may_be_absent(spec: Spec, portfolio: Portfolio, target: Target) -> bool:
    """Whether it is of the remaining types, or of a type without holders or without any claim."""
    if target.claim_type in portfolio.unheld_types:
        return True
    if (kind := target.claim_type) not in spec.policies.claim_types:
        return kind == OTHER_CLAIMS
    return response_of(portfolio, spec, Target("frequency", kind)) is None


def _metric_options(
    spec: Spec, target: Target, candidates: Mapping[str, Candidate]
) -> MetricOptions:
    """The pinball loss is slow, so it is taken only where a tau is given or it is the metric."""
    is_cost, tau = target.section == "burning_cost", None
    if validation := spec.validation:
        taus = [validation.tau, *(candidate.tau for candidate in candidates.values())]
        if validation.metric == "pinball":
            taus.append(0.99 if is_cost else 0.75)
        tau = next(filter(None, taus), None)
    return MetricOptions(COST_POWER if is_cost else 2.0, tau, is_cost)


def _check_types(spec: Spec, portfolio: Portfolio, comparison: ModelComparison) -> None:
    """Where a section has models by claim type, every claim must be of a type that has one."""
    for section in {target.section for target in comparison.winners if target.claim_type}:
        for kind in spec.claim_types:
            if (target := Target(section, kind)) in comparison.winners:
                continue
            if response := response_of(portfolio, spec, target):
                raise InputError(
                    f"{section}: {counted(response.sums['claim_count'], 'claim')} of "
                    f"{'other types' if kind == OTHER_CLAIMS else f'type {kind}'} had no model. "
                    "Add a candidate without claim_type, which stands for every such type."
                )


def _record_folds(
    model: FittedModel,
    portfolio: Portfolio,
    folds: Sequence[Fold],
    results: Sequence[FoldResult] | None,
) -> None:
    if results is None:
        model.converged = False
        model.warnings.append(
            f"{model.name}: did not converge on every fold, so it cannot be selected. Use fewer "
            "terms, or fewer levels."
        )
        return
    for fold, result in zip(folds, results, strict=True):
        model.fold_errors[portfolio.folds[fold.number]] = result.errors
        model.fold_models[fold.number] = result.model


def _select(models: Sequence[FittedModel], metric: str, rule: str) -> FittedModel:
    """The best model that a tariff can hold. A challenger may do better, and is not selected."""
    if eligible := [model for model in models if model.converged and model.sets_prices]:
        return best_of(eligible, metric, rule)
    reasons = [
        f"  {model.name}: is only compared with the others, and sets no prices."
        if model.converged
        else f"  {model.warnings[-1]}"
        for model in models
    ]
    outcome = "can set prices" if any(model.converged for model in models) else "converged"
    heading = f"Of {counted(len(models), 'candidate')}, none {outcome}:"
    raise SparkrateError("\n".join([heading, *reasons]))


def _loss(model: FittedModel, metric: str) -> float:
    if metric != "aic":
        return loss_of(model.cv_error(metric), metric)
    return loss_of(model.statistics.get("aic") if model.likelihood_compares else None, metric)
