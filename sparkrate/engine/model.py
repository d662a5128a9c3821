"""A fitted candidate: its coefficients and the figures that describe it."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from math import log, sqrt

import numpy as np

from sparkrate.engine.estimators import Estimator, RandomEffectEstimator
from sparkrate.errors import listed
from sparkrate.portfolio.portfolio import Portfolio
from sparkrate.spec.candidates import Candidate
from sparkrate.stats.block import Floats
from sparkrate.stats.gamma_mixture import GammaMixture
from sparkrate.stats.likelihood import Errors
from sparkrate.stats.poisson_gamma import SpreadGroups
from sparkrate.stats.restriction import HELD

INTERCEPT = "(Intercept)"


@dataclass(frozen=True)
class Coefficient:
    part: str
    term: str
    level: str | None
    estimate: float
    std_error: float | None  # None for what is held: base levels, aliases, boundaries
    exposure: float


@dataclass
class FittedModel:
    name: str
    candidate: Candidate
    converged: bool
    iterations: int
    coefficients: list[Coefficient]
    covariance: Floats  # of `coefficients`
    warnings: list[str]
    statistics: dict[str, float | None]
    free_parameters: int
    parameters: dict[str, float]
    effects: GammaMixture | None  # by level, where the group is a rating factor
    fold_errors: dict[str, Errors] = field(default_factory=dict)

    def cv_error(self, metric: str) -> float | None:
        """Per input row. The RMSE is the mean of the folds' own, weighted by their size."""
        folds = self.fold_errors.values()
        if not folds:
            return None
        return sum(each.mean(metric) * each.rows for each in folds) / sum(e.rows for e in folds)


def describe(name: str, estimator: Estimator, errors: Errors | None) -> FittedModel:
    """`errors` are those on all rows, or None where the fit did not converge."""
    solution, likelihood = estimator.solution, estimator.likelihood
    coefficients = list(_coefficients(estimator)) if errors else []
    constants = {
        part: float(solution.parameters[likelihood.columns[part].start])
        for part, predictor in likelihood.predictors.items()
        if not predictor.terms
    }
    parameters = likelihood.family.parameters(constants) if errors else {}
    effects, used_up = None, float(estimator.free_parameters)
    if isinstance(estimator, RandomEffectEstimator) and errors:
        alpha = parameters["alpha"] = estimator.alpha
        if np.isfinite(alpha):
            parameters["alpha_std_error"] = alpha * sqrt(solution.covariance[-1, -1])
        totals = estimator.group_totals(solution.parameters)
        used_up += totals.sum(lambda each: float((each[1] / (alpha + each[1])).sum())) - 1
        if isinstance(likelihood, SpreadGroups):
            effects = estimator.mixture(solution.parameters)
    size = len(coefficients)
    return FittedModel(
        name=name,
        candidate=estimator.candidate,
        converged=errors is not None,
        iterations=solution.iterations,
        coefficients=coefficients,
        covariance=solution.covariance[:size, :size] if errors else np.empty((0, 0)),
        warnings=[f"{name}: {warning}" for warning in _warnings(estimator)],
        statistics=_statistics(estimator, errors, used_up) if errors else {},
        free_parameters=estimator.free_parameters,
        parameters=parameters,
        effects=effects,
    )


def _statistics(estimator: Estimator, errors: Errors, used_up: float) -> dict[str, float | None]:
    """Deviances are measured from the saturated Poisson model, which is every family's."""
    sums, rows = estimator.portfolio.sums, estimator.portfolio.exposed_rows
    claims, size = sums["claim_count"], estimator.free_parameters
    saturated = sums["claims_log_frequency"] - claims
    constant_rate = claims * log(claims / sums["exposure"]) - claims
    log_likelihood = estimator.solution.log_likelihood + sums["poisson_constant"]
    return {
        "log_likelihood": log_likelihood,
        "deviance": 2 * (saturated - estimator.solution.log_likelihood),
        "null_deviance": 2 * (saturated - constant_rate),
        "aic": 2 * size - 2 * log_likelihood,
        "bic": size * log(rows) - 2 * log_likelihood,
        "dispersion": errors.pearson / (rows - used_up) if rows > used_up else None,
    }


def _labels(portfolio: Portfolio, terms: list[str]) -> list[tuple[str, str | None, float]]:
    """Term, level and exposure for each parameter of a predictor."""
    labels: list[tuple[str, str | None, float]] = [(INTERCEPT, None, portfolio.sums["exposure"])]
    for term in terms:
        exposure = portfolio.experience[term].without(None)[0].tolist()
        labels += [
            (term, *each) for each in zip(portfolio.factors[term].levels, exposure, strict=True)
        ]
    return labels


def _coefficients(estimator: Estimator) -> Iterator[Coefficient]:
    solution = estimator.solution
    unknown = (solution.restriction.free == HELD) | (solution.runaway != 0)
    variance = np.diag(solution.covariance)
    for part, terms in estimator.candidate.terms_by_part.items():
        first = estimator.likelihood.columns[part].start
        for i, (term, level, exposure) in enumerate(_labels(estimator.portfolio, terms), first):
            std_error = None if unknown[i] else sqrt(variance[i])
            yield Coefficient(part, term, level, float(solution.parameters[i]), std_error, exposure)


def _warnings(estimator: Estimator) -> Iterator[str]:
    solution, candidate = estimator.solution, estimator.candidate
    for part, terms in candidate.terms_by_part.items():
        fit, labels = estimator.glms[part].full, _labels(estimator.portfolio, terms)
        where = "" if part == "mean" else f" in the {part} part"
        for held, why in (
            (fit.aliased, "aliased with earlier terms"),
            (fit.separated, "set apart only by rows without claims"),
        ):
            for term in terms:
                if levels := [str(labels[i][1]) for i in held if labels[i][0] == term]:
                    yield f"{term} {listed(levels)}{where}: {why}, so dropped (relativity 1)."
    if not solution.converged and solution.iterations < candidate.max_iterations:
        yield (
            "did not converge to usable rates, so it cannot be selected. Its likelihood keeps "
            "rising as some rates run to 0 or to infinity. Use fewer terms or zero_terms."
        )
    elif not solution.converged:
        yield (
            f"did not converge in {solution.iterations} iterations, so it cannot be selected. "
            "Use fewer terms, or raise its max_iterations."
        )
    elif solution.at_poisson_limit and candidate.group:
        yield (
            f"there is no heterogeneity left between the groups of {candidate.group}. Alpha is at "
            "its boundary, infinity, and every effect is 1."
        )
    elif solution.at_poisson_limit:
        yield "there are no excess zeros. The zero share is at its boundary, 0: this is a Poisson."
    elif solution.runaway.any():
        yield (
            "for some levels the zero share is at its boundary, 0. Their coefficients in the zero "
            "part are only very large, and have no standard error."
        )
