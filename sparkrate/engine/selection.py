"""Fits every candidate, cross-validates them, and selects one."""

from __future__ import annotations

import operator
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from sparkrate.engine.estimators import Estimator, estimator_for
from sparkrate.engine.glm import Glm
from sparkrate.engine.model import FittedModel, describe
from sparkrate.engine.pooling import pooling_warnings
from sparkrate.errors import InputError, SparkrateError, counted
from sparkrate.portfolio.portfolio import Portfolio
from sparkrate.progress import Stages
from sparkrate.runtime.dataset import LocalDataset
from sparkrate.runtime.session import on_one_machine, running_session
from sparkrate.runtime.spark_dataset import SparkDataset
from sparkrate.spec.model import Spec
from sparkrate.stats.likelihood import Errors

MOST_PARAMETERS = 5_000
# Folds go to Spark, a partition each, when the data is small enough to ship and they would
# take the driver longer than this. Otherwise all folds share each pass.
SHIPPED_BYTES = 2**25
SECONDS_WORTH_A_JOB = 5.0

FoldErrors = dict[tuple[str, int], Errors | None]  # None where the fold did not converge


@dataclass(frozen=True)
class Contest:
    models: dict[str, FittedModel]
    selected: FittedModel
    metric: str  # of cross-validation, or "aic" where there was none
    warnings: list[str]


def fit_candidates(spec: Spec, portfolio: Portfolio, stages: Stages) -> Contest:
    check_sizes(spec, portfolio)
    folds, warnings = usable_folds(spec, portfolio)
    glms: dict[tuple[tuple[str, ...], int], Glm] = {}
    estimators, started = {}, time.perf_counter()
    for name, candidate in spec.candidates.items():
        with stages(f"Fitting {name}"):
            own = {}
            for part, terms in candidate.terms_by_part.items():
                if (key := (tuple(terms), candidate.max_iterations)) not in glms:
                    glms[key] = Glm(portfolio, *key)
                own[part] = glms[key]
            estimators[name] = estimator_for(candidate)(portfolio, candidate, own)
    seconds = time.perf_counter() - started

    converged = {name: each for name, each in estimators.items() if each.solution.converged}
    with stages("Measuring the fits"):
        errors = {name: each.errors([each.solution], [None])[0] for name, each in converged.items()}
        models = {name: describe(name, each, errors.get(name)) for name, each in estimators.items()}
    if folds:
        with stages(f"Cross-validating on {len(folds)} folds"):
            by_fold = _cross_validate(converged, folds, portfolio, seconds)
        for name in converged:
            _record_folds(models[name], {portfolio.folds[f]: by_fold[name, f] for f in folds})

    metric = spec.validation.metric if spec.validation and folds else "aic"
    terms = [name for name in portfolio.factors if name in spec.terms]
    warnings += pooling_warnings(portfolio, terms)
    warnings += [warning for model in models.values() for warning in model.warnings]
    return Contest(models, _select(list(models.values()), metric), metric, warnings)


def check_sizes(spec: Spec, portfolio: Portfolio) -> None:
    for name, candidate in spec.frequency.items():
        factors = [portfolio.factors[term] for term in candidate.terms + candidate.zero_terms]
        if (size := sum(map(len, factors))) > MOST_PARAMETERS:
            widest = max(factors, key=len)
            raise InputError(
                f"frequency.{name} has {size:,} levels in its terms, and the limit is "
                f"{MOST_PARAMETERS:,}. {widest.name} has {len(widest):,}: give it bands, group its "
                f"values, or move it to random: {{{widest.name}: gamma}}."
            )


def usable_folds(spec: Spec, portfolio: Portfolio) -> tuple[list[int], list[str]]:
    """The folds to validate on, and a warning if they are not those that were asked for."""
    if spec.validation is None:
        return [], []
    folds = [fold for fold, exposure in enumerate(portfolio.by_fold.exposure[0]) if exposure > 0]
    if (portfolio.by_fold.claims[0] > 0).sum() < 2:
        return [], [
            "All claims are in one fold, which leaves none to train on. There is no "
            "cross-validation, and AIC selects the model."
        ]
    asked = len(portfolio.folds) if spec.validation.column else spec.validation.folds
    warnings = []
    if len(folds) < asked:
        warnings.append(
            f"There are too few policies for {asked} folds. Cross-validation uses the "
            f"{len(folds)} that have exposure."
        )
    if not spec.validation.column and not spec.policies.id:
        warnings.append(
            "Without policies.id, folds follow the order and partitioning of the rows. Name an id "
            "to get the same validation errors everywhere."
        )
    return folds, warnings


def _cross_validate(
    estimators: Mapping[str, Estimator], folds: list[int], portfolio: Portfolio, seconds: float
) -> FoldErrors:
    spark = running_session()
    if spark is None or not _worth_shipping(portfolio, seconds * len(folds)):
        return _validate(estimators, folds)
    by_fold = SparkDataset.of_tasks(
        spark, folds, lambda fold: [_validate(estimators, [fold])], portfolio.cells.workspace
    )
    return by_fold.reduce(lambda errors: errors, operator.or_)


def _worth_shipping(portfolio: Portfolio, seconds: float) -> bool:
    blocks = portfolio.blocks
    if not isinstance(blocks, LocalDataset) or seconds < SECONDS_WORTH_A_JOB:
        return False
    if on_one_machine() and len(blocks.items) > 1:  # threads keep the cores busy already
        return False
    return sum(block.nbytes for block in blocks.items) <= SHIPPED_BYTES


def _validate(estimators: Mapping[str, Estimator], folds: Sequence[int]) -> FoldErrors:
    results: FoldErrors = {}
    for name, estimator in estimators.items():
        solutions = estimator.fit_folds(folds)
        if all(solution.converged for solution in solutions):
            errors = estimator.errors(solutions, folds)
            results |= {(name, fold): each for fold, each in zip(folds, errors, strict=True)}
        else:
            results |= {(name, fold): None for fold in folds}
    return results


def _record_folds(model: FittedModel, by_fold: Mapping[str, Errors | None]) -> None:
    model.fold_errors = {fold: errors for fold, errors in by_fold.items() if errors is not None}
    if len(model.fold_errors) < len(by_fold):
        model.converged, model.fold_errors = False, {}
        model.warnings.append(
            f"{model.name}: did not converge on every fold, so it cannot be selected. Use fewer "
            "terms, or fewer levels."
        )


def _select(models: list[FittedModel], metric: str) -> FittedModel:
    """The lowest error wins. Within rounding error, the simpler model, then the earlier one."""
    scores = {
        model.name: (model.statistics["aic"] if metric == "aic" else model.cv_error(metric)) or 0.0
        for model in models
        if model.converged
    }
    if not scores:
        reasons = "\n".join(f"  {model.warnings[-1]}" for model in models)
        raise SparkrateError(f"Of {counted(len(models), 'candidate')}, none converged:\n{reasons}")
    best = min(scores.values())
    tied = [m for m in models if m.converged and scores[m.name] <= best + 1e-10 * abs(best)]
    return min(tied, key=lambda model: model.free_parameters)
