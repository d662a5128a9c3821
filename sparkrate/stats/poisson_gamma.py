"""The Poisson-gamma HGLM, by its exact marginal likelihood.

The parameters are those of the mean, then log alpha. Given the groups' effects, the score and
information are a Poisson GLM's; the information then loses what is uncertain in the effects.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from sparkrate.stats.block import CHUNK_ROWS, FOLD, Block, Blocks, Floats, Integers
from sparkrate.stats.design import Design, Predictor
from sparkrate.stats.families import FAMILIES
from sparkrate.stats.gamma_mixture import GammaMixture
from sparkrate.stats.groups import GROUP, whole_groups
from sparkrate.stats.likelihood import Errors, Likelihood, Point, Sums, training_rows

# Entries in one chunk's table of parameters by groups.
_TABLE_ENTRIES = 2**19


class PoissonGamma(Likelihood):
    def __init__(self, mean: Predictor) -> None:
        super().__init__(FAMILIES["poisson"], {"mean": mean, "alpha": Predictor({})})
        self.mean = mean


class SpreadGroups(PoissonGamma):
    """The groups are a factor's levels, and each may lie in many blocks.

    An evaluation takes two passes: one for the groups' totals, one given their effects.
    """

    def __init__(self, mean: Predictor, factor: str, levels: int) -> None:
        super().__init__(mean)
        self.factor, self.levels = factor, levels

    def mixtures(self, blocks: Blocks, points: Sequence[Point]) -> list[GammaMixture]:
        totals = blocks.sum(partial(self._totals_in_block, points=points))
        return [
            _mixture(total[0], total[1], point) for total, point in zip(totals, points, strict=True)
        ]

    def evaluate(self, blocks: Blocks, points: Sequence[Point]) -> list[Sums]:
        with np.errstate(all="ignore"):
            mixtures = self.mixtures(blocks, points)
            effects = [mixture.effect for mixture in mixtures]
            results = blocks.sum(partial(self._given_effects, points=points, effects=effects))
            for (sums, loadings), mixture in zip(results, mixtures, strict=True):
                _add_mixture(mixture, loadings, sums)
        return [sums for sums, _ in results]

    def errors(self, blocks: Blocks, points: Sequence[Point]) -> list[Errors]:
        effects = [mixture.effect for mixture in self.mixtures(blocks, points)]
        return blocks.sum(partial(self._errors_given_effects, points=points, effects=effects))

    def _chunks(self, block: Block, *, crossed: bool) -> Iterator[tuple[Block, Design, Integers]]:
        for chunk in block.chunks():
            group = chunk.codes[self.factor].astype(np.intp)
            yield chunk, self.mean.design(chunk, crossed=crossed), group

    def _totals_in_block(self, block: Block, points: Sequence[Point]) -> Floats:
        totals = np.zeros((len(points), 2, self.levels))
        for chunk, design, group in self._chunks(block, crossed=False):
            for point, total in zip(points, totals, strict=True):
                total += _Training.of(chunk, design, point).by_group(group, self.levels)
        return totals

    def _given_effects(self, block: Block, points: Sequence[Point], effects: list[Floats]) -> list:
        results: list = [
            [sums, np.zeros((self.mean.size, self.levels)) if point.information else None]
            for point, sums in zip(points, self._claim_terms(block, points), strict=True)
        ]
        crossed = any(point.information for point in points)
        for chunk, design, group in self._chunks(block, crossed=crossed):
            for point, effect, (sums, loadings) in zip(points, effects, results, strict=True):
                rows = _Training.of(chunk, design, point)
                rows.add_given(effect[group], design, sums)
                if point.information:
                    loadings += self.mean.totals_by(chunk, group, self.levels, rows.expected)
        return results

    def _errors_given_effects(
        self, block: Block, points: Sequence[Point], effects: list[Floats]
    ) -> list[Errors]:
        totals = [Errors()] * len(points)
        for chunk, design, group in self._chunks(block, crossed=False):
            for position, (point, effect) in enumerate(zip(points, effects, strict=True)):
                totals[position] += _errors(chunk, design, effect[group], point)
        return totals


class WholeGroups(PoissonGamma):
    """Each group lies in one block (see groups.py), so its effect never leaves that block."""

    def group_totals(self, block: Block, parameters: Floats) -> Floats:
        """Each group's claims, and its expected claims at an effect of 1."""
        point = Point(parameters)
        return np.hstack(
            [
                _Training.of(chunk, design, point).by_group(group)
                for chunk, design, group in self._chunks(block, crossed=False)
            ]
        )

    def _chunks(self, block: Block, *, crossed: bool) -> Iterator[tuple[Block, Design, Integers]]:
        for chunk, group in whole_groups(block, CHUNK_ROWS, CHUNK_ROWS):
            yield chunk, self.mean.design(chunk, crossed=crossed), group

    def _evaluate_block(self, block: Block, points: Sequence[Point]) -> list[Sums]:
        totals = self._claim_terms(block, points)
        crossed = any(point.information for point in points)
        with np.errstate(all="ignore"):
            for chunk, design, group in self._chunks(block, crossed=crossed):
                for point, sums in zip(points, totals, strict=True):
                    rows = _Training.of(chunk, design, point)
                    mixture = rows.mixture(group, point)
                    rows.add_given(mixture.effect[group], design, sums)
                    _add_mixture(mixture, None, sums)
                    if sums.information is not None:
                        self._subtract_in_parts(chunk, rows.expected, mixture, sums.information)
        return totals

    def _subtract_in_parts(
        self, chunk: Block, expected: Floats, mixture: GammaMixture, information: Floats
    ) -> None:
        """A few groups at a time, so that their table of loadings stays small."""
        deviation = np.sqrt(mixture.effect_variance)
        slope, first_row = mixture.effect_slope / deviation, 0
        first = int(chunk.values[GROUP][0])
        for part, group in whole_groups(chunk, len(chunk), _TABLE_ENTRIES // self.size + 1):
            rows, count = slice(first_row, first_row + len(part)), int(group[-1]) + 1
            groups = int(part.values[GROUP][0]) - first + np.arange(count)
            weights = expected[rows] * deviation[groups][group]
            loadings = self.mean.totals_by(part, group, count, weights)
            _subtract_uncertainty(loadings, slope[groups], information)
            first_row = rows.stop

    def _errors_in_block(self, block: Block, points: Sequence[Point]) -> list[Errors]:
        totals = [Errors()] * len(points)
        for chunk, design, group in self._chunks(block, crossed=False):
            for position, point in enumerate(points):
                effect = _Training.of(chunk, design, point).mixture(group, point).effect
                totals[position] += _errors(chunk, design, effect[group], point)
        return totals


@dataclass(frozen=True)
class _Training:
    """A chunk's rows at one point, with the held-out fold zeroed."""

    claims: Floats
    expected: Floats  # at an effect of 1

    @staticmethod
    def of(chunk: Block, design: Design, point: Point) -> _Training:
        claims, exposure = training_rows(chunk, point)
        return _Training(claims, exposure * design.exp_times(point.parameters[:-1]))

    def by_group(self, group: Integers, groups: int = 0) -> Floats:
        return np.array([np.bincount(group, each, groups) for each in (self.claims, self.expected)])

    def mixture(self, group: Integers, point: Point) -> GammaMixture:
        claims, expected = self.by_group(group)
        return _mixture(claims, expected, point)

    def add_given(self, effect: Floats, design: Design, sums: Sums) -> None:
        fitted = self.expected * effect
        if sums.information is None:
            sums.gradient[:-1] -= design.totals(fitted)
        else:
            sums.gradient[:-1] -= design.add_square(fitted, sums.information[:-1, :-1])


def _mixture(claims: Floats, expected: Floats, point: Point) -> GammaMixture:
    return GammaMixture(claims, expected, float(np.exp(point.parameters[-1])))


def _add_mixture(mixture: GammaMixture, loadings: Floats | None, sums: Sums) -> None:
    value, score, information = mixture.in_log_alpha()
    sums.log_likelihood += value
    sums.gradient[-1] += score
    if sums.information is not None:
        sums.information[-1, -1] += information
        if loadings is not None:
            deviation = np.sqrt(mixture.effect_variance)
            slope = mixture.effect_slope / deviation
            _subtract_uncertainty(loadings * deviation, slope, sums.information)


def _subtract_uncertainty(loadings: Floats, slope: Floats, information: Floats) -> None:
    """`loadings` has, by group, the gradient of its expected claims times the effect's deviation.

    `slope` is the effect's, in units of that deviation.
    """
    with_alpha = loadings @ slope
    information[:-1, -1] += with_alpha
    information[-1, :-1] += with_alpha
    information[:-1, :-1] -= loadings @ loadings.T


def _errors(chunk: Block, design: Design, effect: Floats, point: Point) -> Errors:
    frequency = design.exp_times(point.parameters[:-1]) * effect
    if point.held_out is None:
        return Errors.of(chunk, frequency)
    held_out = np.flatnonzero(chunk.codes[FOLD] == point.held_out)
    return Errors.of(chunk.take(held_out), frequency[held_out])
