"""The estimator of quantiles, and its bootstrap."""

from __future__ import annotations

import operator
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from sparkrate.caching import cached_property
from sparkrate.compute.dataset import Dataset, LocalDataset, Workspace
from sparkrate.compute.placement import spread, tasks_use_executors
from sparkrate.errors import counted
from sparkrate.models.amounts import AmountEstimator, several_claims
from sparkrate.models.estimator import Fits
from sparkrate.models.glm import ALIASED
from sparkrate.portfolio.hashing import mix
from sparkrate.portfolio.inputs import POLICY
from sparkrate.stats.block import Block, Floats
from sparkrate.stats.check_loss import DIRECT_ROWS, CheckLoss, Resample
from sparkrate.stats.families import Family
from sparkrate.stats.families.binomial import Binomial
from sparkrate.stats.families.quantile import Quantile
from sparkrate.stats.folds import Fold
from sparkrate.stats.likelihood import Likelihood, Point
from sparkrate.stats.linear_model import LinearModel
from sparkrate.stats.measures import Errors
from sparkrate.stats.restriction import Restriction, dependent_columns
from sparkrate.stats.solver import Solution, in_lockstep, newton

# The log odds of a claim, where every row has one.
_CERTAIN = 40.0
# Up to this size the claims are shipped to each task that fits replicates.
SHIPPED_BYTES = 2**25
_REPLICATES_PER_TASK = 25
LONGEST_ROWS = 1.5  # in years, on average


