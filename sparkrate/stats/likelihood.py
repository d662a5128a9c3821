"""A family's log-likelihood over a portfolio, as sums that blocks can merge."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import astuple, dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sparkrate.stats.block import CHUNK_ROWS, FOLD, Block, Blocks, Floats, Integers, add
from sparkrate.stats.design import Design, Predictor
from sparkrate.stats.families.base import Family, RowTerms


@dataclass(frozen=True)
class Point:
    """Parameters at which to evaluate, and the fold that they must not see."""

    parameters: Floats
    held_out: int | None = None
    information: bool = False


@dataclass
class Sums:
    log_likelihood: float
    gradient: Floats
    information: Floats | None

    @staticmethod
    def zero(size: int, *, information: bool) -> Sums:
        return Sums(0.0, np.zeros(size), np.zeros((size, size)) if information else None)

    def __add__(self, other: Sums) -> Sums:
        return Sums(
            self.log_likelihood + other.log_likelihood,
            self.gradient + other.gradient,
            add(self.information, other.information),
        )


@dataclass(frozen=True)
class Errors:
    """Predicted against observed claim counts, summed over the rows that have exposure."""

    rows: float = 0.0
    squared: float = 0.0
    deviance: float = 0.0  # Poisson's, so that all families are measured alike
    pearson: float = 0.0
    # Sums of (y - mean)^2 - y and of mean^2. Their ratio estimates k in mean + k mean^2.
    excess: float = 0.0
    expected_squared: float = 0.0

    def __add__(self, other: Errors) -> Errors:
        return Errors(*(a + b for a, b in zip(astuple(self), astuple(other), strict=True)))

    def mean(self, metric: str) -> float:
        """Per row: the deviance, the mse or the rmse."""
        mean = (self.deviance if metric == "deviance" else self.squared) / self.rows
        return max(mean, 0.0) ** 0.5 if metric == "rmse" else mean

    @staticmethod
    def of(block: Block, frequency: Floats, overdispersion: Floats | None = None) -> Errors:
        claims, expected = block.dot("claim_count"), block.dot("exposure", frequency)
        expected_squared = block.dot("exposure_squared", frequency * frequency)
        squared = (
            block.dot("claims_squared")
            - 2 * block.dot("claims_times_exposure", frequency)
            + expected_squared
        )
        fit = block.dot("claims_log_frequency") - block.dot("claim_count", np.log(frequency))
        if overdispersion is None:
            pearson = (
                block.dot("claims_squared_per_exposure", 1 / frequency) - 2 * claims + expected
            )
        else:
            scale = 1 / (1 + overdispersion * frequency * block.values["exposure"])
            pearson = (
                block.dot("claims_squared_per_exposure", scale / frequency)
                - 2 * block.dot("claim_count", scale)
                + block.dot("exposure", scale * frequency)
            )
        rows = block.dot("rows") - block.dot("unexposed_rows")
        deviance = 2 * (fit - claims + expected)
        return Errors(rows, squared, deviance, pearson, squared - claims, expected_squared)


class Likelihood:
    """The parameters of all parts stand in one vector, part after part."""

    def __init__(self, family: Family, predictors: Mapping[str, Predictor]) -> None:
        self.family = family
        self.predictors = dict(predictors)
        self.columns: dict[str, slice] = {}
        self.size = 0
        for part, predictor in predictors.items():
            self.columns[part] = slice(self.size, self.size + predictor.size)
            self.size += predictor.size

    def evaluate(self, blocks: Blocks, points: Sequence[Point]) -> list[Sums]:
        """Each point's sums over its training rows, all in one pass."""
        return blocks.sum(partial(self._evaluate_block, points=points))

    def errors(self, blocks: Blocks, points: Sequence[Point]) -> list[Errors]:
        """Each point's errors on its held-out fold, or on all rows where it has none."""
        return blocks.sum(partial(self._errors_in_block, points=points))

    def _designs(self, block: Block, *, crossed: bool) -> list[Design]:
        return [each.design(block, crossed=crossed) for each in self.predictors.values()]

    def _parts(self, designs: list[Design], parameters: Floats) -> list[Floats]:
        pairs = zip(designs, self.columns.values(), strict=True)
        return [design.exp_times(parameters[columns]) for design, columns in pairs]

    def _claim_terms(self, block: Block, points: Sequence[Point]) -> list[Sums]:
        """Each point's sums of y log(rate), which needs only the claims of each level."""
        claimed = block.take(np.flatnonzero(block.values["claim_count"] > 0))
        claims = claimed.values["claim_count"] * claimed.values.get("multiplicity", 1.0)
        fold, training = _training_folds(claimed, points)
        by_fold = self.predictors["mean"].totals_by(claimed, fold, training.shape[1], claims)
        totals = [Sums.zero(self.size, information=point.information) for point in points]
        for point, sums, own in zip(points, totals, training, strict=True):
            sums.gradient[self.columns["mean"]] = by_fold @ own
            sums.log_likelihood = float(sums.gradient @ point.parameters)
        return totals

    def _evaluate_once_for_all(self, block: Block, points: Sequence[Point]) -> list[Sums]:
        """For folds that set out from one point: its terms, summed by fold, serve them all."""
        totals = self._claim_terms(block, points)
        for chunk in block.chunks():
            parts = self._parts(self._designs(chunk, crossed=False), points[0].parameters)
            claims, exposure = chunk.values["claim_count"], chunk.values["exposure"]
            terms = self.family.row_terms(parts, claims, exposure, curvature=False)
            weight = chunk.values.get("multiplicity", 1.0)
            fold, training = _training_folds(chunk, points)
            folds, pairs = (
                training.shape[1],
                zip(self.predictors.values(), terms.slope, strict=True),
            )
            slopes = np.vstack(
                [each.totals_by(chunk, fold, folds, weight * s) for each, s in pairs]
            )
            losses = np.bincount(fold, weight * terms.loss, folds)
            for sums, own in zip(totals, training, strict=True):
                sums.gradient -= slopes @ own
                sums.log_likelihood -= float(losses @ own)
        return totals

    def _evaluate_block(self, block: Block, points: Sequence[Point]) -> list[Sums]:
        crossed = any(point.information for point in points)
        alike = all(np.array_equal(point.parameters, points[0].parameters) for point in points)
        if alike and len(points) > 2 and not crossed:
            return self._evaluate_once_for_all(block, points)
        totals = self._claim_terms(block, points)
        # A wild trial step overflows; the solver sees the NaN and halves it.
        with np.errstate(all="ignore"):
            for chunk in block.chunks():
                designs = self._designs(chunk, crossed=crossed)
                for point, sums in zip(points, totals, strict=True):
                    terms = self.family.row_terms(
                        self._parts(designs, point.parameters),
                        *training_rows(chunk, point),
                        curvature=point.information,
                    )
                    self._subtract_loss(terms, chunk.values.get("multiplicity"), designs, sums)
        return totals

    def _subtract_loss(
        self, terms: RowTerms, multiplicity: Floats | None, designs: list[Design], sums: Sums
    ) -> None:
        def weighted(values: Floats) -> Floats:
            return values if multiplicity is None else values * multiplicity

        columns, slopes = list(self.columns.values()), {}
        for (i, j), second in terms.curvature.items():
            if sums.information is None:
                break
            into = sums.information[columns[i], columns[j]]
            if i != j:
                designs[i].add_cross(weighted(second), designs[j], into)
                sums.information[columns[j], columns[i]] = into.T
                continue
            totals = designs[i].add_square(weighted(second), into)
            if second is terms.slope[i]:  # as in the Poisson
                slopes[i] = totals
        for i, slope in enumerate(terms.slope):
            sums.gradient[columns[i]] -= (
                slopes[i] if i in slopes else designs[i].totals(weighted(slope))
            )
        sums.log_likelihood -= float(weighted(terms.loss).sum())

    def _errors_in_block(self, block: Block, points: Sequence[Point]) -> list[Errors]:
        totals = [Errors()] * len(points)
        for chunk in block.chunks(CHUNK_ROWS * min(len(points), 4)):
            for position, point in enumerate(points):
                rows = held_out_rows(chunk, point)
                parts = self._parts(self._designs(rows, crossed=False), point.parameters)
                frequency = self.family.frequency(parts) * np.ones(len(rows))
                totals[position] += Errors.of(rows, frequency, self.family.overdispersion(parts))
        return totals


def _training_folds(block: Block, points: Sequence[Point]) -> tuple[Integers, Floats]:
    """Each row's fold, and for each point a 1 on the folds that it trains on."""
    held_out = np.array([-1 if point.held_out is None else point.held_out for point in points])
    others = held_out.max() + 1  # the folds that no point holds out count as one
    fold = (
        np.minimum(block.codes[FOLD], others, dtype=np.intp)
        if others
        else np.zeros(len(block), np.intp)
    )
    return fold, (held_out[:, None] != np.arange(others + 1)).astype(float)


def training_rows(block: Block, point: Point) -> tuple[NDArray[Any], Floats]:
    """Claims and exposure. A row with neither adds nothing, which is how a fold is held out."""
    claims, exposure = block.values["claim_count"], block.values["exposure"]
    if point.held_out is None:
        return claims, exposure
    training = block.codes[FOLD] != point.held_out
    return claims * training, exposure * training


def held_out_rows(block: Block, point: Point) -> Block:
    if point.held_out is None:
        return block
    return block.take(np.flatnonzero(block.codes[FOLD] == point.held_out))
