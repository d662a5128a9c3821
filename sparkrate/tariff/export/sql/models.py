"""The models' means in SQL: a base times the relativities of levels and of curves."""

from __future__ import annotations

import operator
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import reduce
from itertools import product
from math import prod
from typing import Any, NamedTuple

import numpy as np

from sparkrate.portfolio.levels import Factor
from sparkrate.sql.expressions import (
    Expression,
    all_of,
    any_of,
    call,
    case,
    choice,
    clip,
    double,
    floor,
    infix,
    is_null,
    minimum,
    sql,
)
from sparkrate.sql.look_ups import MOST_LISTED, Join, Table
from sparkrate.sql.statement import plain_name
from sparkrate.stats.block import Floats, number_key
from sparkrate.stats.linear_model import LinearModel
from sparkrate.stats.links import Link
from sparkrate.stats.surface import Surface
from sparkrate.stats.terms import SPLINE_ORDER, Curve, Term, cubic_weights
from sparkrate.tariff.claim_sizes import JUST_ABOVE, ClaimSizes
from sparkrate.tariff.coding import CodedRows

CURVES, RATES, MEANS, PREMIUM = "curves", "rates", "means", "premium"


class Basis(NamedTuple):
    """One axis of a table of coefficients: which of them a row takes, and with what weights."""

    stem: str
    key: Any  # a level or a piece of a spline, which chooses among the `entries`; or None
    entries: Sequence[Any]
    weights: Sequence[Any]
    places: Sequence[Sequence[int]]  # along the axis: for each entry, one for each weight


def spline_basis(stem: str, x: Expression, splines: int) -> Basis:
    """Cubic B-splines on the knots 0, 1, 2 and so on. They are flat beyond the ends."""
    pieces = splines - SPLINE_ORDER + 1
    x = clip(x, 0.0, float(pieces)).named(f"{stem}_in_knots", CURVES)
    piece = sql("CAST({0} AS INTEGER)", minimum(floor(x), pieces - 1))
    t = (x - piece.named(f"{stem}_piece", CURVES)).named(f"{stem}_in_piece", CURVES)
    weights = [own.named(f"{stem}_b{n}", CURVES) for n, own in enumerate(cubic_weights(t))]
    places = [range(first, first + SPLINE_ORDER) for first in range(pieces)]
    return Basis(f"{stem}_piece", piece, range(pieces), weights, places)


class Coefficients:
    """Puts coefficients into the statement. Those with the same keys share a table."""

    def __init__(self) -> None:
        self._joins: dict[tuple[Any, ...], Join] = {}

    def weighted_sum(self, name: str, table: Floats, bases: Sequence[Basis]) -> Any:
        """What each row takes from a table of coefficients that has an axis for each basis."""
        terms = []
        for picks in product(*(range(len(basis.weights)) for basis in bases)):
            chosen = list(zip(bases, picks, strict=True))
            places = np.ix_(*([own[pick] for own in basis.places] for basis, pick in chosen))
            ending = "".join(str(pick) for basis, pick in chosen if len(basis.weights) > 1)
            title = f"{name}_c{ending}" if ending else name
            coefficient = self._looked_up(title, table[places].ravel().tolist(), bases)
            terms.append(prod((basis.weights[pick] for basis, pick in chosen), start=coefficient))
        return reduce(operator.add, terms)

    def _looked_up(self, title: str, values: list[float], bases: Sequence[Basis]) -> Any:
        keyed = [basis for basis in bases if basis.key is not None]
        if not keyed:
            return values[0]
        stem = "_".join(basis.stem.removesuffix("_level") for basis in keyed)
        if len(bases) == 1 == len(bases[0].weights) and len(values) <= MOST_LISTED:
            found = as_float(choice(keyed[0].key, dict(zip(keyed[0].entries, values, strict=True))))
        else:
            if (keys := tuple(basis.key for basis in keyed)) not in self._joins:
                entries = zip(*product(*(basis.entries for basis in keyed)), strict=True)
                columns = {
                    f"key_{n}": pair for n, pair in enumerate(zip(keys, entries, strict=True), 1)
                }
                self._joins[keys] = Join.on(f"{stem}_rates", columns)
            found = self._joins[keys].adding(f"for_{title}"[:54], values)
        return found.named(f"{stem}_{title}", RATES)


def on_surface(stem: str, surface: Surface, coordinates: Sequence[Expression]) -> Any:
    """As `Surface.relativities`."""
    bases, inside = [], []
    for axis, (name, value) in enumerate(zip(("north", "east"), coordinates, strict=True)):
        (low, high), (least, most) = surface.span[axis], surface.reach[axis]
        x = (value - low) / (high - low) * surface.pieces[axis]
        bases.append(spline_basis(f"{stem}_{name}", x, surface.coefficients.shape[axis]))
        inside += [value >= least, value <= most]
    inside.append(any_of(infix("<>", value, 0) for value in coordinates))
    logs = Coefficients().weighted_sum("surface", surface.coefficients, bases)
    return case((all_of(inside), np.exp(logs)))


