"""Works out all that a fit publishes."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from math import isfinite
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa

from sparkrate.engine.selection import Contest, fit_candidates
from sparkrate.errors import counted
from sparkrate.portfolio.inputs import Inputs
from sparkrate.portfolio.ledger import Ledger
from sparkrate.portfolio.portfolio import Portfolio, read_portfolio
from sparkrate.progress import Stages
from sparkrate.rating.effects import experience_effects, factor_effects
from sparkrate.rating.portfolio_scale import scale_for
from sparkrate.rating.ranking import Ranking
from sparkrate.rating.risk_classes import cut_points, describe_classes
from sparkrate.rating.scoring import Rating
from sparkrate.rating.tariff import Tariff
from sparkrate.runtime.dataset import Workspace
from sparkrate.runtime.session import frame_of
from sparkrate.store import results

if TYPE_CHECKING:
    from pyspark.sql import DataFrame


@dataclass(frozen=True)
class Built:
    tariff: Tariff
    tables: dict[str, DataFrame | pa.Table]
    summary: dict[str, Any]
    warnings: list[str]
    ledger: Ledger
    mode: str


def build(inputs: Inputs, workspace: Workspace, stages: Stages) -> Built:
    loaded = inputs.spec
    with stages("Reading the portfolio"):
        portfolio = read_portfolio(inputs, workspace)
    contest = fit_candidates(loaded, portfolio, stages)
    rating = Rating.of(contest.selected, portfolio.factors, inputs)
    warnings = portfolio.warnings + contest.warnings

    with stages("Ranking and classing"):
        ranking = Ranking.of(portfolio, inputs, rating)
        frames, classes = {"cells": ranking.cells_table()}, []
        if (rules := loaded.risk_classes) is not None:
            bins = ranking.bins()
            cuts = cut_points(bins, rules.count, rules.method)
            rating, classes = replace(rating, class_cuts=cuts), describe_classes(bins, cuts)
            frames["risk_classes"] = ranking.ranking_table(cuts)
            warnings += _too_few_classes(len(classes), rules.count)

    scale = None
    if (steps := loaded.bonus_malus) is not None:
        with stages("Working out the bonus-malus scale"):
            found = scale_for(portfolio, contest.selected, steps)
        start = steps.levels - 1 if steps.start is None else steps.start
        scale = {"rules": {**dict(steps), "start": start}, **vars(found)}
        warnings += found.warnings

    stored_scale = _without_infinity(scale)
    unseen, missing = loaded.scoring.unseen_levels, loaded.policies.missing
    tariff = Tariff(loaded.name, contest.selected.name, rating, missing, unseen, stored_scale)
    frames["rejects"] = inputs.rejects(portfolio.ledger)
    frames["random_effects"] = _random_effects(contest, portfolio, inputs)
    tables = frames | _small_tables(contest, scale, tariff)
    summary = {
        "metric": contest.metric,
        "candidates": _candidates(contest),
        "classes": classes,
        "class_method": loaded.risk_classes.method if loaded.risk_classes else None,
        "bonus_malus": stored_scale,
    }
    return Built(tariff, tables, summary, warnings, portfolio.ledger, portfolio.mode)


def _too_few_classes(found: int, asked: int) -> list[str]:
    if found == asked:
        return []
    rates = counted(found, "distinct frequency", "distinct frequencies")
    return [f"risk_classes: there are only {rates}, so as many classes and not {asked}."]


def _random_effects(contest: Contest, portfolio: Portfolio, inputs: Inputs) -> DataFrame:
    models = [model for model in contest.models.values() if model.coefficients]
    frame = _frame(pa.concat_tables(factor_effects(model, portfolio) for model in models))
    for model in models:
        if (rating := Rating.of(model, portfolio.factors, inputs)).experience:
            frame = frame.unionByName(experience_effects(model, rating, inputs))
    return frame


def _small_tables(
    contest: Contest, scale: Mapping[str, Any] | None, tariff: Tariff
) -> dict[str, pa.Table]:
    models = list(contest.models.values())
    tables = {
        "models": results.models_table(contest),
        "coefficients": results.coefficients_table(models),
        "covariances": results.covariances_table(models),
        "cv_scores": results.cv_scores_table(models),
        "bonus_malus": results.bonus_malus_table(scale),
        "tariffs": results.tariffs_table(tariff),
    }
    return tables


def _frame(table: pa.Table) -> DataFrame:
    return frame_of(table).coalesce(1)


def _candidates(contest: Contest) -> list[dict[str, Any]]:
    def spread(model_name: str) -> float | None:
        """The standard error of a model's lead or lag against the selected one, over folds."""
        own, best = contest.models[model_name].fold_errors, contest.selected.fold_errors
        if not own or own is best:
            return None
        gaps = [own[fold].mean(contest.metric) - best[fold].mean(contest.metric) for fold in own]
        return float(np.std(gaps, ddof=1) / np.sqrt(len(gaps)))

    return [
        {
            "model": name,
            "family": model.candidate.family,
            "random": model.candidate.group,
            "converged": model.converged,
            "free_parameters": model.free_parameters,
            "aic": model.statistics.get("aic"),
            "folds": len(model.fold_errors),
            "gap_std_error": spread(name),
            **{metric: model.cv_error(metric) for metric in ("deviance", "mse", "rmse")},
        }
        for name, model in contest.models.items()
    ]


def _without_infinity(scale: dict[str, Any] | None) -> dict[str, Any] | None:
    """JSON has no infinity, so an alpha at that boundary is stored as null."""
    if scale is None:
        return None
    return {k: None if isinstance(v, float) and not isfinite(v) else v for k, v in scale.items()}
