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
import scipy

from sparkrate.stats.block import CHUNK_ROWS, Block, Floats, Integers, joint_code
from sparkrate.stats.terms import Term

# Factors are merged into bundles, since the work per row goes by bundles and not by factors.
# A table of two bundles must stay in cache; without such tables, a bundle can be larger.
CROSSED_LEVELS = 256
UNCROSSED_LEVELS = 4096
# The columns of numeric terms are spelled out, for so many rows at a time that they fill this.
_DENSE_ENTRIES = 2**20
# Entries in a table of rows by fits.
_SIDE_BY_SIDE_ENTRIES = 2**21
_CACHED_ENTRIES = 2**16


@dataclass(frozen=True)
class Bundle:
    """Several factors treated as one, whose levels are the combinations of their levels.

    `own` has the shape (parameters,), and `members` the shape (parameters, joint levels).
    """

    terms: list[Term]
    own: Integers  # the parameters of these factors
    # Own parameter by joint level: 1 where the level has it.
    members: Floats | scipy.sparse.csr_array

    @property
    def levels(self) -> int:
        return int(self.members.shape[1])

    def encode(self, block: Block) -> Integers:
        if not self.terms:
            return np.zeros(len(block), np.intp)
        return joint_code([term.code(block) for term in self.terms], [t.size for t in self.terms])


