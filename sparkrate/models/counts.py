"""Estimators of claim counts."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from math import log

import numpy as np

from sparkrate.caching import cached_property
from sparkrate.compute.dataset import Dataset
from sparkrate.errors import counted
from sparkrate.models.estimator import Estimator, Fits
from sparkrate.models.heterogeneity import LEAST_GAIN
from sparkrate.stats.block import Block, Floats
from sparkrate.stats.effects.gamma_mixture import LOG_ALPHA_LIMIT
from sparkrate.stats.effects.groups import alpha_part
from sparkrate.stats.effects.poisson_groups import PoissonGroups, SpreadGroups, WholeGroups
from sparkrate.stats.families import Counts, Family
from sparkrate.stats.folds import Fold
from sparkrate.stats.likelihood import Likelihood, Point
from sparkrate.stats.measures import Errors
from sparkrate.stats.restriction import HELD, Restriction
from sparkrate.stats.solver import Fitting, Solution

SAMPLE_ROWS = 2**20


class CountEstimator(Estimator):
    """Fits a family of claim counts by maximum likelihood.

    If the family has the Poisson as a limit and fits no better, the result is that Poisson.
    """

    family: Counts

    def log_likelihood(self, errors: Errors) -> float:
        return self.solution.log_likelihood + self.portfolio.sums["poisson_constant"]

    def deviances(self, errors: Errors) -> dict[str, float | None]:
        """Every family is measured from the saturated Poisson model, so that they compare."""
        claims = self.portfolio.sums["claim_count"]
        saturated = self.portfolio.sums["claims_log_frequency"] - claims
        constant_rate = claims * log(self.portfolio.overall) - claims
        return {
            "deviance": 2 * (saturated - self.solution.log_likelihood),
            "null_deviance": 2 * (saturated - constant_rate),
        }

    def fit_folds(self, folds: Sequence[Fold]) -> list[Solution]:
        if self._is_the_glm:
            return [fit.solution for fit in self.glms["mean"].folds(folds)]
        return super().fit_folds(folds)

    @property
    def _is_shrunk(self) -> bool:
        return bool(self.candidate.penalty or self.candidate.monotone)

    @property
    def _is_the_glm(self) -> bool:
        return self.family.has_poisson_loss and not (self.groupings.integrated or self._is_shrunk)

    def _likelihood(self, family: Family) -> Likelihood:
        if family.has_poisson_loss and len(self.groupings.integrated) == 1:
            (grouping,) = self.groupings.integrated
            kind = SpreadGroups if grouping.levels else WholeGroups
            return kind(self.layouts["mean"].predictor, grouping)
        return super()._likelihood(family)

    def _blocks(self) -> Dataset[Block]:
        if not (self.family.needs_rows or self.likelihood.has_whole_groups):
            return self.portfolio.cells
        return super()._blocks()

    def _fit(self) -> Solution:
        if self._is_the_glm:
            return self.full_fits["mean"].solution
        if self.family.limits_claims:
            self._warn_of_uncounted_claims()
        start, iterations = self._approach(self._start(self.full_fits))
        (solution,) = self._run([self._refine(start, self.full_fits)])
        return replace(solution, iterations=iterations + solution.iterations)

    def _warn_of_uncounted_claims(self) -> None:
        if rows := self.blocks.sum(partial(_rows_beyond_limit, family=self.family)):
            self.likelihood_compares = False
            self.fit_warnings.append(
                f"a {self.family.name} allows one claim a year, and {counted(rows, 'row')} "
                "had more. Those claims are not counted, so its frequency is too low and its "
                "likelihood does not compare with the others'."
            )

    def _approach(self, start: Floats) -> tuple[Floats, int]:
        """A better start for a model with very many groups, and the iterations that it took.

        There the information costs as much as five gradients, so these steps take it from a sample.
        The exact fit follows, so neither the result nor its standard errors depend on the sample.
        """
        likelihood, share = self.likelihood, SAMPLE_ROWS / self.portfolio.entries
        if not isinstance(likelihood, WholeGroups) or share > 0.25:
            return start, 0
        if likelihood.grouping.kind != "gamma":  # a quadrature makes the gradient dear too
            return start, 0
        if self.glms["mean"].is_thin or self.penalties or self._is_shrunk:
            return start, 0
        nearby = likelihood.sampled_information(self.blocks, start, share)
        restriction = self.restriction(self.full_fits)
        (near,) = self._run([self._maximise(start, restriction, None, nearby_information=nearby)])
        has_arrived = near.converged and not near.diverged.any()
        return near.parameters if has_arrived else start, near.iterations

    def _find_unusable_reason(self) -> str | None:
        """A hurdle's mean is not in proportion to exposure, so rows must resemble a year."""
        if not self.family.has_exposed_zero_part:
            return super()._find_unusable_reason()
        likelihood, parameters, family = self.likelihood, self.solution.parameters, self.family

        def totals(block: Block) -> Floats:
            found, step = np.zeros(2), 1 + len(block) // 2**15  # a sample is near enough
            for rows in block.take(slice(None, None, step)).chunks(likelihood.chunk_rows):
                parts, exposure = likelihood.parts_of(rows, parameters), rows.values["exposure"]
                means = (family.mean(parts), family.frequency(parts, exposure))
                found += [step * rows.dot("exposure", x * np.ones(len(rows))) for x in means]
            return found

        ratio = np.divide(*self.blocks.sum(totals))
        gap = f"at one year its frequency is {ratio:.2f} times that of the rows"
        if not 0.75 < ratio < 1.33:
            return f"{gap}, whose exposures are too unlike a year. Use another family"
        if not 0.95 < ratio < 1.05:
            self.fit_warnings.append(
                f"{gap} as they are, since it is not in proportion to exposure."
            )
        return None

    def _start(self, fits: Fits) -> Floats:
        return self._beside(fits, self._shifts)

    @cached_property
    def _shifts(self) -> dict[str, float]:
        """Starting intercepts, which share the Poisson's overdispersion among parts and effects."""
        glm, integrated = self.glms["mean"], self.groupings.integrated
        poisson = glm.full.solution.parameters
        if isinstance(self.likelihood, PoissonGroups):
            spread = self.likelihood.spread(self.blocks, poisson)
            return {alpha_part(integrated[0].name): -np.log(np.clip(spread, 0.005, 3))}
        (errors,) = glm.likelihood.errors(
            self.portfolio.cells, [Point(poisson)], self.metric_options
        )
        takers = len(integrated) + (len(self.family.parts) > 1)
        spread = float(np.clip(errors.excess / errors.excess_base, 0.1, 10)) / max(takers, 1)
        alphas = {alpha_part(grouping.name): -np.log(min(spread, 0.5)) for grouping in integrated}
        return {**self.family.start(spread), **alphas}

    def _refine(
        self, start: Floats, fits: Fits, fold: Fold | None = None, nearby: Floats | None = None
    ) -> Fitting[Solution]:
        solution = yield from super()._refine(start, fits, fold, nearby)
        poisson = fits["mean"].solution
        # A hurdle's count may run to 0, or a binomial's odds to infinity, at a finite price.
        bounded = not self.family.is_proportional
        if not poisson.converged or (
            solution.diverged[self.likelihood.columns["mean"]].any() and not bounded
        ):
            return replace(solution, converged=False)
        limit = self.family.poisson_limit
        if limit is None or self.penalties or self._is_shrunk or not solution.converged:
            return solution
        if solution.log_likelihood > poisson.log_likelihood + LEAST_GAIN:
            return solution
        alphas = {
            alpha_part(grouping.name): LOG_ALPHA_LIMIT for grouping in self.groupings.integrated
        }
        parameters, size = self._beside(fits, {**limit, **alphas}), len(poisson.parameters)
        others = Restriction(np.full(len(parameters) - size, HELD), parameters[size:])
        return replace(
            poisson,
            parameters=parameters,
            restriction=Restriction.join([poisson.restriction, others]),
            information=np.pad(poisson.information, (0, len(others.free))),
            diverged=np.zeros(len(parameters)),
            iterations=solution.iterations,
            at_poisson_limit=True,
        )


def _rows_beyond_limit(block: Block, family: Counts) -> float:
    is_beyond = block.values["claim_count"] > family.most_claims(block.values["exposure"])
    return block.dot("rows", is_beyond.astype(float))
