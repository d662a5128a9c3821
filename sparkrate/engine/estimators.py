"""Takes a candidate from its Poisson GLM to its own maximum likelihood, in full and by fold."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from sparkrate.engine.glm import Glm, GlmFit, training_share
from sparkrate.engine.heterogeneity import LEAST_GAIN, fit_alpha
from sparkrate.portfolio.portfolio import Portfolio
from sparkrate.runtime.dataset import Dataset, LocalDataset
from sparkrate.spec.candidates import Candidate
from sparkrate.stats.block import Block, Floats
from sparkrate.stats.families import FAMILIES
from sparkrate.stats.gamma_mixture import LOG_ALPHA_LIMIT, GammaMixture
from sparkrate.stats.likelihood import Errors, Likelihood, Point
from sparkrate.stats.poisson_gamma import SpreadGroups, WholeGroups
from sparkrate.stats.restriction import HELD, Restriction
from sparkrate.stats.solver import Fitting, Solution, in_lockstep, newton


class Estimator:
    """For the Poisson GLM itself, which needs nothing more."""

    def __init__(self, portfolio: Portfolio, candidate: Candidate, glms: Mapping[str, Glm]) -> None:
        self.portfolio, self.candidate, self.glms = portfolio, candidate, glms
        self.likelihood, self.blocks = self._likelihood_and_blocks()
        self.solution = self._fit()

    @property
    def free_parameters(self) -> int:
        """For AIC and BIC. Those at a boundary count too."""
        parts = self.likelihood.predictors
        return self._restriction({part: glm.full for part, glm in self.glms.items()}, parts).size

    def fit_folds(self, folds: Sequence[int]) -> list[Solution]:
        return [fit.solution for fit in self.glms["mean"].folds(folds)]

    def errors(self, solutions: Sequence[Solution], folds: Sequence[int | None]) -> list[Errors]:
        points = [Point(each.parameters, fold) for each, fold in zip(solutions, folds, strict=True)]
        return self.likelihood.errors(self.blocks, points)

    def _likelihood_and_blocks(self) -> tuple[Likelihood, Dataset[Block]]:
        return self.glms["mean"].likelihood, self.portfolio.cells

    def _fit(self) -> Solution:
        return self.glms["mean"].full.solution

    @staticmethod
    def _restriction(fits: Mapping[str, GlmFit], parts: Mapping[str, object]) -> Restriction:
        lone = Restriction(np.zeros(1, int))
        return Restriction.join(
            [fits[part].solution.restriction if part in fits else lone for part in parts]
        )


class MixtureEstimator(Estimator):
    """For a family that has the Poisson as a limit, and ends there if it finds nothing better."""

    def fit_folds(self, folds: Sequence[int]) -> list[Solution]:
        by_part = {part: glm.folds(folds) for part, glm in self.glms.items()}
        return self._run(
            [
                self._fit_fold(fold, {part: fits[i] for part, fits in by_part.items()})
                for i, fold in enumerate(folds)
            ]
        )

    def _likelihood_and_blocks(self) -> tuple[Likelihood, Dataset[Block]]:
        predictors = {part: glm.predictor for part, glm in self.glms.items()}
        return Likelihood(FAMILIES[self.candidate.family], predictors), self.portfolio.rows()

    def _start_shifts(self) -> Mapping[str, float]:
        glm = self.glms["mean"]
        (errors,) = glm.likelihood.errors(
            self.portfolio.cells, [Point(glm.full.solution.parameters)]
        )
        excess = np.clip(errors.excess / errors.expected_squared, 0.1, 10)
        return self.likelihood.family.start(float(excess))

    def _poisson_limit(self) -> Mapping[str, float]:
        return self.likelihood.family.poisson_limit()

    def _fit(self) -> Solution:
        self._shifts = self._start_shifts()
        fits = {part: glm.full for part, glm in self.glms.items()}
        (solution,) = self._run([self._refine(self._beside(fits["mean"], self._shifts), fits)])
        highest = {
            part: self.likelihood.predictors[part].highest(solution.parameters[columns])
            for part, columns in self.likelihood.columns.items()
        }
        if self.likelihood.family.prices_at_zero(highest):
            return replace(solution, converged=False)
        return solution

    def _run(self, fits: list[Fitting[Solution]]) -> list[Solution]:
        return in_lockstep(fits, partial(self.likelihood.evaluate, self.blocks))

    def _fit_fold(self, fold: int, fits: Mapping[str, GlmFit]) -> Fitting[Solution]:
        full = self.solution
        if full.at_poisson_limit or full.runaway.any():  # from infinity there is no way back
            return self._refine(self._beside(fits["mean"], self._shifts), fits, fold)
        start = full.parameters.copy()
        moved = fits["mean"].solution.parameters - self.glms["mean"].full.solution.parameters
        start[self.likelihood.columns["mean"]] += moved
        nearby = None
        if all(fit.like_full_fit for fit in fits.values()):
            nearby = full.information * training_share(self.portfolio, fold)
        return self._refine(start, fits, fold, nearby)

    def _refine(
        self,
        start: Floats,
        fits: Mapping[str, GlmFit],
        fold: int | None = None,
        nearby: Floats | None = None,
    ) -> Fitting[Solution]:
        solution = yield from newton(
            start,
            self._restriction(fits, self.likelihood.predictors),
            max_iterations=self.candidate.max_iterations,
            held_out=fold,
            nearby_information=nearby,
        )
        poisson = fits["mean"].solution
        if solution.runaway[self.likelihood.columns["mean"]].any() or not poisson.converged:
            return replace(solution, converged=False)
        if not solution.converged or solution.log_likelihood > poisson.log_likelihood + LEAST_GAIN:
            return solution
        others = self.likelihood.size - len(poisson.parameters)
        return replace(
            poisson,
            parameters=self._beside(fits["mean"], self._poisson_limit()),
            restriction=Restriction.join([poisson.restriction, Restriction(np.full(others, HELD))]),
            information=np.pad(poisson.information, (0, others)),
            runaway=np.zeros(self.likelihood.size),
            iterations=solution.iterations,
            at_poisson_limit=True,
        )

    def _beside(self, poisson: GlmFit, intercepts: Mapping[str, float]) -> Floats:
        """The Poisson fit's parameters, with these added to the parts' intercepts."""
        parameters = np.zeros(self.likelihood.size)
        parameters[self.likelihood.columns["mean"]] = poisson.solution.parameters
        for part, value in intercepts.items():
            parameters[self.likelihood.columns[part].start] += value
        return parameters


class RandomEffectEstimator(MixtureEstimator):
    likelihood: SpreadGroups | WholeGroups

    @property
    def alpha(self) -> float:
        at_limit = self.solution.at_poisson_limit
        return float("inf") if at_limit else float(np.exp(self.solution.parameters[-1]))

    def group_totals(self, parameters: Floats) -> Dataset[Floats]:
        """A column per group: its claims, and its expected claims at an effect of 1."""
        if isinstance(self.likelihood, WholeGroups):
            of_block = partial(self.likelihood.group_totals, parameters=parameters)
            return self.blocks.transform(partial(map, of_block))
        mixture = self.mixture(parameters)
        return LocalDataset([np.array([mixture.claims, mixture.expected])], self.blocks.workspace)

    def mixture(self, parameters: Floats) -> GammaMixture:
        assert isinstance(self.likelihood, SpreadGroups)
        return self.likelihood.mixtures(self.blocks, [Point(parameters)])[0]

    def _likelihood_and_blocks(self) -> tuple[Likelihood, Dataset[Block]]:
        group, mean = str(self.candidate.group), self.glms["mean"].predictor
        if group in self.portfolio.group_keys:
            return WholeGroups(mean), self.portfolio.by_group(group)
        return SpreadGroups(mean, group, len(self.portfolio.factors[group])), self.portfolio.cells

    def _start_shifts(self) -> Mapping[str, float]:
        alpha = fit_alpha(self.group_totals(self._beside(self.glms["mean"].full, {})))
        return {"alpha": float(np.log(alpha if np.isfinite(alpha) else 10))}

    def _poisson_limit(self) -> Mapping[str, float]:
        return {"alpha": LOG_ALPHA_LIMIT}


def estimator_for(candidate: Candidate) -> type[Estimator]:
    if candidate.group is not None:
        return RandomEffectEstimator
    return Estimator if candidate.family == "poisson" else MixtureEstimator
