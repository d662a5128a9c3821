"""Fits a linear model, on all rows and by fold, starting from the Poisson GLMs on its terms."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from sparkrate.caching import cached_property
from sparkrate.compute.dataset import Dataset
from sparkrate.models.glm import Glm, GlmFit, maximise, training_share
from sparkrate.models.groupings import Groupings
from sparkrate.models.shrinkage import l1_penalties_of, ridge_of
from sparkrate.spec.candidates import Candidate
from sparkrate.stats.block import Block, Floats
from sparkrate.stats.design import Predictor
from sparkrate.stats.effects.groups import alpha_part
from sparkrate.stats.effects.nested_groups import NestedGroups
from sparkrate.stats.families import Family
from sparkrate.stats.folds import Fold
from sparkrate.stats.likelihood import Likelihood, Point
from sparkrate.stats.linear_model import LinearModel
from sparkrate.stats.measures import Errors, MetricOptions
from sparkrate.stats.restriction import Restriction
from sparkrate.stats.smoothing import Penalty
from sparkrate.stats.solver import Fitting, Solution, in_lockstep

Fits = Mapping[str, GlmFit]


class Estimator(ABC):
    """Fits one linear model, when it is constructed, and can then refit it by fold.

    There is a subclass for each way of fitting (see `Family.fitted_by`). Whatever differs between
    those ways is a method here, so that callers never ask which subclass they have.
    """

    # The dispersion by which the solution's objective and information are divided.
    scale = 1.0
    # False if the likelihood leaves some claims out, so that it cannot be compared with others.
    likelihood_compares = True

    def __init__(
        self,
        candidate: Candidate,
        glms: Mapping[str, Glm],
        groupings: Groupings,
        metric_options: MetricOptions,
    ) -> None:
        """`glms` has one for each part that may have terms."""
        self.candidate, self.glms, self.groupings = candidate, glms, groupings
        self.portfolio, self.metric_options = groupings.portfolio, metric_options
        self.layouts = {part: glm.layout for part, glm in glms.items()}
        self.likelihood = self._likelihood(self._family())
        self.blocks = self._blocks()
        self._starts = {part: own.start for part, own in self.likelihood.columns.items()}
        self.penalties = [
            penalty.shifted(self._starts[part])
            for part, layout in self.layouts.items()
            for penalty in layout.penalties
        ] + ridge_of(candidate, self.layouts["mean"])
        self._smoothing = [
            strength for glm in glms.values() for strength in glm.full.solution.smoothing
        ]
        self.full_fits = {part: glm.full for part, glm in glms.items()}
        self.unusable_reason: str | None = None  # why it gives no prices, though it converged
        self.fit_warnings: list[str] = []
        self.solution = self._fit()
        if (
            groupings.coefficients
            and self.solution.converged
            and (laplace_correction := self._laplace_correction())
        ):
            self.penalties.append(laplace_correction)
            start = self.solution.parameters
            self.solution = self._run([self._refine(start, self.full_fits)])[0]
        if self.solution.converged:
            self.unusable_reason = self.unusable_reason or self._find_unusable_reason()

    @property
    def family(self) -> Family:
        return self.likelihood.family

    @property
    def is_usable(self) -> bool:
        return self.solution.converged and self.unusable_reason is None

    @property
    def strength(self) -> float:
        """The strength of the candidate's penalty, on the scale of the solver's objective."""
        penalty = self.candidate.penalty
        return (penalty.strength or 0.0) / self.scale if penalty else 0.0

    @property
    def separate_parameters(self) -> int:
        """How many parameters are estimated after the coefficients, outside the main solve."""
        return 0

    @property
    def scales_standard_errors(self) -> bool:
        """Whether standard errors and tests allow for Pearson's dispersion."""
        return self.family.scales_standard_errors

    @property
    def replicates(self) -> Floats | None:
        """Bootstrap estimates of shape (replicates, parameters), if inference rests on those."""
        return None

    @cached_property
    def extremes(self) -> dict[str, tuple[float, float]]:
        """By part, the lowest and highest linear predictor over all combinations of levels."""
        return {
            part: self.likelihood.predictors[part].extremes(self.solution.parameters[columns])
            for part, columns in self.likelihood.columns.items()
        }

    def part_ranges(self) -> tuple[dict[str, float], dict[str, float]]:
        """The lowest value of each part, and the highest."""
        lowest, highest = (
            {part: float(np.exp(min(ends[end], 700))) for part, ends in self.extremes.items()}
            for end in (0, 1)
        )
        return lowest, highest

    def dispersion(self, errors: Errors, freedom: float) -> float | None:
        """The dispersion to report, from the full fit's errors and residual degrees of freedom."""
        return errors.pearson / freedom if freedom > 0 and np.isfinite(errors.pearson) else None

    def covariance(self, dispersion: float | None) -> Floats:
        """The covariance of the solution's parameters, of shape (parameters, parameters)."""
        if self.scales_standard_errors:
            return self.solution.covariance * (dispersion or 0.0) / self.scale
        return self.solution.covariance

    def log_likelihood(self, errors: Errors) -> float:
        """The full fit's log-likelihood with all its constants, or NaN if it has none."""
        return self.solution.log_likelihood

    @abstractmethod
    def deviances(self, errors: Errors) -> dict[str, float | None]:
        """The full fit's `deviance` and `null_deviance`, as far as it has them."""

    def reported_parameters(
        self, rates: LinearModel, constants: Mapping[str, float]
    ) -> dict[str, float]:
        """The figures for `parameters`, from the values of the parts that have no terms."""
        return self.family.parameters(constants)

    def fit_folds(self, folds: Sequence[Fold]) -> list[Solution]:
        by_part = {part: glm.folds(folds) for part, glm in self.glms.items()}
        fits = ({part: by_fold[i] for part, by_fold in by_part.items()} for i in range(len(folds)))
        return self._run([self._fit_fold(*pair) for pair in zip(folds, fits, strict=True)])

    def errors(self, solutions: Sequence[Solution], folds: Sequence[Fold | None]) -> list[Errors]:
        points = [
            Point(solution.parameters, fold)
            for solution, fold in zip(solutions, folds, strict=True)
        ]
        metric_options = replace(self.metric_options, count_likelihood=any(folds))
        return self.likelihood.errors(self.blocks, points, metric_options)

    def restricted(self, restrictions: Sequence[Restriction]) -> list[Solution]:
        """Refits on all rows under each of these restrictions, which hold more parameters fixed."""
        full = self.solution
        nearby = None if full.diverged.any() or full.at_poisson_limit else full.information
        return self._run(
            [
                self._maximise(
                    self._near(restriction),
                    restriction,
                    None,
                    nearby_information=nearby,
                    smooth=False,
                    enough_gain=1e-7,
                )
                for restriction in restrictions
            ]
        )

    def restriction(self, fits: Fits) -> Restriction:
        lone = Restriction(np.zeros(1, int))
        return Restriction.join(
            [fits[p].solution.restriction if p in fits else lone for p in self.likelihood.columns]
        )

    @abstractmethod
    def _fit(self) -> Solution: ...

    @abstractmethod
    def _start(self, fits: Fits) -> Floats: ...

    def _family(self) -> Family:
        return self.candidate.distribution

    def _likelihood(self, family: Family) -> Likelihood:
        predictors = {
            part: self.layouts[part].predictor if part in self.layouts else Predictor({})
            for part in family.parts
        }
        integrated = self.groupings.integrated
        return (
            NestedGroups(family, predictors, integrated)
            if integrated
            else Likelihood(family, predictors)
        )

    def _blocks(self) -> Dataset[Block]:
        integrated = self.groupings.integrated
        return self.portfolio.by_group(integrated[0]) if integrated else self.portfolio.rows()

    def _run(self, fits: list[Fitting[Solution]]) -> list[Solution]:
        return in_lockstep(fits, partial(self.likelihood.evaluate, self.blocks))

    def _maximise(
        self, start: Floats, restriction: Restriction, fold: Fold | None, **options: Any
    ) -> Fitting[Solution]:
        # Laplace's correction comes from all rows, so a fold in time, which must not see later
        # periods, is fitted without it.
        given = {
            "ridge": self.strength,
            "laplace_correction": float(fold is None or not fold.forward),
        }
        strengths = self._smoothing + [given[p.kind] for p in self.penalties if p.kind in given]
        alphas = [first for part, first in self._starts.items() if part.startswith("alpha")]
        return maximise(
            start,
            restriction,
            self.penalties,
            strengths,
            fold,
            max_iterations=self.candidate.max_iterations,
            ceilings=alphas if self.groupings.integrated else [],
            **options,
        )

    def _refine(
        self, start: Floats, fits: Fits, fold: Fold | None = None, nearby: Floats | None = None
    ) -> Fitting[Solution]:
        """Fits from this start. The splines' smoothness is chosen first, without L1 penalties."""
        restriction = self.restriction(fits)
        l1_penalties = l1_penalties_of(self.candidate, self.layouts, self._starts, self.strength)
        if l1_penalties is None or fold is None:
            solution = yield from self._maximise(
                start, restriction, fold, nearby_information=nearby
            )
            if fold is None:
                self._smoothing = list(solution.smoothing[: len(self._smoothing)])
            if l1_penalties is None or not solution.converged:
                return solution
            start = solution.parameters
        return (
            yield from self._maximise(
                start,
                restriction,
                fold,
                nearby_information=nearby,
                l1_penalties=l1_penalties,
                smooth=False,
            )
        )

    def _fit_fold(self, fold: Fold, fits: Fits) -> Fitting[Solution]:
        full = self.solution
        if full.at_poisson_limit or full.diverged.any():  # no use as a start
            return self._refine(self._start(fits), fits, fold)
        start, nearby = full.parameters.copy(), None
        if self.family.link.is_log and not (self.candidate.penalty or self.candidate.monotone):
            moved = fits["mean"].solution.parameters - self.full_fits["mean"].solution.parameters
            start[self.likelihood.columns["mean"]] += moved
        if all(fit.like_full_fit for fit in fits.values()):
            nearby = full.information * training_share(self.portfolio, fold)
        return self._refine(start, fits, fold, nearby)

    def _laplace_correction(self) -> Penalty | None:
        """What Laplace's approximation adds to the gradient in the integrated effects' variances.

        Without it those variances come out too small, as a sample variance does when it makes no
        allowance for the fitted mean.
        """
        solution, step = self.solution, 0.01
        places = [self._starts[alpha_part(grouping.name)] for grouping in self.groupings.integrated]
        places = [
            place
            for place in places
            if not solution.diverged[place] and solution.parameters[place] < 10
        ]
        if not places:
            return None
        moves = step * np.eye(self.likelihood.size)[places]
        points = [Point(solution.parameters + move, information=True) for move in (0, *moves)]
        effects = np.concatenate(
            [p.places for p in self.penalties if p.kind in ("normal", "gamma")]
        )
        own = np.ix_(effects, effects)
        sums: list[Any] = self.likelihood.evaluate(self.blocks, points)
        here, *moved = (total.information[own] for total in sums)
        inverse = np.linalg.inv(solution.information[own])
        slopes = [(inverse * (information - here)).sum() / step / 2 for information in moved]
        return Penalty("", np.array(places), np.array([slopes]), "laplace_correction")

    def _near(self, restriction: Restriction) -> Floats:
        full = self.solution
        is_sound = self.family.link.is_log and not (full.diverged.any() or full.at_poisson_limit)
        start = restriction.nearest(full.parameters, full.information) if is_sound else None
        return self._start(self.full_fits) if start is None else start

    def _beside(self, fits: Fits, intercepts: Mapping[str, float]) -> Floats:
        """The Poisson fits' parameters, with these added to the parts' intercepts."""
        parameters = np.zeros(self.likelihood.size)
        for part in self.family.exposed_parts:
            parameters[self.likelihood.columns[part]] = fits[part].solution.parameters
        for part, value in intercepts.items():
            parameters[self._starts[part]] += value
        return parameters

    def _find_unusable_reason(self) -> str | None:
        if not self.family.link.is_log and self.extremes["mean"][0] <= 0:
            return "some combinations of levels get no positive mean. Use the log link"
        return self.family.unusable_reason(*self.part_ranges())
