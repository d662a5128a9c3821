"""A family's log-likelihood over a portfolio, as sums that blocks can merge."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import astuple, dataclass
from functools import partial

import numpy as np

from sparkrate.stats.block import FOLD, Block, Blocks, Floats, add
from sparkrate.stats.design import Design, Predictor
from sparkrate.stats.families import Family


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

    def _linear_predictors(self, designs: list[Design], parameters: Floats) -> list[Floats]:
        pairs = zip(designs, self.columns.values(), strict=True)
        return [design.times(parameters[columns]) for design, columns in pairs]

    def _evaluate_block(self, block: Block, points: Sequence[Point]) -> list[Sums]:
        totals = [Sums.zero(self.size, information=point.information) for point in points]
        crossed = any(point.information for point in points)
        # A wild trial step overflows; the solver sees the NaN and halves it.
        with np.errstate(all="ignore"):
            for chunk in block.chunks():
                designs = self._designs(chunk, crossed=crossed)
                claims = chunk.values["claim_count"].astype(float, copy=False)
                for point, sums in zip(points, totals, strict=True):
                    self._add_chunk(chunk, designs, claims, point, sums)
        return totals

    def _add_chunk(
        self, chunk: Block, designs: list[Design], claims: Floats, point: Point, sums: Sums
    ) -> None:
        # A row without exposure or claims adds nothing, so that is how a fold is held out.
        exposure = chunk.values["exposure"]
        if point.held_out is not None:
            training = chunk.codes[FOLD] != point.held_out
            claims, exposure = claims * training, exposure * training
        terms = self.family.row_terms(
            self._linear_predictors(designs, point.parameters),
            claims,
            exposure,
            information=point.information,
        )
        multiplicity = chunk.values.get("multiplicity")

        def weighted(values: Floats) -> Floats:
            return values if multiplicity is None else values * multiplicity

        columns = list(self.columns.values())
        sums.log_likelihood += float(weighted(terms.log_likelihood).sum())
        for design, own, score in zip(designs, columns, terms.score, strict=True):
            sums.gradient[own] += design.totals(weighted(score))
        if sums.information is None:
            return
        for (i, j), second in terms.information.items():
            into = sums.information[columns[i], columns[j]]
            if i == j:
                designs[i].add_square(weighted(second), into)
            else:
                designs[i].add_cross(weighted(second), designs[j], into)
                sums.information[columns[j], columns[i]] = into.T

    def _errors_in_block(self, block: Block, points: Sequence[Point]) -> list[Errors]:
        totals = [Errors()] * len(points)
        for chunk in block.chunks():
            for position, point in enumerate(points):
                rows = held_out_rows(chunk, point)
                designs = self._designs(rows, crossed=False)
                predictors = self._linear_predictors(designs, point.parameters)
                frequency = np.broadcast_to(self.family.frequency(predictors, np.exp), len(rows))
                overdispersion = self.family.overdispersion(predictors)
                totals[position] += Errors.of(rows, np.ascontiguousarray(frequency), overdispersion)
        return totals


def held_out_rows(block: Block, point: Point) -> Block:
    if point.held_out is None:
        return block
    return block.take(np.flatnonzero(block.codes[FOLD] == point.held_out))
