"""Estimators of claim sizes and of burning costs."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from sparkrate.caching import cached_property
from sparkrate.models.estimator import Estimator, Fits
from sparkrate.stats.block import Block, Floats
from sparkrate.stats.design import Predictor
from sparkrate.stats.effects.groups import alpha_part
from sparkrate.stats.families import Family
from sparkrate.stats.families.dispersion import DispersionFamily, Gamma, unit_deviance
from sparkrate.stats.folds import Fold
from sparkrate.stats.likelihood import Likelihood, Point
from sparkrate.stats.linear_model import LinearModel
from sparkrate.stats.links import Link
from sparkrate.stats.measures import Errors, MetricOptions
from sparkrate.stats.restriction import Restriction
from sparkrate.stats.solver import Solution, in_lockstep, newton

POWERS = (1.01, 1.99)
# A dispersion this far below the spread of the amounts is rounding error: the fit is exact.
_EXACT = 1e-12


class AmountEstimator(Estimator):
    """Fits a family of amounts by maximum likelihood, in all its parts at once."""

    def dispersion(self, errors: Errors, freedom: float) -> float | None:
        if not self.family.has_dispersion:
            return super().dispersion(errors, freedom)
        return float(np.exp(self.solution.parameters[self._starts["dispersion"]]))

    def deviances(self, errors: Errors) -> dict[str, float | None]:
        if not self.family.has_dispersion:
            return {"deviance": errors.own_deviance if np.isfinite(errors.own_deviance) else None}
        mean, power = np.array([self.portfolio.overall]), self.family.deviance_power

        def about_the_mean(block: Block) -> float:
            return block.dot("exposure", unit_deviance(block.values["amount"], mean, power))

        null_deviance = self.portfolio.rows().sum(about_the_mean)
        return {"deviance": errors.own_deviance, "null_deviance": null_deviance}

    def _family(self) -> Family:
        power = self.candidate.link_power
        link = Link(power, self.portfolio.overall) if power else Link()
        return replace(self.candidate.distribution, link=link)

    def _fit(self) -> Solution:
        solution = self._run([self._refine(self._start(self.full_fits), self.full_fits)])[0]
        if solution.diverged[self.likelihood.columns["mean"]][1:].any():
            return replace(solution, converged=False)
        return solution

    def _start(self, fits: Fits) -> Floats:
        shifts = {"mean": 0.0, **self.family.start(min(self._spread, 10))}
        shifts["mean"] += np.log(self.portfolio.mean_claim or 1.0)
        if self.family.has_dispersion:
            shifts["dispersion"] = np.log(
                self._spread * self.portfolio.overall ** (2 - self.family.deviance_power)
            )
        shifts |= {alpha_part(grouping.name): np.log(10) for grouping in self.groupings.integrated}
        start = self._beside(fits, shifts)
        if not self.family.link.is_log:  # the overall mean is sure to be valid
            start[self.likelihood.columns["mean"]] = 0
            start[0] = 1
        return start

    @cached_property
    def _spread(self) -> float:
        """The variance of an amount at weight 1 over its squared mean, about the Poisson fit."""
        predictors = {"mean": self.layouts["mean"].predictor, "dispersion": Predictor({})}
        parameters = np.append(self.full_fits["mean"].solution.parameters, 0.0)
        parameters[0] += np.log(self.portfolio.mean_claim or 1.0)
        likelihood = Likelihood(Gamma(objective="deviance"), predictors)
        (errors,) = likelihood.errors(self.portfolio.rows(), [Point(parameters)], MetricOptions())
        return max(errors.excess / errors.excess_base, 1e-4)


class DispersionEstimator(AmountEstimator):
    """Fits a GLM for amounts: the coefficients by the deviance, then the dispersion by likelihood.

    In this order, a model has coefficients even where it has no likelihood, as with an exact fit
    or a gamma on costs that are mostly 0.
    """

    family: DispersionFamily
    pearson: float | None = None  # the dispersion, where there are degrees of freedom for it
    has_likelihood = False

    def restriction(self, fits: Fits) -> Restriction:
        return super().restriction(fits).holding(slice(-1, None), np.log(self.scale))

    def fit_folds(self, folds: Sequence[Fold]) -> list[Solution]:
        solutions = super().fit_folds(folds)
        if not all(solution.converged for solution in solutions):
            return solutions
        return self._with_dispersions(solutions, folds, self.solution.parameters[-1])

    def errors(self, solutions: Sequence[Solution], folds: Sequence[Fold | None]) -> list[Errors]:
        points = [
            Point(solution.parameters, fold)
            for solution, fold in zip(solutions, folds, strict=True)
        ]
        likelihood = self._with(objective="likelihood") if self.has_likelihood else self.likelihood
        # A row's quantile depends on its own exposure, which folding would average away.
        blocks = self.blocks if self.metric_options.tau is None else self.portfolio.blocks
        return likelihood.errors(blocks, points, self.metric_options)

    @property
    def estimates_power(self) -> bool:
        return "power" in self.family.own_keys and self.candidate.power is None

    @property
    def separate_parameters(self) -> int:
        return 2 if self.estimates_power else 1

    @property
    def scales_standard_errors(self) -> bool:
        return True

    def dispersion(self, errors: Errors, freedom: float) -> float | None:
        return self.pearson

    def log_likelihood(self, errors: Errors) -> float:
        return errors.log_likelihood

    def deviances(self, errors: Errors) -> dict[str, float | None]:
        return super().deviances(errors) if self._allows_every_row else {}

    def reported_parameters(
        self, rates: LinearModel, constants: Mapping[str, float]
    ) -> dict[str, float]:
        parameters = super().reported_parameters(rates, constants)
        if not self.has_likelihood:
            del parameters["dispersion"]
        return parameters

    @property
    def _allows_every_row(self) -> bool:
        """A burning cost has rows that cost nothing, which most families cannot give."""
        return self.candidate.section == "severity" or self.family.has_mass_at_zero

    def _family(self) -> Family:
        power: dict[str, Any] = (
            {} if self.candidate.power is None else {"power": self.candidate.power}
        )
        return replace(super()._family(), objective="deviance", **power)  # type: ignore[call-arg]

    def _with(self, **options: Any) -> Likelihood:
        return self._likelihood(replace(self.family, **options))

    def _fit(self) -> Solution:
        start = self._start(self.full_fits)
        if self.penalties and not (self.family.link.is_log and 1 <= self.family.power <= 2):
            # Smoothness goes by the information, and the observed one may be negative here.
            self.likelihood = self._with(objective="expected")
        if self.estimates_power:
            start = self._choose_power(start)
        solution = self._fit_from(start)
        if self.penalties and self.pearson and solution.converged:  # smoothness goes by the scale
            solution = self._fit_from(np.append(solution.parameters[:-1], np.log(self.pearson)))
        if not solution.converged:
            return solution
        # R's standard errors are from the expected information.
        point = Point(np.append(solution.parameters[:-1], np.log(self.scale)), information=True)
        information: Any = (
            self._with(objective="expected").evaluate(self.blocks, [point])[0].information
        )
        if self.penalties:
            observed: Any = self.likelihood.evaluate(self.blocks, [point])[0].information
            information += solution.information - observed
        return replace(solution, information=information)

    def _fit_from(self, start: Floats) -> Solution:
        self.scale, self.has_likelihood = float(np.exp(start[-1])), False
        (solution,) = self._run([self._refine(start, self.full_fits)])
        if not solution.converged or solution.diverged.any():
            return replace(solution, converged=False)
        (errors,) = self.likelihood.errors(
            self.blocks, [Point(solution.parameters)], MetricOptions()
        )
        pairs = zip(self.penalties, solution.smoothing, strict=True)
        freedom = (
            errors.rows - solution.restriction.size + sum(p.used_up(solution, s) for p, s in pairs)
        )
        self.pearson = None
        if freedom > 0.5 and errors.pearson > _EXACT * errors.rows:
            self.pearson = self.scale * errors.pearson / freedom
            self.has_likelihood = self._allows_every_row
        highest = self.family.highest_first_dispersion(self.portfolio.overall, self.portfolio.sums)
        first = min(np.log(self.pearson or self.scale), np.log(highest))
        return self._with_dispersions([solution], [None], first)[0]

    def _with_dispersions(
        self, solutions: Sequence[Solution], folds: Sequence[Fold | None], first: float
    ) -> list[Solution]:
        found = [np.append(solution.parameters[:-1], first) for solution in solutions]
        if self.has_likelihood:
            likelihood = self._with(objective="likelihood")
            last = np.append(np.full(likelihood.size - 1, -1), 0)
            fits = [
                newton(
                    start, Restriction(last, start * (last < 0)), max_iterations=100, held_out=fold
                )
                for start, fold in zip(found, folds, strict=True)
            ]
            fitted = in_lockstep(fits, partial(likelihood.evaluate, self.blocks))
            found = [solution.parameters for solution in fitted]
            self._profile_likelihood = fitted[0].log_likelihood
        return [
            replace(solution, parameters=own)
            for solution, own in zip(solutions, found, strict=True)
        ]

    def _choose_power(self, start: Floats) -> Floats:
        """Sets the power that has the best profile likelihood, and returns a start for it."""
        from scipy.optimize import minimize_scalar

        def use(power: float) -> Floats:
            start[-1] += (self.family.power - power) * np.log(self.portfolio.overall)
            self.likelihood = self._with(power=power)
            return start

        def loss(power: float) -> float:
            solution = self._fit_from(use(power))
            if not (solution.converged and self.has_likelihood):
                return 1e300
            start[:-1] = solution.parameters[:-1]
            return -self._profile_likelihood

        best = minimize_scalar(loss, bounds=POWERS, method="bounded", options={"xatol": 2e-4})
        power = round(float(best.x), 3) if best.fun < 1e300 else 1.5
        if not POWERS[0] + 0.005 < power < POWERS[1] - 0.005:
            self.fit_warnings.append(
                f"the power runs to its bound, and is {power}. Give power a value."
            )
        return use(power)


def several_claims(block: Block) -> float:
    """How many of a severity's rows are averages of more than one claim."""
    return float(np.count_nonzero(block.values["exposure"] > 1))
