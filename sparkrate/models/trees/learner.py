"""Boosted trees behind the interface that all learners share."""

from __future__ import annotations

import operator
from collections.abc import Sequence

import numpy as np

from sparkrate.compute.dataset import in_threads
from sparkrate.compute.placement import spread, tasks_use_executors
from sparkrate.errors import listed
from sparkrate.models.interface import CandidateFit, Learner
from sparkrate.models.model import FittedModel
from sparkrate.models.trees.boosting import Booster
from sparkrate.models.trees.ensemble import Ensemble
from sparkrate.models.trees.features import given_multipliers, has_order
from sparkrate.models.trees.sample import Sample
from sparkrate.portfolio.portfolio import Portfolio
from sparkrate.spec.candidates import Candidate
from sparkrate.stats.folds import Fold
from sparkrate.stats.measures import MetricOptions


class TreeLearner(Learner):
    """Fits boosted trees to the factors in a candidate's terms."""

    def fit(self, name: str, candidate: Candidate) -> TreeFit:
        spec, portfolio = self.spec, self.portfolio
        terms = candidate.all_terms
        names = list(dict.fromkeys(factor for term in terms for factor in spec.factors_of(term)))
        seed = spec.validation.seed if spec.validation else 0
        booster = Booster(
            candidate,
            [portfolio.factors[factor] for factor in names],
            given_multipliers(candidate, portfolio.factors),
            power=(candidate.power or self.metric_options.power) if portfolio.mean_claim else 1,
            unit=portfolio.mean_claim or 1.0,
            seed=seed,
        )
        sample = Sample.of(portfolio, names, candidate.max_rows, seed)
        return TreeFit(name, booster, sample, portfolio, self.metric_options)


class TreeFit(CandidateFit):
    """Each fold is a fit of its own to its part of one sample, in a thread or a Spark partition."""

    def __init__(
        self,
        name: str,
        booster: Booster,
        sample: Sample,
        portfolio: Portfolio,
        metric_options: MetricOptions,
    ) -> None:
        super().__init__(portfolio, metric_options)
        self._name, self._booster, self._sample = name, booster, sample
        self._model = booster.fit(sample.rows)

    @property
    def is_usable(self) -> bool:
        return self._model is not None

    def describe(self) -> FittedModel:
        model, candidate = self._model, self._booster.candidate
        warnings = [
            f"{self._name}: the levels of {factor.name} are taken in the order "
            f"{listed(factor.levels, 10)}. For another, list them in that order under groups."
            for factor in self._booster.factors
            if factor.name in candidate.monotone and not (has_order(factor) or factor.members)
        ]
        if model is None:
            warnings.append(f"{self._name}: its sample has no claims. Raise max_rows.")
        return FittedModel(
            self._name,
            candidate,
            converged=model is not None,
            iterations=model.rounds if model else 0,
            warnings=warnings,
            free_parameters=1 + int(np.count_nonzero(model.leaf_values)) if model else 0,
            parameters={"rows": self._sample.out_of, "sampled_rows": len(self._sample.rows)},
            full_model=model,
        )

    def fit_folds(self, folds: Sequence[Fold]) -> list[Ensemble] | None:
        booster, sample = self._booster, self._sample

        def fit(fold: Fold) -> Ensemble | None:
            return booster.fit(sample.without(fold))

        # A single fold may be on an executor already.
        if len(folds) > 1 and tasks_use_executors(self.portfolio.engine_mode):
            tasks = spread(folds, self.portfolio.blocks.workspace)
            found = tasks.reduce(lambda fold: {fold: fit(fold)}, operator.or_)
        else:
            found = dict(zip(folds, in_threads(fit, folds), strict=True))
        models = [model for fold in folds if (model := found[fold])]
        return models if len(models) == len(folds) else None
