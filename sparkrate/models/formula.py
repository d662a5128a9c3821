"""Lays out one part's terms on a portfolio: its parameters, which are free, and their penalties."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from math import log, prod
from typing import Any

import numpy as np

from sparkrate.errors import InputError
from sparkrate.models.pooling import pools
from sparkrate.models.weighted_levels import WeightedLevels
from sparkrate.portfolio.factors import codes_found, find_code
from sparkrate.portfolio.levels import MISSING, Factor
from sparkrate.portfolio.portfolio import Portfolio
from sparkrate.spec.candidates import Candidate
from sparkrate.stats.block import Floats, Integers
from sparkrate.stats.design import Predictor
from sparkrate.stats.folds import Fold
from sparkrate.stats.restriction import HELD, Restriction
from sparkrate.stats.shrinkage import of_table
from sparkrate.stats.smoothing import Penalty
from sparkrate.stats.terms import SPLINE_ORDER, Curve, Term

INTERCEPT = "(Intercept)"
FIRST_STRENGTH = 10.0


@dataclass(frozen=True)
class Formula:
    """The terms of one part of a candidate. Candidates with equal formulas share a Poisson GLM."""

    terms: tuple[str, ...]
    # Term, level and coefficient. A numeric factor has no level.
    fixed: tuple[tuple[str, str | None, float], ...] = ()
    # Random effects that are fitted as coefficients, with their kinds.
    random: tuple[tuple[str, str], ...] = ()
    # The terms under `shrink`, with their spreads; and for some, the levels that a search has tied.
    shrunk: tuple[tuple[str, float], ...] = ()
    ties: tuple[tuple[str, tuple[int, ...]], ...] = ()

    @staticmethod
    def of(candidate: Candidate, part: str, random: Mapping[str, str]) -> Formula:
        terms = candidate.terms_by_part[part]
        shrunk, ties = tuple(candidate.shrink.items()), tuple(candidate.ties.items())
        if part not in candidate.distribution.exposed_parts:
            return Formula(tuple(terms), shrunk=shrunk, ties=ties)
        fixed: list[tuple[str, str | None, float]] = [
            (name, None, 1.0) for name in candidate.offset
        ]
        for name, given in candidate.fixed.items():
            by_level: Mapping[Any, float] = given if isinstance(given, dict) else {None: given}
            fixed += [(name, level, log(relativity)) for level, relativity in by_level.items()]
        names = dict.fromkeys([*terms, *(name for name, _, _ in fixed)])
        return Formula(tuple(names), tuple(fixed), tuple(random.items()), shrunk, ties)


class Layout:
    """A formula applied to a portfolio: its predictor, its penalties and its restrictions."""

    def __init__(self, portfolio: Portfolio, formula: Formula) -> None:
        self.portfolio, self.formula = portfolio, formula
        self.random, self.shrunk = dict(formula.random), dict(formula.shrunk)
        self.predictor = Predictor({n: self._term(n) for n in (*formula.terms, *self.random)})
        self._present = {frozenset(term.factors) for term in self.predictor.terms.values()}
        self._present.add(frozenset())
        self.penalties = list(self._penalties())

    def strengths(self, estimated: float = FIRST_STRENGTH) -> list[float]:
        """One for each penalty. That of `shrink` has its spread in its differences."""
        return [estimated if penalty.is_estimated else 1.0 for penalty in self.penalties]

    def restriction(self, fold: Fold | None) -> Restriction:
        own = (self._restriction(name, term, fold) for name, term in self.predictor.terms.items())
        return Restriction.join([Restriction(np.zeros(1, int)), *own])

    def labels(self) -> list[tuple[str, str | None, float]]:
        """Term, level and exposure for each parameter."""
        portfolio, whole = self.portfolio, self.portfolio.sums["exposure"]
        labels: list[tuple[str, str | None, float]] = [(INTERCEPT, None, whole)]
        for name, term in self.predictor.terms.items():
            axes: list[Any] = [portfolio.factors[factor].levels for factor in term.levels]
            for curve in term.curves:
                own: list[Any] = [f"basis {n + 1}" for n in range(curve.splines)] or [None]
                axes.append([*own, MISSING] if curve.has_missing else own)
            exposure = self._experience(term, None)[0].repeat(prod(c.size for c in term.curves))
            for levels, years in zip(product(*axes), exposure.tolist(), strict=True):
                labels.append((name, ":".join(x for x in levels if x is not None) or None, years))
        return labels

    def _term(self, name: str) -> Term:
        factors = self.portfolio.factors
        own = [
            factors[factor_name]
            for factor_name in ([name] if name in factors else map(str.strip, name.split(":")))
        ]
        numeric = [factor for factor in own if factor.values is not None]
        return Term(
            {factor.name: len(factor) for factor in own if factor.values is None},
            tuple(self._curve(factor, centred=len(own) == 1) for factor in numeric),
            {factor.name: factor.values for factor in numeric},  # type: ignore[misc]
        )

    def _curve(self, factor: Factor, *, centred: bool) -> Curve:
        """A numeric factor alone is centred, so that values near 1e9 differ from the intercept.

        One in an interaction is not, since that would change the product.
        """
        assert factor.span is not None
        scaled: Any = np.log if factor.log else np.asarray
        assert factor.values is not None
        missing_as = factor.values[factor.base] if MISSING in factor.levels else None
        if factor.splines:
            low, high = scaled(factor.span)
            margin = 0.001 * (high - low) or 0.5  # as mgcv places them
            unit = (high - low + 2 * margin) / (factor.splines - SPLINE_ORDER + 1)
            return Curve(
                factor.name,
                factor.log,
                float(low - margin),
                float(unit),
                factor.splines,
                missing_as,
            )
        known = slice(len(factor) - (missing_as is not None))
        values = scaled(np.array(factor.values, float)[known])
        weights = self.portfolio.experience[factor.name].without(None)[0][known] + 1e-300
        origin = float(values[factor.base]) if centred else 0.0
        centre = origin + np.average(values - origin, weights=weights) if centred else 0.0
        spread = float(np.sqrt(np.average((values - centre) ** 2, weights=weights)))
        return Curve(
            factor.name, factor.log, origin, spread if spread > 1e-100 else 1.0, 0, missing_as
        )

    def _experience(self, term: Term, fold: Fold | None) -> tuple[Floats, Floats]:
        own = self.portfolio.experience_of(term.levels) if term.levels else self.portfolio.by_fold
        return own.without(fold)

    def _restriction(self, name: str, term: Term, fold: Fold | None) -> Restriction:
        everything = Restriction(np.arange(term.size))
        fixed = [(level, value) for own, level, value in self.formula.fixed if own == name]
        if name in self.random:
            return everything
        if len(term.factors) == 1 and not term.curves:
            return self._pooled(self.portfolio.factors[name], fixed, fold)
        if name in self.shrunk and not term.curves:  # the penalty settles every cell
            return everything.tying(self._fixed_ties(term), np.zeros(term.size))
        restriction = everything.holding(np.flatnonzero(self._held(term, fold)))
        if fixed:
            return restriction.holding(slice(1), fixed[0][1] * term.curves[0].unit)
        ties, fixed_ties = self._ties(term, fold), self._fixed_ties(term)
        ties = ties[~np.isin(ties[:, 0], fixed_ties[:, 0])]
        return restriction.tying(np.vstack([ties, fixed_ties]), np.zeros(term.size))

    def _fixed_ties(self, term: Term) -> Integers:
        """Pairs of parameters to make equal, so that no interaction moves a fixed relativity.

        A level that is fixed takes the base level's coefficients in every interaction.
        """
        places, pairs = np.arange(term.size).reshape(term.shape), [np.empty((0, 2), int)]
        for name, level, _ in self.formula.fixed:
            if name in term.levels and level is not None:
                factor, axis = self.portfolio.factors[name], term.factors.index(name)
                if (code := find_code(factor, level)) not in (None, factor.base):
                    both = (places.take(own, axis).ravel() for own in (code, factor.base))
                    pairs.append(np.column_stack(list(both)))
        return np.vstack(pairs)

    def _ties(self, term: Term, fold: Fold | None) -> Integers:
        """Pairs of parameters to make equal, for the combinations of levels that have no claims.

        Such a combination takes the coefficient of the one that its levels are pooled with, or else
        gets no interaction. If a numeric factor has no slope outside this term, it takes the slope
        of the combination with the most claims.
        """
        factors = [self.portfolio.factors[name] for name in term.levels]
        claims, shape = self._experience(term, fold)[1], tuple(term.levels.values())
        if not len(bare := np.flatnonzero(claims == 0)):
            return np.empty((0, 2), int)
        pool = [
            pools(factor, *self.portfolio.experience[factor.name].without(fold))
            for factor in factors
        ]
        codes = np.unravel_index(bare, shape)
        target = np.ravel_multi_index(
            [own[code] for own, code in zip(pool, codes, strict=True)], shape
        )
        curves = {curve.factor for curve in term.curves}
        has_lower = any(curves <= other < set(term.factors) for other in self._present)
        target[target == bare] = -1 if has_lower else np.argmax(claims)
        places = np.arange(term.size).reshape(len(claims), -1)
        targets = np.where(target[:, None] < 0, -1, places[target])
        return np.column_stack([places[bare].ravel(), targets.ravel()])

    def _pooled(
        self, factor: Factor, fixed: list[tuple[Any, float]], fold: Fold | None
    ) -> Restriction:
        if factor.name in self.shrunk:  # a level without claims follows its penalty
            tied = self._ties_of(factor)
            _, first, group = np.unique(tied, return_index=True, return_inverse=True)
            pool: Integers = first[group]
        else:
            pool = pools(factor, *self.portfolio.experience[factor.name].without(fold))
        codes = codes_found(factor, dict(fixed))
        given = {codes[level]: value for level, value in fixed if level in codes}
        if given.get(factor.base) and len(given) < len(factor):
            raise InputError(
                f'factors.{factor.name}.base is "{factor.levels[factor.base]}", so its relativity '
                "is 1 and cannot be fixed at another. Choose another base."
            )
        held = {int(pool[factor.base]): 0.0} | given
        pool[list(given)] = list(given)
        restriction = Restriction(np.unique(pool, return_inverse=True)[1])
        for code, value in held.items():
            restriction = restriction.holding(np.flatnonzero(pool == code), value)
        return restriction

    def _held(self, term: Term, fold: Fold | None) -> Any:
        """Marks the parameters to hold at 0.

        They are those that lower-order terms cover already, as in R, and the indicator of missing
        values if those rows have no claims.
        """
        factors, held = self.portfolio.factors, np.zeros(term.shape, bool)
        for axis, name in enumerate(term.factors):
            along = np.moveaxis(held, axis, 0)
            repeats = frozenset(term.factors) - {name} in self._present
            if name in term.levels:
                along[factors[name].base] |= repeats
                continue
            curve = term.curves[axis - len(term.levels)]
            if curve.splines and repeats:  # B-splines add up to 1
                base = np.array(factors[name].values, float)[[factors[name].base]]
                along[curve.columns(base).argmax()] = True
            if curve.has_missing and not self.portfolio.experience[name].without(fold)[1][-1]:
                along[-1] = True
        if not term.curves:
            held[tuple(factors[name].base for name in term.levels)] = True
        return held

    def _contrasts(self, term: Term) -> Floats:
        """Those that `shrink` pulls towards 0. A surface has only its rows without a place."""
        if term.curves:
            return np.eye(term.size)[1:]
        factors, experience = self.portfolio.factors, self.portfolio.experience
        axes = [WeightedLevels.of(factors[n], experience[n].without(None)[0]) for n in term.levels]
        if len(axes) > 1:
            return of_table([(levels.contrasts, levels.weights) for levels in axes])
        factor = factors[term.factors[0]]
        fixed = [level for name, level, _ in self.formula.fixed if name == factor.name and level]
        codes = set(codes_found(factor, fixed).values()) - {factor.base}
        return axes[0].tied_contrasts(self._ties_of(factor), codes)

    def _ties_of(self, factor: Factor) -> Sequence[int]:
        return dict(self.formula.ties).get(factor.name, range(len(factor)))

    def _penalties(self) -> Iterator[Penalty]:
        for name, term in self.predictor.terms.items():
            places = np.r_[self.predictor.columns[name]]
            if name in self.random:
                yield Penalty(name, places, kind=self.random[name])
            if name in self.shrunk and len(contrasts := self._contrasts(term)):
                yield Penalty(name, places, contrasts / self.shrunk[name], "shrinkage")
            for axis, curve in enumerate(term.curves, len(term.levels)):
                if curve.splines:
                    free = self._restriction(name, term, None).free != HELD
                    free &= (self._experience(term, None)[1] > 0).repeat(
                        prod(c.size for c in term.curves)
                    )
                    lines, free = (
                        np.moveaxis(array.reshape(term.shape), axis, -1).reshape(-1, curve.size)
                        for array in (places, free)
                    )
                    if len(lines := lines[free.any(axis=1)]):
                        differences = np.kron(np.eye(len(lines)), curve.roughness()).astype(float)
                        yield Penalty(name, lines.ravel(), differences)