class QuantileEstimator(AmountEstimator):
    """Fits a quantile by the exact minimum of the check loss, with errors from a bootstrap."""

    family: Quantile
    likelihood: CheckLoss

    def covariance(self, dispersion: float | None) -> Floats:
        if len(self.replicates) > 1:
            return np.cov(self.replicates.T)
        return np.zeros((self.likelihood.size, self.likelihood.size))

    def log_likelihood(self, errors: Errors) -> float:
        return np.nan

    def reported_parameters(
        self, rates: LinearModel, constants: Mapping[str, float]
    ) -> dict[str, float]:
        portfolio = self.portfolio
        charged = portfolio.rows().sum(lambda block: block.dot("exposure", rates.mean(block)))
        parameters = {
            "tau": self.family.tau,
            "check_loss": -self.solution.log_likelihood,
            "safety_loading": charged / (portfolio.overall * portfolio.sums["exposure"]) - 1,
        }
        if (odds := constants.get("zero")) is not None and self.candidate.section == "burning_cost":
            parameters["claim_free"] = 1 / (1 + odds)
            parameters["tau_star"] = self.family.tau_given_claim(odds)
        return parameters

    def fit_folds(self, folds: Sequence[Fold]) -> list[Solution]:
        fits = [
            {part: glm.folds(folds)[i] for part, glm in self.glms.items()}
            for i in range(len(folds))
        ]
        restrictions = self._restrictions(fits, folds)
        return _refit(
            self.likelihood, self.blocks, self.solution, restrictions, folds, self._claims
        )

    def errors(self, solutions: Sequence[Solution], folds: Sequence[Fold | None]) -> list[Errors]:
        points = [
            Point(solution.parameters, fold)
            for solution, fold in zip(solutions, folds, strict=True)
        ]
        return self.likelihood.errors(self.portfolio.blocks, points, self.metric_options)

    @cached_property
    def replicates(self) -> Floats:
        """The parameters of each bootstrap sample, in rows. The chance of a claim is held."""
        count, blocks, workspace = self.candidate.bootstrap, self.blocks, self.blocks.workspace
        fit = partial(
            _replicates, likelihood=self.likelihood, full=self.solution, claims=self._claims
        )
        tasks = [
            range(first, min(first + _REPLICATES_PER_TASK, count))
            for first in range(0, count, _REPLICATES_PER_TASK)
        ]
        if not tasks:
            return np.empty((0, self.likelihood.size))
        if blocks.sum(operator.attrgetter("nbytes")) > SHIPPED_BYTES:  # the rows are the partitions
            return np.vstack([fit(task, blocks) for task in tasks])
        shipped = LocalDataset([Block.concatenate(blocks.on_driver().items)], Workspace())
        by_task: Dataset[Any] = LocalDataset(tasks, workspace)
        if tasks_use_executors(self.portfolio.engine_mode):
            by_task = spread(tasks, workspace)
        found = by_task.reduce(
            lambda task: dict(zip(task, fit(task, shipped), strict=True)), operator.or_
        )
        return np.array([found[number] for number in range(count)])

    def _family(self) -> Family:
        return Quantile(tau=self.candidate.tau or 0.5)

    def _likelihood(self, family: Family) -> Likelihood:
        return CheckLoss(family, {part: self.layouts[part].predictor for part in family.parts})

    def _blocks(self) -> Dataset[Block]:
        if self.candidate.section == "severity":
            return self.portfolio.blocks
        return self.portfolio.blocks.transform(partial(map, _totals_of_claimants))

    @property
    def _claims(self) -> float:
        return self.portfolio.sums["claim_count"]

    def _fit(self) -> Solution:
        if self.candidate.section == "severity" and (rows := self.blocks.sum(several_claims)):
            self.fit_warnings.append(
                f"{counted(rows, 'row')} with several claims had only their total, so this is a "
                "quantile of averages. Give a claims section for that of single claims."
            )
        years = self.portfolio.sums["exposure"] / self.portfolio.sums["rows"]
        if self.candidate.section == "burning_cost" and years > LONGEST_ROWS:
            self.unusable_reason = (
                f"a row's cost is taken for a year's, and the rows have {years:,.1f} years on "
                "average. Give a row for each policy and year"
            )
        (restriction,) = self._restrictions([self.full_fits], [None])
        start = self._beside(self.full_fits, {"mean": np.log(self.portfolio.mean_claim or 1.0)})
        if self.candidate.section == "burning_cost":  # from cost per year to cost per claimant
            start[0] -= np.log(self._claims / self.portfolio.sums["exposure"])
        start = restriction.expand(restriction.average(start))
        highest = self.layouts["zero"].predictor.extremes(start[self.likelihood.columns["zero"]])[1]
        if self.family.tau_given_claim(np.exp(highest)) <= 0:
            self.unusable_reason = (
                f"tau is {self.family.tau:g}, and at least {1 / (1 + np.exp(highest)):.2%} of the "
                "policies have no claim, so the quantile is 0. Raise tau"
            )
            return Solution(start, restriction, 0.0, np.eye(len(start)), 0, True, 0 * start)
        if self._claims > DIRECT_ROWS:
            narrowest = max(DIRECT_ROWS, 8 * restriction.size) / self._claims / 2
            steps = max(int(np.ceil(np.log(0.5 / narrowest) / np.log(8))), 0) + 1
            bandwidths = np.geomspace(0.5, narrowest, steps).tolist()
            (near,) = self.likelihood.approach(
                self.blocks, [start], [restriction], [None], bandwidths, 1.0
            )
            start = near.parameters
        return _finished(self.likelihood, self.blocks, start, restriction, None, self._claims)

    def _restrictions(
        self, fits: Sequence[Fits], folds: Sequence[Fold | None]
    ) -> list[Restriction]:
        """Holds the fitted odds of a claim, and the parameters that the claims cannot identify."""
        zero, odds = self.likelihood.columns["zero"], self._odds(fits, folds)
        held = [
            self.restriction(own).holding(zero, log_odds)
            for own, log_odds in zip(fits, odds, strict=True)
        ]
        # So wide a bandwidth gives every row that counts the same curvature.
        points = [
            Point(restriction.expand(np.zeros(restriction.size)), fold, True)
            for restriction, fold in zip(held, folds, strict=True)
        ]
        grams: list[Any] = [
            sums.information for sums in self.likelihood.rounded(1e4).evaluate(self.blocks, points)
        ]
        return [
            own.without(dependent_columns(own.reduce_matrix(g), ALIASED))
            for own, g in zip(held, grams, strict=True)
        ]

    def _odds(self, fits: Sequence[Fits], folds: Sequence[Fold | None]) -> list[Floats]:
        given, predictor = self.candidate.claim_free, self.layouts["zero"].predictor
        if self.candidate.section == "severity" or given == 0:
            return [np.array([_CERTAIN])] * len(folds)
        if not isinstance(given, str):
            return [np.log([(1 - given) / given])] * len(folds)
        likelihood, start = Likelihood(Binomial(), {"mean": predictor}), np.zeros(predictor.size)
        start[0] = np.log(self._claims / self.portfolio.sums["rows"])
        fitting = [
            newton(start, own["zero"].solution.restriction, max_iterations=100, held_out=fold)
            for own, fold in zip(fits, folds, strict=True)
        ]
        rows = self.portfolio.rows().map(_whether_claimed)
        return [
            solution.parameters
            for solution in in_lockstep(fitting, partial(likelihood.evaluate, rows))
        ]


