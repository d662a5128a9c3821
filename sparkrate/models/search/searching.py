"""The search for one candidate's structure, on the rows of one portfolio."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field, replace
from itertools import combinations
from typing import Any

import numpy as np

from sparkrate.compute.dataset import one_blas_thread
from sparkrate.models.formula import INTERCEPT, Formula, Layout
from sparkrate.models.search.geography import Geography
from sparkrate.models.search.joint_fit import JointFit
from sparkrate.models.search.pairs import Axis
from sparkrate.models.search.screening import Names, Screening
from sparkrate.models.search.sources import cuts_between, source_of
from sparkrate.models.search.structure import Merging, Structure, Table
from sparkrate.models.search.terms import (
    BandsTerm,
    GroupsTerm,
    LevelsTerm,
    ManyGroups,
    SearchTerm,
    ShapedTerm,
    groups_of,
)
from sparkrate.models.search.working_model import Response
from sparkrate.models.weighted_levels import WeightedLevels
from sparkrate.portfolio.factors import codes_found
from sparkrate.portfolio.fine_levels import roundness_costs
from sparkrate.portfolio.portfolio import Portfolio
from sparkrate.spec.candidates import Candidate
from sparkrate.spec.model import Spec
from sparkrate.stats.block import Floats
from sparkrate.stats.restriction import HELD
from sparkrate.stats.search.evidence import Prior
from sparkrate.stats.search.merging import BandRules
from sparkrate.stats.terms import Term

# A factor with more levels than this is not fitted jointly with the others, but after them.
MOST_JOINT_LEVELS = 150
# A further band or group must save this much deviance. The estimates are shrunk already, so more
# levels would add no noise, only rows. The share of the model's gain is for very large portfolios.
LEVEL_COST, LEVEL_SHARE = 0.5, 5e-5
# Of the terms that the spec gives, this spread says next to nothing.
_VAGUE = 10.0


@dataclass(frozen=True)
class Limits:
    """What the bands must respect. It comes from all policies, and not from their claims."""

    exposure: Mapping[str, Floats]  # by the key of a factor's codes, for each level
    # By factor, the places of the cuts that other models have made. A band that two models' cuts
    # would leave between them must have the least exposure too.
    taken: Mapping[str, set[int]] = field(default_factory=dict)


def search(
    spec: Spec,
    candidate: Candidate,
    portfolio: Portfolio,
    limits: Limits,
    stage: Callable[[str], AbstractContextManager[Any]] = nullcontext,
) -> Structure:
    """`stage` is told which part of the search starts."""
    with one_blas_thread():
        work = _Search(spec, candidate, portfolio, limits)
        with stage("bands and groups"):
            work.fit_main_effects()
        if candidate.interactions or work.listed_pairs:
            with stage("interactions"):
                work.add_pairs()
        return work.settled()


class _Search:
    def __init__(
        self, spec: Spec, candidate: Candidate, portfolio: Portfolio, limits: Limits
    ) -> None:
        self._spec, self._candidate, self._portfolio = spec, candidate, portfolio
        self._limits, self._found = limits, Structure()
        self._searched = [term for term in candidate.terms if spec.is_automatic(term)]
        self.listed_pairs: list[Names] = [
            (names[0], names[1])
            for names in map(spec.factors_of, self._searched)
            if len(names) == 2
        ]
        self._searched = [term for term in self._searched if term in spec.factors]
        self._maps: dict[str, tuple[Geography, Floats]] = {}
        self._screening: Screening | None = None
        self._fit = self._with_given_terms()
        random = [name for name in candidate.random if name in portfolio.factors]
        for name in (*self._searched, *random):
            if name in portfolio.locations:
                self._add_location(name)
            else:
                self._add_factor(name)

    def fit_main_effects(self) -> None:
        fit = self._fit
        fit.converge(self._choosing(), times=3)
        for _ in range(2 if fit.many_groups else 0):
            fit.update_many_groups()
            if not any(own.values.any() for own in fit.many_groups):
                break
            fit.converge(self._choosing())

    def add_pairs(self) -> None:
        spec, candidate = self._spec, self._candidate
        names = [term for term in candidate.terms if spec.may_interact(candidate, term)]
        listed = [name for pair in self.listed_pairs for name in pair]
        axes = {name: self._axis(name) for name in dict.fromkeys([*names, *listed])}
        axes = {name: axis for name, axis in axes.items() if axis.can_interact}
        typed = [set(spec.factors_of(term)) for term in candidate.terms]
        others = [
            pair
            for pair in combinations([name for name in names if name in axes], 2)
            if candidate.interactions and set(pair) not in typed
        ]
        if not (pairs := [pair for pair in self.listed_pairs if axes.keys() >= set(pair)]) + others:
            return
        has_claims = self._portfolio.by_fold.claims[0] > 0
        self._screening = Screening(self._fit, axes, len(has_claims) * (has_claims.sum() > 1))
        self._found = self._screening.run(pairs, others, candidate.most_interactions)

    def settled(self) -> Structure:
        fit, found = self._fit, self._found
        if found.pairs:
            fit.converge(self._choosing())
            fit.update_many_groups()
        cost = max(LEVEL_COST, LEVEL_SHARE * fit.gain)
        tables: dict[str, Table | None] = {}
        for name in [name for name in self._searched if name in fit.terms]:
            term = fit.terms[name]
            found.gains[name] = 2 * term.prior.evidence
            if isinstance(term, LevelsTerm) and term.is_kept:
                tables[name] = term.merge(fit.joint.left_for(name), fit.residuals_of(name), cost)
                fit.joint.set_prior(name, term.prior.basis)
        for own in [own for own in fit.many_groups if own.name in self._searched]:
            tables[own.name], found.gains[own.name] = own.merge(cost), 2 * own.evidence
        estimate = fit.joint.estimate()
        for name, (geography, exposure) in self._maps.items():
            if fit.terms[name].is_kept:
                zones = self._spec.factors[name].zones
                found.maps[name] = geography.as_map(
                    estimate[fit.joint.places[name]], exposure, zones
                )
        if self._screening:
            self._screening.settle(found)
        for name in self._searched:
            if table := tables.get(name) or self._only_fixed_levels(name):
                found.tables[name] = self._rescaled(table)
        found.pairs = {names: self._rescaled(table) for names, table in found.pairs.items()}
        return found

    def _choosing(self) -> list[str]:
        return [name for name, term in self._fit.terms.items() if type(term) is not SearchTerm]

    def _with_given_terms(self) -> JointFit:
        portfolio, candidate = self._portfolio, self._candidate
        given = [term for term in candidate.terms if not self._spec.is_automatic(term)]
        fixed = {name: own for name, own in candidate.fixed.items() if name in given}
        plain = candidate.changed(terms=given, fixed=fixed, shrink={})
        layout = Layout(portfolio, Formula.of(plain, "mean", {}))
        restriction = layout.restriction(None)
        held = np.zeros(layout.predictor.size) + restriction.held
        start = float(np.log(portfolio.overall / (portfolio.mean_claim or 1.0)))
        intercept = SearchTerm(
            name=INTERCEPT, prior=Prior(np.full((1, 1), _VAGUE)), offset=start, values=start
        )
        blocks = portfolio.blocks if portfolio.mean_claim else portfolio.cells
        response = Response.of(portfolio, candidate)
        fit = JointFit(blocks, portfolio.sums["rows"], response, {INTERCEPT: intercept})
        for name, term in layout.predictor.terms.items():
            own = layout.predictor.columns[name]
            free = restriction.free[own]
            basis = _VAGUE * (free[:, None] == np.unique(free[free != HELD]))
            fit.add(SearchTerm(name=name, prior=Prior(basis), offset=held[own]), term)
        return fit

    def _add_location(self, name: str) -> None:
        portfolio = self._portfolio
        geography = Geography.of(portfolio.locations[name], portfolio.sums["claim_count"])
        exposure = portfolio.blocks.sum(geography.exposure_of)
        if np.count_nonzero(exposure) < 2:
            self._found.gains[name] = 0.0
            return
        self._maps[name], shape = (geography, exposure), geography.shape(exposure)
        self._fit.add(
            ShapedTerm(name=name, prior=Prior.none(len(shape)), shape=shape), geography.grid
        )

    def _add_factor(self, name: str) -> None:
        key, levels = self._levels(name)
        prior = Prior.none(len(levels))
        term: LevelsTerm
        if levels.members is None and name in self._searched:
            direction = self._candidate.monotone.get(name)
            is_rising = None if direction is None else direction == "increasing"
            term = BandsTerm(
                name=name,
                prior=prior,
                key=key,
                levels=levels,
                rules=self._rules(name, shared=True),
                is_rising=is_rising,
            )
        elif len(levels) <= MOST_JOINT_LEVELS:
            term = GroupsTerm(
                name=name, prior=prior, key=key, levels=levels, kept_apart=self._fixed_levels(name)
            )
        else:
            many = ManyGroups(name, key, levels, self._fixed_levels(name), np.zeros(len(levels)))
            self._fit.many_groups.append(many)
            return
        self._fit.add(term, Term({key: len(levels)}))

    def _levels(self, name: str) -> tuple[str, WeightedLevels]:
        key, factor = source_of(self._portfolio, name)
        return key, WeightedLevels.of(factor, self._portfolio.experience[key].without(None)[0])

    def _rules(self, name: str, *, shared: bool = False) -> BandRules:
        key, factor = source_of(self._portfolio, name)
        costs, exposure = roundness_costs(cuts_between(factor)), self._limits.exposure[key]
        least = self._spec.factors[name].least_exposure * exposure.sum()
        exposure = exposure[: len(costs) + 1]
        below = np.cumsum(exposure)[:-1]
        for place in self._limits.taken.get(name, ()) if shared else ():
            is_near = np.abs(below - below[place]) < least * (1 - 1e-9)
            costs[is_near & (np.arange(len(costs)) != place)] = np.inf
        return BandRules(exposure, least, costs)

    def _axis(self, name: str) -> Axis:
        key, levels = self._levels(name)
        if levels.members is not None:
            return Axis.of_levels(name, key, levels, takes_unseen=name in self._portfolio.fine)
        term = self._fit.terms.get(name)
        effect = np.zeros(len(levels)) + (term.values if isinstance(term, BandsTerm) else 0.0)
        return Axis.of_bands(name, key, levels, effect, self._rules(name))

    def _fixed_levels(self, name: str) -> list[int]:
        """Those that some model or the premium fixes. They are never merged with others."""
        spec, factor = self._spec, source_of(self._portfolio, name)[1]
        given: list[Mapping[str, Any]] = [
            spec.premium.fixed,
            *(model.fixed for _, model in spec.declared),
        ]
        levels = [level for own in given for level in _as_levels(own.get(name))]
        return sorted(set(codes_found(factor, levels).values()))

    def _only_fixed_levels(self, name: str) -> Table | None:
        """A factor with fixed relativities stays, even if the claims say nothing for it."""
        is_fixed = name in self._candidate.fixed or name in self._spec.premium.fixed
        if not (is_fixed and (apart := self._fixed_levels(name))):
            return None
        flat = np.zeros(len(self._portfolio.fine[name]))
        return Table((Merging(name, groups_of(flat, 0.0, flat + 1, 1.0, apart)),), 1e-3)

    def _rescaled(self, table: Table) -> Table:
        return replace(table, spread=float(f"{table.spread * self._fit.spread_factor:.2g}"))


def _as_levels(fixed: Mapping[str, float] | float | None) -> list[str]:
    return list(fixed) if isinstance(fixed, Mapping) else []
