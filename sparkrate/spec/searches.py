"""What a candidate cannot ask for together with a search, or with `shrink`."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

from sparkrate.spec.candidates import Candidate

if TYPE_CHECKING:
    from sparkrate.spec.model import Spec


def search_problems(spec: Spec, candidate: Candidate) -> Iterator[str]:
    yield from _automatic_factors(spec, candidate)
    for term in candidate.shrink:
        factors = [spec.factors[name] for name in spec.factors_of(term)]
        if spec.is_automatic(term):
            yield f'shrink: the search sets that of "{term}" itself. Remove it.'
        elif len(factors) > 2 or any(factor.is_numeric for factor in factors):
            yield f'shrink: "{term}" must be one or two factors with levels or bands.'
    if not spec.is_searched(candidate):
        return
    if candidate.link_power or not candidate.distribution.takes_penalties:
        yield (
            "terms: automatic bands, groups and surfaces need a model of the mean with the log "
            "link. Give this candidate factors with typed bands."
        )
    for key in ("select", "penalty"):
        if getattr(candidate, key):
            yield f"{key}: the search selects and shrinks its terms already. Remove it."


def _automatic_factors(spec: Spec, candidate: Candidate) -> Iterator[str]:
    for term in filter(spec.is_automatic, candidate.terms):
        names = spec.factors_of(term)
        if len(names) > 1 and not candidate.is_challenger:
            if len(names) > 2 or not all(spec.may_interact(candidate, name) for name in names):
                yield (
                    f'terms: "{term}" has an automatic factor, so it must be a pair, without a '
                    "surface, a control, or a factor that is fixed or monotone."
                )
            elif absent := [name for name in names if name not in candidate.terms]:
                yield f'terms: "{term}" has an automatic factor, so it needs "{absent[0]}" too.'
    for key in ("zero_terms", "shape_terms"):
        for term in filter(spec.is_automatic, getattr(candidate, key)):
            factor = spec.factors.get(term)
            if factor is None or factor.coordinates or term not in candidate.terms:
                yield (
                    f'{key}: "{term}" is automatic. Here that works only for bands or groups '
                    "that are in terms too."
                )
    for name in filter(spec.is_automatic, candidate.random):
        yield f'random: "{name}" is automatic, so it has credibility already. Move it to terms.'
    for name in filter(spec.factors.__contains__, candidate.fixed):
        if spec.factors[name].has_auto_bands or spec.factors[name].coordinates:
            yield f'fixed.{name}: the search decides the levels of "{name}". Give it bands.'
    for name in filter(spec.factors.__contains__, candidate.monotone):
        if spec.factors[name].has_auto_groups or spec.factors[name].coordinates:
            yield f'monotone: "{name}" has no order. If it is a number, give it bands: auto.'
