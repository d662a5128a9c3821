"""Describes a fit: its likelihood, dispersion, degrees of freedom and parameters."""

from __future__ import annotations

from collections.abc import Mapping
from math import isfinite, log, sqrt

import numpy as np

from sparkrate.models.coefficients import coefficients_of
from sparkrate.models.estimator import Estimator
from sparkrate.models.extraction import BOUNDARY_ALPHA, extract, intercept_shift
from sparkrate.models.fit_warnings import warnings_of
from sparkrate.models.model import FittedModel, RandomEffect
from sparkrate.price_warnings import with_subject
from sparkrate.stats.block import Floats
from sparkrate.stats.effects.groups import alpha_part
from sparkrate.stats.measures import Errors


def describe(name: str, estimator: Estimator, bases: Mapping[str, str | None]) -> FittedModel:
    solution, candidate = estimator.solution, estimator.candidate
    model = FittedModel(
        name, candidate, estimator.is_usable, solution.iterations, [], _free_parameters(estimator)
    )
    # A model with an infinite mean is worth seeing, though it is never selected.
    if solution.converged and (estimator.is_usable or estimator.family.mean_may_be_infinite):
        ((model.full_model, model.random_effects),) = extract(estimator, [solution], [None])
        model.likelihood_compares = estimator.likelihood_compares
        _measure(model, estimator, bases)
    model.warnings = [
        with_subject(name, warning) for warning in warnings_of(estimator, model.random_effects)
    ]
    return model


def _measure(model: FittedModel, estimator: Estimator, bases: Mapping[str, str | None]) -> None:
    solution, (errors,) = estimator.solution, estimator.errors([estimator.solution], [None])
    used_up = {
        penalty: penalty.used_up(solution, s)
        for penalty, s in zip(estimator.penalties, solution.smoothing, strict=True)
    }
    size = model.free_parameters - sum(
        x for penalty, x in used_up.items() if penalty.kind in ("spline", "ridge", "shrinkage")
    )
    freedom = errors.rows - size - _effects_freedom(estimator, model.random_effects)
    dispersion = estimator.dispersion(errors, freedom)
    freedom += estimator.separate_parameters
    covariance = estimator.covariance(dispersion)

    shift = intercept_shift(model.random_effects)
    t_freedom = freedom if estimator.scales_standard_errors else None
    model.coefficients, model.covariance = coefficients_of(
        estimator, covariance, shift, bases, t_freedom, estimator.replicates
    )
    for part, layout in estimator.layouts.items():
        first, terms = estimator.likelihood.columns[part].start, layout.predictor.terms
        count = 1 + sum(term.size for name, term in terms.items() if name not in layout.random)
        own = slice(first, first + count)
        model.rates_covariance[part] = covariance[own, own]
    log_likelihood = _log_likelihood(estimator, errors)
    model.statistics = {
        "log_likelihood": log_likelihood,
        **estimator.deviances(errors),
        "aic": None if log_likelihood is None else 2 * size - 2 * log_likelihood,
        "bic": None if log_likelihood is None else size * log(errors.rows) - 2 * log_likelihood,
        "dispersion": dispersion,
        "edf": size,
        "residual_df": freedom,
    }
    model.parameters = _parameters(model, estimator, covariance)
    for penalty, lost in used_up.items():
        if (
            penalty.kind == "spline"
            and penalty.places[0] < estimator.likelihood.columns["mean"].stop
        ):
            free = len(set(solution.restriction.free[penalty.places].tolist()) - {-1})
            model.parameters[f"edf of {penalty.term}"] = free - lost


def _free_parameters(estimator: Estimator) -> int:
    """Parameters at a boundary are counted too. A random effect counts as one, its variance."""
    solution = estimator.solution
    restriction = (
        estimator.restriction(estimator.full_fits)
        if solution.at_poisson_limit or solution.diverged.any()
        else solution.restriction
    )
    effects = [penalty for penalty in estimator.penalties if penalty.kind in ("normal", "gamma")]
    effect_levels = sum(len(penalty.places) for penalty in effects)
    variances = len(estimator.groupings.coefficients)
    return restriction.size - effect_levels + variances + estimator.separate_parameters


def _effects_freedom(estimator: Estimator, effects: list[RandomEffect]) -> float:
    """The further degrees of freedom that random effects use: their total credibility, less 1."""
    likelihood, total = estimator.likelihood, 0.0
    for effect in effects:
        if effect.posterior is not None:
            credibility = effect.posterior.credibility.sum()
        else:
            credibility = likelihood.credibility(estimator.blocks, estimator.solution.parameters)
        if credibility is not None:
            total += credibility - 1
    return float(total)


def _log_likelihood(estimator: Estimator, errors: Errors) -> float | None:
    solution, value = estimator.solution, estimator.log_likelihood(errors)
    # Laplace's approximation integrates out the effects that were fitted as coefficients.
    effects = [
        (p, s)
        for p, s in zip(estimator.penalties, solution.smoothing, strict=True)
        if p.kind in ("normal", "gamma")
    ]
    if effects:
        places = np.concatenate([penalty.places for penalty, _ in effects])
        value += sum(p.rank * log(s) / 2 - s * p.terms(solution.parameters)[0] for p, s in effects)
        value -= np.linalg.slogdet(solution.information[np.ix_(places, places)])[1] / 2
    return float(value) if isfinite(value) else None


def _parameters(model: FittedModel, estimator: Estimator, covariance: Floats) -> dict[str, float]:
    rates, candidate, columns = model.rates, model.candidate, estimator.likelihood.columns
    constants = {
        part: float(np.exp(x)) for part, x in rates.intercepts.items() if not rates.terms[part]
    }
    if constants.get("alpha", 0) > BOUNDARY_ALPHA:
        constants["alpha"] = np.inf
    found = estimator.reported_parameters(rates, constants)

    def add_error(name: str, part: str, power: float = 1.0) -> None:
        variance = covariance[columns[part].start, columns[part].start]
        if isfinite(found[name]) and variance > 0 and found[name]:
            first, _, rest = name.partition(" ")
            found[f"{first}_std_error {rest}".strip()] = found[name] * power * sqrt(variance)

    if "alpha" in found:
        add_error("alpha", "alpha")
    if candidate.penalty:
        found["strength"] = candidate.penalty.strength or 0.0
    for effect in model.random_effects:
        is_normal, group = effect.grouping.kind == "normal", effect.grouping.name
        name = "sigma" if is_normal else "alpha"
        name += f" of {group}" if len(candidate.random) > 1 or name in found else ""
        found[name] = effect.alpha**-0.5 if is_normal else effect.alpha
        if effect.depth is not None:
            add_error(name, alpha_part(group), 0.5 if is_normal else 1.0)
    return found
