"""The design matrix, never built: its products come from look-ups and cross-tabulations.

A predictor has one parameter for the intercept and one for every level, base levels included.
Which of them are free is the solver's business (see restriction.py), so that one pass serves
fits that pool or drop different levels.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import count
from math import prod

import numpy as np
from scipy import sparse

from sparkrate.stats.block import Block, Floats, Integers, joint_code

# Factors are merged into bundles, since the work per row goes by bundles and not by factors.
# A table of two bundles must stay in cache; without such tables, a bundle can be larger.
CROSSED_LEVELS = 256
UNCROSSED_LEVELS = 4096


@dataclass(frozen=True)
class Bundle:
    """Factors taken as one, whose levels are the combinations of theirs."""

    sizes: dict[str, int]
    own: Integers  # the parameters of these factors
    members: Floats | sparse.csr_array  # own parameter by joint level: 1 where the level has it

    @property
    def levels(self) -> int:
        return int(self.members.shape[1])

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
        self._bundles: dict[int, list[Bundle]] = {}

    def __reduce__(self) -> tuple[type, tuple[dict[str, int]]]:
        return Predictor, (self.terms,)  # bundles are quicker to make than to ship

    def design(self, block: Block, *, crossed: bool = False) -> Design:
        limit = CROSSED_LEVELS if crossed else UNCROSSED_LEVELS
        if limit not in self._bundles:
            groups = enumerate(pack(self.terms, limit))
            self._bundles[limit] = [self._bundle(each, not number) for number, each in groups]
        return Design(self._bundles[limit], block, self.size)

    def highest(self, parameters: Floats) -> float:
        """Over every combination of levels."""
        return float(parameters[0] + sum(parameters[own].max() for own in self.columns.values()))

    def totals_by(self, block: Block, group: Integers, groups: int, weights: Floats) -> Floats:
        """X' w for each group, as the columns of a matrix."""
        totals = np.empty((self.size, groups))
        totals[0] = np.bincount(group, weights, groups)
        for name, size in self.terms.items():
            index = np.multiply(block.codes[name], groups, dtype=np.intp)
            index += group
            table = np.bincount(index, weights, size * groups)
            totals[self.columns[name]] = table.reshape(size, groups)
        return totals

    def _bundle(self, sizes: dict[str, int], has_intercept: bool) -> Bundle:
        levels = prod(sizes.values())
        codes = np.indices(tuple(sizes.values())).reshape(len(sizes), levels)
        columns = [self.columns[name].start + codes[i] for i, name in enumerate(sizes)]
        columns += [np.zeros(levels, int)] * has_intercept
        own, member = np.unique(np.concatenate(columns), return_inverse=True)
        entries = (np.ones(len(member)), (member, np.tile(np.arange(levels), len(columns))))
        members = sparse.csr_array(entries)
        # A sparse product holds the GIL for longer than a small dense one takes.
        return Bundle(sizes, own, members.toarray() if levels <= CROSSED_LEVELS else members)


def pack(sizes: Mapping[str, int], limit: int) -> list[dict[str, int]]:
    """Few, even groups of factors, each with at most `limit` joint levels or a single factor."""
    for number in count(1):
        groups: list[dict[str, int]] = [{} for _ in range(number)]
        for name in sorted(sizes, key=lambda name: -sizes[name]):
            min(groups, key=lambda group: prod(group.values()))[name] = sizes[name]
        if all(len(group) == 1 or prod(group.values()) <= limit for group in groups):
            break
    return groups


class Design:
    """X for one predictor on one block."""

    def __init__(self, bundles: list[Bundle], block: Block, size: int) -> None:
        self._size = size
        self._bundled = [(bundle, bundle.encode(block)) for bundle in bundles]

    def exp_times(self, parameters: Floats) -> Floats:
        """exp(X b), as a product of relativities, which is cheaper than an exp for each row.

        For a lone intercept it is a single value, which broadcasts.
        """
        if self._size == 1:
            return np.exp(parameters)
        first, *others = (
            np.exp(bundle.members.T @ parameters[bundle.own]).take(joint)
            for bundle, joint in self._bundled
        )
        for relativity in others:
            first *= relativity
        return first

    def totals(self, weights: Floats) -> Floats:
        """X' w"""
        if self._size == 1:
            return weights.sum(keepdims=True)
        totals = np.zeros(self._size)
        for bundle, joint in self._bundled:
            totals[bundle.own] = bundle.members @ np.bincount(joint, weights, bundle.levels)
        return totals

    def add_square(self, weights: Floats, into: Floats) -> Floats:
        """Adds X' diag(w) X. Returns X' w, which comes free with it."""
        if self._size == 1:
            into += weights.sum()
            return self.totals(weights)
        margins: dict[int, Floats] = {}
        for i, (left, left_joint) in enumerate(self._bundled):
            for j, (right, right_joint) in enumerate(self._bundled[:i]):
                table = _cross_tabulate(left, left_joint, right, right_joint, weights)
                if i not in margins:
                    margins[i], margins[j] = table.sum(axis=1), table.sum(axis=0)
                part = _by_parameter(left, table, right)
                into[np.ix_(left.own, right.own)] += part
                into[np.ix_(right.own, left.own)] += part.T
        totals = np.zeros(self._size)
        for i, (bundle, joint) in enumerate(self._bundled):
            margin = margins[i] if margins else np.bincount(joint, weights, bundle.levels)
            totals[bundle.own] = bundle.members @ margin
            square = (bundle.members * margin) @ bundle.members.T
            rows, columns = square.nonzero()
            if len(rows):
                into[bundle.own[rows], bundle.own[columns]] += square[rows, columns]
        return totals

    def add_cross(self, weights: Floats, other: Design, into: Floats) -> None:
        """Adds X' diag(w) Z, where Z is the other design."""
        if other._size == 1:
            into[:, 0] += self.totals(weights)
            return
        for left, left_joint in self._bundled:
            for right, right_joint in other._bundled:
                table = _cross_tabulate(left, left_joint, right, right_joint, weights)
                into[np.ix_(left.own, right.own)] += _by_parameter(left, table, right)


def _cross_tabulate(
    left: Bundle, left_joint: Integers, right: Bundle, right_joint: Integers, weights: Floats
) -> Floats:
    index = left_joint * right.levels
    index += right_joint
    table = np.bincount(index, weights, left.levels * right.levels)
    return table.reshape(left.levels, right.levels).astype(float, copy=False)


def _by_parameter(left: Bundle, table: Floats, right: Bundle) -> Floats:
    """From a table of joint levels to one of the parameters that those levels have."""
    return (right.members @ (left.members @ table).T).T
