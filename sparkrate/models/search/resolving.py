"""Turns what searches have found into ordinary factors, and candidates with ordinary terms.

Models share one factor for a column: its levels are those that any of them tells apart, and each
model ties the levels that it does not. An interaction has coarser factors of its own.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from itertools import count
from typing import Any

import numpy as np

from sparkrate.models.search.sources import cuts_between, source_of
from sparkrate.models.search.structure import Map, Merging, Structure
from sparkrate.portfolio.factors import with_base
from sparkrate.portfolio.levels import MISSING, Factor, band_labels
from sparkrate.portfolio.portfolio import Portfolio
from sparkrate.spec.candidates import Candidate
from sparkrate.spec.model import Spec
from sparkrate.stats.block import Floats, Integers
from sparkrate.stats.recoding import Recoding, SurfaceCoding

# If sharing a factor would give it more groups than this, a model gets one of its own.
MOST_SHARED_GROUPS = 60
OTHER_VALUES = "(other values)"
_LONGEST_LABEL = 40
_SPREAD_OF_NO_PLACE = 0.1


@dataclass
class Resolution:
    """The new factors, the way to their codes, and the candidates that use them."""

    factors: dict[str, Factor] = field(default_factory=dict)
    recoding: Recoding = field(default_factory=Recoding)
    candidates: dict[str, Candidate] = field(default_factory=dict)
    # By new factor, the factor of the spec that it is made of.
    origins: dict[str, str] = field(default_factory=dict)


def resolve(
    spec: Spec,
    portfolio: Portfolio,
    found: Mapping[str, tuple[Candidate, Structure]],
    *,
    shares_factors: bool = True,
) -> Resolution:
    """`found` is by the models' names. The portfolio's exposure decides the bases."""
    resolver = _Resolver(spec, portfolio)
    for name in portfolio.fine if shares_factors else ():
        resolver.share(
            [own.tables[name].axes[0] for _, own in found.values() if name in own.tables]
        )
    for _, structure in found.values():  # so that the main effects get the plain names
        for table in structure.tables.values():
            resolver.main_factor(table.axes[0])
    for name, (candidate, structure) in found.items():
        resolver.result.candidates[name] = resolver.candidate(candidate, structure)
    return resolver.result


class _Resolver:
    def __init__(self, spec: Spec, portfolio: Portfolio) -> None:
        self._spec, self._portfolio, self.result = spec, portfolio, Resolution()
        self._shared: dict[str, Merging] = {}
        self._names: dict[Any, str] = {}

    def share(self, mergings: list[Merging]) -> None:
        for merging in mergings:
            earlier = self._shared.get(merging.factor, merging)
            both = np.unique(earlier.groups * merging.size + merging.groups, return_inverse=True)[1]
            given = self._spec.factors[merging.factor]
            must_share = given.control is not None or merging.factor in self._spec.premium.fixed
            if given.bands or must_share or both.max() < MOST_SHARED_GROUPS:
                self._shared[merging.factor] = Merging(merging.factor, both)
        if mergings and mergings[0].factor in self._shared:
            self._factor(self._shared[mergings[0].factor], is_main=True)

    def main_factor(self, merging: Merging) -> tuple[str, Integers]:
        """The factor for a main effect, and the model's own level for each of the factor's."""
        shared = self._shared.get(merging.factor, merging)
        ties = np.zeros(shared.size, int)
        ties[shared.groups] = merging.groups
        if not np.array_equal(ties[shared.groups], merging.groups):
            shared, ties = merging, np.arange(merging.size)
        return self._factor(shared, is_main=True), ties

    def candidate(self, candidate: Candidate, structure: Structure) -> Candidate:
        names, shrink, ties, pairs = {}, dict(candidate.shrink), {}, []
        offset, fixed = list(candidate.offset), {}
        for origin, table in structure.tables.items():
            name, own = self.main_factor(table.axes[0])
            names[origin], shrink[name], ties[name] = name, table.spread, tuple(own.tolist())
        for origin, surface in structure.maps.items():
            factor = self._surface_factor(origin, surface)
            if surface.is_zoned:
                means = np.append(surface.means, 1.0)[: len(factor)]
                relativities = (means / means[factor.base]).tolist()
                names[origin] = factor.name
                fixed[factor.name] = dict(zip(factor.levels, relativities, strict=True))
            else:
                offset.append(factor.name)
                shrink[factor.name] = _SPREAD_OF_NO_PLACE
        for table in structure.pairs.values():
            pairs.append(":".join(self._factor(merging) for merging in table.axes))
            shrink[pairs[-1]] = table.spread

        def kept(terms: Any) -> dict[str, str]:
            is_kept = (term in names or not self._spec.is_automatic(term) for term in terms)
            return {t: names.get(t, t) for t, stays in zip(terms, is_kept, strict=True) if stays}

        keys = {
            key: list(kept(getattr(candidate, key)).values())
            for key in ("zero_terms", "shape_terms")
            if key in candidate.model_fields_set
        }
        return candidate.changed(
            **keys,
            terms=[*kept(candidate.terms).values(), *pairs],
            offset=offset,
            fixed={new: candidate.fixed[old] for old, new in kept(candidate.fixed).items()} | fixed,
            monotone={
                new: candidate.monotone[old] for old, new in kept(candidate.monotone).items()
            },
            shrink=shrink,
            interactions=None,
        ).with_ties(ties)

    def _factor(self, merging: Merging, *, is_main: bool = False) -> str:
        """The name of the factor with these levels, which is made if there is none yet."""
        origin = merging.factor
        key, source = source_of(self._portfolio, origin)
        is_typed = origin not in self._portfolio.fine and source.values is None
        may_be_plain = is_main or origin == _within_pair(origin)
        if is_typed and may_be_plain and merging.size == len(source):
            return origin
        if may_be_plain and not is_main and self._repeats_main_factor(merging):
            return origin
        if (identity := (origin, may_be_plain, *merging.groups.tolist())) not in self._names:
            name = self._names[identity] = self._new_name(origin, may_be_plain=is_main)
            exposure = self._portfolio.experience[key].without(None)[0]
            factor = _merged(source, merging.groups, exposure)
            weights = np.bincount(merging.groups[: len(source)], exposure, len(factor))
            factor = replace(factor, name=name, made_of=None if name == origin else origin)
            base = self._spec.factors[origin].base if is_main else None
            fixed = self._spec.fixed_levels(origin)
            factor = with_base(factor, base, weights.astype(float), fixed)
            if origin not in self._portfolio.fine:  # so that `unseen_levels: base` means one level
                factor = replace(factor, base=int(merging.groups[source.base]))
            self.result.factors[name] = factor
            self.result.recoding.tables[name] = (key, merging.groups)
        return self._names[identity]

    def _repeats_main_factor(self, merging: Merging) -> bool:
        """Whether it has the same groups, though perhaps in another order."""
        if (main := self.result.recoding.tables.get(merging.factor)) is None:
            return False
        seen = slice(len(self._portfolio.fine[merging.factor]))
        pairs = set(zip(main[1][seen].tolist(), merging.groups[seen].tolist(), strict=True))
        return len(pairs) == merging.size == main[1].max() + 1

    def _surface_factor(self, origin: str, found: Map) -> Factor:
        if (identity := id(found)) in self._names:
            return self.result.factors[self._names[identity]]
        name = self._names[identity] = self._new_name(origin, may_be_plain=True)
        location = self._portfolio.locations[origin]
        missing = [MISSING] if MISSING in self._portfolio.fine[location.axes[0]].levels else []
        base = int(np.searchsorted(found.cuts, 1.0, side="right"))
        levels = (*band_labels(found.cuts), *missing)
        made_of = None if name == origin else origin
        factor = Factor(name, f"{name} relativity", levels, base, found.cuts, made_of=made_of)
        if not found.is_zoned:
            logs = found.surface.coefficients
            values = (*found.means.tolist(), *(None for _ in missing))
            span = float(np.exp(logs.min())), float(np.exp(logs.max()))
            factor = replace(factor, values=values, span=span, log=True)
        self.result.factors[name] = factor
        self.result.recoding.surfaces[name] = SurfaceCoding(
            found.surface, location.number_keys, found.cuts, not found.is_zoned
        )
        return factor

    def _new_name(self, origin: str, *, may_be_plain: bool) -> str:
        taken = {name.lower() for name in (*self._spec.factors, *self.result.origins)}
        numbered = (f"{_within_pair(origin)}_{number}" for number in count(2))
        is_free = may_be_plain and origin not in self.result.origins
        name = origin if is_free else next(own for own in numbered if own.lower() not in taken)
        self.result.origins[name] = origin
        return name


def _within_pair(name: str) -> str:
    """The name as it can stand in a term of two factors, which is split at colons."""
    return name.replace(":", "_").strip()


def _merged(source: Factor, groups: Integers, exposure: Floats) -> Factor:
    if source.cuts is not None:
        between = cuts_between(source)
        cuts = tuple(
            between[place] for place in np.flatnonzero(np.diff(groups[: len(between) + 1]))
        )
        missing = [MISSING] if MISSING in source.levels else []
        return Factor(source.name, source.column, (*band_labels(cuts), *missing), 0, cuts)
    by_group: list[list[int]] = [[] for _ in range(groups.max() + 1)]
    for code, group in enumerate(groups[: len(source)].tolist()):
        by_group[group].append(code)
    labels: list[str] = []
    taken = {level.lower() for level in source.levels}
    for codes in by_group:
        label = _label([source.levels[code] for code in codes], exposure[codes])
        while len(codes) != 1 and label.lower() in taken:
            label += "*"
        taken.add(label.lower())
        labels.append(label)
    named = set((source.members or {}).values())
    members = {level.lower(): code for code, level in enumerate(source.levels) if code not in named}
    members = {key: int(groups[code]) for key, code in (members | (source.members or {})).items()}
    others = source.others if len(groups) == len(source) else len(source)
    return Factor(
        source.name,
        source.column,
        tuple(labels),
        0,
        members=members,
        others=None if others is None else int(groups[others]),
    )


def _label(values: list[str], exposure: Floats) -> str:
    if not values:
        return OTHER_VALUES
    if len(values) == 1 or len(", ".join(values)) <= _LONGEST_LABEL:
        return ", ".join(values)
    return f"{values[int(np.argmax(exposure.round(6)))]} and {len(values) - 1:,} more"