def _finished(
    likelihood: CheckLoss,
    blocks: Dataset[Block],
    start: Floats,
    restriction: Restriction,
    fold: Any,
    claims: float,
) -> Solution:
    found = likelihood.finish(blocks, start, restriction, fold, claims)
    parameters = start if found is None else found
    loss = 0.0 if fold else likelihood.evaluate(blocks, [Point(parameters)])[0].log_likelihood
    return Solution(
        parameters, restriction, loss, np.eye(len(start)), 1, found is not None, 0 * start
    )


def _refit(
    likelihood: CheckLoss,
    blocks: Dataset[Block],
    full: Solution,
    restrictions: Sequence[Restriction],
    folds: Sequence[Any],
    claims: float,
) -> list[Solution]:
    """Fits folds or bootstrap replicates.

    With many claims, they stop at the rounded loss, so that they can share passes. The rounding
    is narrower than their own sampling error, so it changes no reported figure.
    """
    if claims <= DIRECT_ROWS:
        blocks = blocks.on_driver()
        return [
            _finished(likelihood, blocks, full.parameters, *pair, claims)
            for pair in zip(restrictions, folds, strict=True)
        ]
    bandwidth = min(0.25 * np.sqrt(full.restriction.size / claims), 0.05)
    return likelihood.approach(
        blocks,
        [full.parameters] * len(folds),
        restrictions,
        folds,
        [4 * bandwidth, bandwidth],
        1e-3,
    )


def _replicates(
    numbers: range, blocks: Dataset[Block], likelihood: CheckLoss, full: Solution, claims: float
) -> Floats:
    samples = [Resample(partial(_weights, replicate=number)) for number in numbers]
    fits = _refit(likelihood, blocks, full, [full.restriction] * len(samples), samples, claims)
    return np.array([solution.parameters for solution in fits]).reshape(
        len(samples), likelihood.size
    )


def _weights(block: Block, replicate: int) -> Floats:
    """An exponential weight from each policy's key. None is 0, so no level loses all its claims."""
    bits = mix(block.values[POLICY] ^ mix(np.array([replicate], np.uint64))) >> np.uint64(11)
    return -np.log((bits + 0.5) / 2**53)


def _totals_of_claimants(block: Block) -> Block:
    rows = block.take(np.flatnonzero(block.values["amount"]))
    totals = {
        "amount": rows.values["amount"] * rows.values["exposure"],
        "exposure": np.ones(len(rows)),
    }
    return Block(rows.codes, rows.values | totals)


def _whether_claimed(block: Block) -> Block:
    claimed = {"claim_count": (block.values["amount"] > 0) * 1.0, "exposure": np.ones(len(block))}
    return replace(block, values=block.values | claimed)