class Predictor:
    """The terms of one linear predictor, and the places of their parameters.

    Its parameters have the shape (size,): the intercept, and then each term's, at the slice in
    `columns`. In `terms`, a number stands for a factor with that many levels.
    """

    def __init__(self, terms: Mapping[str, Term | int]) -> None:
        self.terms = {
            name: term if isinstance(term, Term) else Term({name: term})
            for name, term in terms.items()
        }
        self.columns: dict[str, slice] = {}
        self.size = 1
        for name, term in self.terms.items():
            self.columns[name] = slice(self.size, self.size + term.size)
            self.size += term.size
        self._coded = {name: term for name, term in self.terms.items() if not term.curves}
        self._numeric = [name for name in self.terms if name not in self._coded]
        self._dense = np.r_[(np.empty(0, int), *(self.columns[name] for name in self._numeric))]
        self.chunk_rows = min(CHUNK_ROWS, _DENSE_ENTRIES // max(len(self._dense), 1))
        self._bundles: dict[int, list[Bundle]] = {}

    def __reduce__(self) -> tuple[type, tuple[dict[str, Term]]]:
        return Predictor, (self.terms,)  # bundles are quicker to make than to ship

    def design(self, block: Block, *, crossed: bool = False) -> Design:
        limit = CROSSED_LEVELS if crossed else UNCROSSED_LEVELS
        if limit not in self._bundles:
            groups = enumerate(pack({name: t.size for name, t in self._coded.items()}, limit))
            self._bundles[limit] = [self._bundle(sizes, not number) for number, sizes in groups]
        return Design(self._bundles[limit], block, self.size, self._dense, self._columns(block))

    @property
    def has_only_factors(self) -> bool:
        return bool(self._coded) and not self._numeric

    def extremes(self, parameters: Floats) -> tuple[float, float]:
        """The lowest and highest value over every combination of levels."""
        low = high = float(parameters[0])
        for name, term in self.terms.items():
            table = parameters[self.columns[name]].reshape(term.shape)
            for curve in term.curves:
                columns = curve.columns(np.array(term.values[curve.factor], float))
                table = np.tensordot(table, columns, (len(term.levels), 0))
            low, high = low + float(table.min()), high + float(table.max())
        return low, high

    def matrix(self, block: Block) -> scipy.sparse.csr_array:
        """The design matrix X, of shape (rows, size), for the few rows that need it written out."""
        rows = len(block)
        places = [np.zeros(rows, int)]
        places += [
            t.code(block).astype(int) + self.columns[n].start for n, t in self._coded.items()
        ]
        entries = np.vstack([np.ones((len(places), rows)), self._columns(block)])
        places += [np.full(rows, column) for column in self._dense]
        index = (np.tile(np.arange(rows), len(places)), np.concatenate(places))
        return scipy.sparse.csr_array((entries.ravel(), index), (rows, self.size))

    def totals_by(self, block: Block, group: Integers, groups: int, weights: Floats) -> Floats:
        """X' w within each group, of shape (size, groups)."""
        totals, weights = np.zeros((self.size, groups)), weights.astype(float, copy=False)
        totals[0] = np.bincount(group, weights, groups)
        for name, term in self._coded.items():
            index = np.multiply(term.code(block), groups, dtype=np.intp)
            index += group
            np.add.at(totals[self.columns[name]].ravel(), index, weights)
        for place, column in zip(self._dense, self._columns(block), strict=True):
            totals[place] = np.bincount(group, weights * column, groups)
        return totals

    def _columns(self, block: Block) -> Floats:
        columns = [self.terms[name].columns(block) for name in self._numeric]
        return np.vstack(columns) if columns else np.empty((0, len(block)))

    def _bundle(self, sizes: dict[str, int], has_intercept: bool) -> Bundle:
        levels = prod(sizes.values())
        codes = np.indices(tuple(sizes.values())).reshape(len(sizes), levels)
        columns = [self.columns[name].start + codes[i] for i, name in enumerate(sizes)]
        if has_intercept:
            columns.append(np.zeros(levels, int))
        own, member = np.unique(np.concatenate(columns), return_inverse=True)
        entries = (np.ones(len(member)), (member, np.tile(np.arange(levels), len(columns))))
        members = scipy.sparse.csr_array(entries)
        # A sparse product holds the GIL for longer than a small dense one takes.
        terms = [self.terms[name] for name in sizes]
        return Bundle(terms, own, members.toarray() if levels <= CROSSED_LEVELS else members)


def pack(sizes: Mapping[str, int], limit: int) -> list[dict[str, int]]:
    """Splits factors into a few groups of like size, each with at most `limit` joint levels.

    A factor with more levels than that is a group of its own.
    """
    for number in count(1):
        groups: list[dict[str, int]] = [{} for _ in range(number)]
        for name in sorted(sizes, key=lambda name: -sizes[name]):
            min(groups, key=lambda group: prod(group.values()))[name] = sizes[name]
        if all(len(group) == 1 or prod(group.values()) <= limit for group in groups):
            break
    return groups


class Design:
    """The products with the design matrix X, of shape (rows, size), for one block.

    Parameters b have the shape (size,), and weights w the shape (rows,). X is never built.
    """

    def __init__(
        self, bundles: list[Bundle], block: Block, size: int, dense: Integers, columns: Floats
    ) -> None:
        """`columns` are those of the numeric terms, and `dense` their parameters."""
        self._size, self._dense, self._columns = size, dense, columns
        self._bundled = [(bundle, bundle.encode(block)) for bundle in bundles] if size > 1 else []

    def times(self, parameters: Floats) -> Floats:
        """X b. For a lone intercept it is a single value, which broadcasts."""
        if self._size == 1:
            return parameters
        total = parameters[self._dense] @ self._columns
        for bundle, joint in self._bundled:
            total += (bundle.members.T @ parameters[bundle.own]).take(joint)
        return total

    def exp_times(self, parameters: Floats) -> Floats:
        """exp(X b), as a product of relativities, which is cheaper than an exp for each row."""
        if self._size == 1 or len(self._dense):
            return np.exp(self.times(parameters))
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
        totals[self._dense] = self._columns @ weights
        return totals

    def totals_by(self, group: Integers, groups: int, weights: Floats) -> Floats:
        """As `Predictor.totals_by`, and faster where the groups are few, as folds are."""
        totals = np.empty((self._size, groups))
        if self._size == 1:
            totals[0] = np.bincount(group, weights, groups)
        for bundle, joint in self._bundled:
            table = np.bincount(joint * groups + group, weights, bundle.levels * groups)
            totals[bundle.own] = bundle.members @ table.reshape(bundle.levels, groups)
        for place, column in zip(self._dense, self._columns, strict=True):
            totals[place] = np.bincount(group, weights * column, groups)
        return totals

    def expected_totals(
        self, parameters: Floats, exposure: Floats, fold: Integers, training: Floats
    ) -> Floats:
        """X' (exposure exp(X b)) for each column b, over the folds with a 1 in its `training`.

        For factors only. A row's look-up fetches the relativities of all the columns at once.
        """
        tables = [np.exp(bundle.members.T @ parameters[bundle.own]) for bundle, _ in self._bundled]
        if not training.all():
            tables.append(training)
        lookups = list(zip(tables, [*(joint for _, joint in self._bundled), fold], strict=False))
        totals = np.zeros_like(parameters)
        step = _SIDE_BY_SIDE_ENTRIES // parameters.shape[1]
        for start in range(0, len(exposure), step):
            rows = slice(start, start + step)
            rates = _product_of_rows([(table, index[rows]) for table, index in lookups])
            starts = np.arange(len(rates) + 1)
            for bundle, joint in self._bundled:
                shape = (bundle.levels, len(rates))
                by_level = (
                    scipy.sparse.csc_array((exposure[rows], joint[rows], starts), shape) @ rates
                )
                totals[bundle.own] += bundle.members @ by_level
        return totals

    def add_square(self, weights: Floats, into: Floats) -> Floats:
        """Adds X' diag(w) X to `into`. Also returns X' w, which costs nothing more."""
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
        if len(self._dense):
            across = self._with_columns(self._columns * weights)
            into[:, self._dense] += across
            totals[self._dense] = across[0]
            across[self._dense] = 0
            into[self._dense] += across.T
        return totals

    def add_cross(self, weights: Floats, other: Design, into: Floats) -> None:
        """Adds X' diag(w) Z, where Z is the other design."""
        if other._size == 1:
            into[:, 0] += self.totals(weights)
            return
        if self._size == 1:
            into[0] += other.totals(weights)
            return
        if len(other._dense):
            into[:, other._dense] += self._with_columns(other._columns * weights)
        if len(self._dense):
            across = other._with_columns(self._columns * weights)
            across[other._dense] = 0
            into[self._dense] += across.T
        for left, left_joint in self._bundled:
            for right, right_joint in other._bundled:
                table = _cross_tabulate(left, left_joint, right, right_joint, weights)
                into[np.ix_(left.own, right.own)] += _by_parameter(left, table, right)

    def _with_columns(self, columns: Floats) -> Floats:
        """X' Z for the given columns of Z."""
        products = np.empty((self._size, len(columns)))
        for bundle, joint in self._bundled:
            table = np.array([np.bincount(joint, column, bundle.levels) for column in columns])
            products[bundle.own] = bundle.members @ table.T
        products[self._dense] = self._columns @ columns.T
        return products


def _product_of_rows(lookups: list[tuple[Floats, Integers]]) -> Floats:
    """The product of `table[index]` over the look-ups, in pieces that stay in cache."""
    (first, first_index), *others = lookups
    product = np.empty((len(first_index), first.shape[1]))
    step = max(1, _CACHED_ENTRIES // first.shape[1])
    for start in range(0, len(product), step):
        rows = slice(start, start + step)
        part = first.take(first_index[rows], axis=0, out=product[rows], mode="clip")
        for table, index in others:
            part *= table.take(index[rows], axis=0)
    return product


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
