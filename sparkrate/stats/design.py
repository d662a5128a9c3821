"""The design matrix, never built: its products come from look-ups and cross-tabulations.

A predictor has one parameter for the intercept and one for every level, base levels included.
Which of them are free is the solver's business (see restriction.py), so that one pass serves
fits that pool or drop different levels.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from math import prod

import numpy as np
from scipy import sparse

from sparkrate.stats.block import Block, Floats, Integers, joint_code

# Factors are merged into bundles, since the work per row goes by bundles and not by factors.
# A table of two bundles must stay in cache; without such tables, a bundle can be larger.
CROSSED_LEVELS = 256
UNCROSSED_LEVELS = 8192


@dataclass(frozen=True)
class Bundle:
    """Factors taken as one, whose levels are the combinations of theirs."""

    sizes: dict[str, int]
    parameters: sparse.csr_array  # joint level by parameter: 1 where the level has it

    @cached_property
    def transposed(self) -> sparse.csr_array:
        return self.parameters.T.tocsr()

    @cached_property
    def compact(self) -> tuple[Integers, sparse.csr_array]:
        """The bundle's own parameters, and their rows of `transposed`."""
        own = np.unique(self.parameters.indices)
        return own, self.transposed[own]

    @property
    def levels(self) -> int:
        return int(self.parameters.shape[0])

    def encode(self, block: Block) -> Integers:
        if not self.sizes:
            return np.zeros(len(block), np.intp)
        return joint_code([block.codes[name] for name in self.sizes], list(self.sizes.values()))


class Predictor:
    """The terms of one linear predictor, each with its number of levels."""

    def __init__(self, terms: Mapping[str, int]) -> None:
        self.terms = dict(terms)
        ends = 1 + np.cumsum(list(terms.values()), dtype=int)
        self.columns = {
            name: slice(int(end) - size, int(end))
            for (name, size), end in zip(terms.items(), ends, strict=True)
        }
        self.size = 1 + sum(terms.values())
        self._bundles = {limit: self._bundle(limit) for limit in (CROSSED_LEVELS, UNCROSSED_LEVELS)}

    def design(self, block: Block, *, crossed: bool = False) -> Design:
        bundles = self._bundles[CROSSED_LEVELS if crossed else UNCROSSED_LEVELS]
        return Design(self, block, bundles)

    def _bundle(self, limit: int) -> list[Bundle]:
        bundles: list[Bundle] = []
        for sizes in pack(self.terms, limit):
            levels = prod(sizes.values())
            codes = np.indices(tuple(sizes.values())).reshape(len(sizes), levels)
            columns = [self.columns[name].start + codes[i] for i, name in enumerate(sizes)]
            if not bundles:
                columns.append(np.zeros(levels, int))  # the intercept
            index = np.stack(columns, axis=1).ravel()
            starts = np.arange(levels + 1) * len(columns)
            ones = sparse.csr_array((np.ones(len(index)), index, starts), (levels, self.size))
            bundles.append(Bundle(sizes, ones))
        return bundles


def pack(sizes: Mapping[str, int], limit: int) -> list[dict[str, int]]:
    """Few groups of factors, each with at most `limit` joint levels or else a single factor."""
    groups: list[dict[str, int]] = [{}]
    for name in sorted(sizes, key=lambda name: -sizes[name]):
        for group in groups:
            if not group or prod(group.values()) * sizes[name] <= limit:
                group[name] = sizes[name]
                break
        else:
            groups.append({name: sizes[name]})
    return groups


class Design:
    """X for one predictor on one block."""

    def __init__(self, predictor: Predictor, block: Block, bundles: list[Bundle]) -> None:
        self._predictor = predictor
        self._block = block
        self._bundled = [(bundle, bundle.encode(block)) for bundle in bundles]

    @property
    def _is_constant(self) -> bool:
        return not self._predictor.terms

    def times(self, parameters: Floats) -> Floats:
        """X b. For a lone intercept it is a single value, which broadcasts."""
        if self._is_constant:
            return parameters[:1]
        (bundle, joint), *others = self._bundled
        total = (bundle.parameters @ parameters).take(joint)
        for bundle, joint in others:
            total += (bundle.parameters @ parameters).take(joint)
        return total

    def exp_times(self, parameters: Floats) -> Floats:
        """exp(X b) for every row, as a product of relativities: cheaper than an exp per row."""
        (bundle, joint), *others = self._bundled
        total = np.exp(bundle.parameters @ parameters).take(joint)
        for bundle, joint in others:
            total *= np.exp(bundle.parameters @ parameters).take(joint)
        return total

    def totals(self, weights: Floats) -> Floats:
        """X' w"""
        if self._is_constant:
            return weights.sum(keepdims=True)
        return np.sum(
            [
                bundle.transposed @ np.bincount(joint, weights, bundle.levels)
                for bundle, joint in self._bundled
            ],
            axis=0,
        )

    def totals_by(self, group: Integers, groups: int, weights: Floats) -> Floats:
        """X' w for each group, as the columns of a matrix."""
        totals = np.empty((self._predictor.size, groups))
        totals[0] = np.bincount(group, weights, groups)
        for name, columns in self._predictor.columns.items():
            size = self._predictor.terms[name]
            index = np.multiply(self._block.codes[name], groups, dtype=np.intp)
            index += group
            totals[columns] = np.bincount(index, weights, size * groups).reshape(size, groups)
        return totals

    def add_square(self, weights: Floats, into: Floats) -> None:
        """Adds X' diag(w) X."""
        if self._is_constant:
            into += weights.sum()
            return
        margins: dict[int, Floats] = {}
        for i, (left, left_joint) in enumerate(self._bundled):
            for j, (right, right_joint) in enumerate(self._bundled[:i]):
                table = _cross_tabulate(left, left_joint, right, right_joint, weights)
                if i not in margins or j not in margins:
                    margins[i], margins[j] = table.sum(axis=1), table.sum(axis=0)
                _add_table(left, table, right, into, mirrored=True)
        for i, (bundle, joint) in enumerate(self._bundled):
            margin = margins[i] if margins else np.bincount(joint, weights, bundle.levels)
            square = (bundle.transposed @ (bundle.parameters * margin[:, None])).tocoo()
            into[square.row, square.col] += square.data

    def add_cross(self, weights: Floats, other: Design, into: Floats) -> None:
        """Adds X' diag(w) Z, where Z is the other design."""
        if other._is_constant:
            into[:, 0] += self.totals(weights)
            return
        for left, left_joint in self._bundled:
            for right, right_joint in other._bundled:
                table = _cross_tabulate(left, left_joint, right, right_joint, weights)
                _add_table(left, table, right, into, mirrored=False)


def _cross_tabulate(
    left: Bundle, left_joint: Integers, right: Bundle, right_joint: Integers, weights: Floats
) -> Floats:
    index = left_joint * right.levels
    index += right_joint
    table = np.bincount(index, weights, left.levels * right.levels)
    return table.reshape(left.levels, right.levels).astype(float, copy=False)


def _add_table(left: Bundle, table: Floats, right: Bundle, into: Floats, *, mirrored: bool) -> None:
    """Takes a table of joint levels to the parameters that those levels have."""
    rows, left_part = left.compact
    columns, right_part = right.compact
    part = (right_part @ (left_part @ table).T).T
    into[np.ix_(rows, columns)] += part
    if mirrored:
        into[np.ix_(columns, rows)] += part.T