def as_float(number: Expression) -> Expression:
    """PostgreSQL holds a literal as a decimal."""
    return sql("{0}", number, postgres="CAST({0} AS DOUBLE)")


@dataclass(frozen=True)
class SqlCodedRows(CodedRows):
    """Its block holds expressions. A level is its label, and a cover is true or false."""

    factors: Mapping[str, Factor]
    names: Mapping[LinearModel, str]
    coefficients: Coefficients = field(default_factory=Coefficients)
    _curves: dict[Curve, Basis] = field(default_factory=dict)

    def mean(self, model: LinearModel) -> Any:
        name = self.names[model]
        parts = {part: self._part(model, part) for part in model.family.parts}
        mean = model.family.mean(list(parts.values()))
        mean = mean if isinstance(mean, Expression) and not mean.name else double(mean)
        if model.cover is not None:
            mean = case((self.block.codes[model.cover], mean), otherwise=0.0)
        mean.named(name, MEANS, f"By the family {model.family.name}.")
        for part, value in parts.items():
            if isinstance(value, Expression):
                value.named(f"{name}_{part}_part", MEANS)
        return mean

    def _part(self, model: LinearModel, part: str) -> Any:
        link = model.family.link if part == "mean" else Link()
        name = self.names[model] + ("" if part == "mean" else f"_{part}")
        relativities, effects = list[Any](), list[Any]()
        for term_name, (term, coefficients) in model.terms[part].items():
            is_relativity = link.is_log and not term.curves
            table = (np.exp(coefficients) if is_relativity else coefficients).reshape(term.shape)
            value = self.coefficients.weighted_sum(name, table, self._bases(term))
            if term_name in model.random:
                value = case((self.unseen[term_name], float(is_relativity)), otherwise=value)
            (relativities if is_relativity else effects).append(value)
        intercept = model.intercepts[part]
        if not link.is_log:
            return link.mean(sum(effects, intercept))
        curved = [np.exp(sum(effects[1:], effects[0]))] if effects else []
        return prod([*relativities, *curved], start=np.exp(intercept))

    def _bases(self, term: Term) -> list[Basis]:
        bases = []
        for name in term.levels:
            levels, key = self.factors[name].levels, self.block.codes[name]
            places = [[code] for code in range(len(levels))]
            bases.append(Basis(f"{plain_name(name)}_level", key, levels, [1], places))
        for curve in term.curves:
            if curve not in self._curves:
                self._curves[curve] = _basis_of(curve, self.block.values[number_key(curve.factor)])
            bases.append(self._curves[curve])
        return bases


def _basis_of(curve: Curve, number: Any) -> Basis:
    """As `Curve.columns`."""
    stem = plain_name(curve.factor)
    value = call("COALESCE", number, curve.missing_as) if curve.has_missing else number
    x = ((np.log(value) if curve.log else value) - curve.origin) / curve.unit
    if curve.splines:
        basis = spline_basis(stem, x, curve.splines)
    else:
        basis = Basis(stem, None, [None], [x.named(f"{stem}_scaled", CURVES)], [[0]])
    if not curve.has_missing:
        return basis
    is_missing = case((is_null(number), 1), otherwise=0).named(f"{stem}_is_missing", CURVES)
    places = [[*own, curve.size - 1] for own in basis.places]
    return basis._replace(weights=[*basis.weights, is_missing], places=places)


@dataclass(frozen=True, eq=False)
class SqlClaimSizes(ClaimSizes):
    """It looks a deductible's step up in a table of the statement."""

    table: Table = field(default_factory=lambda: Table("claim_sizes"))
    _found: dict[tuple[Any, Any], Any] = field(default_factory=dict)

    def left(self, deductible: Any, size: Any) -> Any:
        if (deductible, size) not in self._found:
            self._found[deductible, size] = self._left(deductible, size)
        return self._found[deductible, size]

    def _left(self, deductible: Any, size: Any) -> Any:
        after, before = (self._above(own / size) for own in (deductible, self.modelled(deductible)))
        return [
            case((whole > 0, part / whole), otherwise=1.0).named(f"{name}_left", PREMIUM)
            for name, part, whole in zip(("cost", "claims"), after, before, strict=True)
        ]

    def _above(self, ratio: Any) -> Any:
        inner = self.starts[1:].tolist()
        self.table.columns = {"size_from": [-1e300, *inner], "size_below": [*inner, 1e300]}
        self.table.columns |= {"share": self.claims.tolist(), "share_by_mean": self.costs.tolist()}
        ratio = ratio.named("deductible_ratio", PREMIUM)
        condition = "{0} * {1} >= {table}.size_from AND {0} * {1} < {table}.size_below"
        join = Join(self.table, condition, [ratio, JUST_ABOVE])
        claims = join.column("share").named("claims_above", PREMIUM)
        excess = np.maximum(join.column("share_by_mean") - ratio * claims, 0.0)
        return excess.named("cost_above", PREMIUM), claims
