"""What the searches have found, as the keys of a spec that needs no search."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import Any

from sparkrate.models.search.candidates import Searches
from sparkrate.models.search.resolving import resolve
from sparkrate.models.search.sources import source_of
from sparkrate.portfolio.levels import Factor
from sparkrate.spec.candidates import Candidate
from sparkrate.spec.model import Spec
from sparkrate.spec.premium import COHORT


def plain_keys(spec: Spec, searches: Searches) -> dict[str, Any]:
    """New values for `factors`, and for the sections that name them. They leave challengers out.

    A surface has no plain form, so it stays, and a fit works it out again.
    """
    portfolio = searches.portfolio
    resolution = resolve(spec, portfolio, searches.found, shares_factors=False)
    surfaces = {name: resolution.origins[name] for name in resolution.recoding.surfaces}
    main_effects = {name for own in resolution.candidates.values() for name in own.ties}
    factors: dict[str, Any] = {}
    for name, given in spec.factors.items():
        if not given.is_automatic or name in surfaces.values():
            factors[name] = given.model_dump(exclude_unset=True, exclude={"least_exposure"})
        for new, origin in resolution.origins.items():
            if origin == name and new not in surfaces:
                factor, spellings = resolution.factors[new], source_of(portfolio, origin)[1]
                factors[new] = _factor_keys(factor, spellings)
                if new in main_effects:
                    factors[new] |= given.model_dump(exclude_none=True, include={"base", "control"})
                    if spec.fixed_levels(name) or name in spec.premium.fixed:
                        factors[new].setdefault("base", _fitted_base(factor, searches))
    copies = {new: name for new, name in resolution.origins.items() if new != name}
    keys: dict[str, Any] = {"factors": factors, **_other_sections(spec, factors, copies)}
    for name, declared in spec.pricing_candidates:
        section = keys.setdefault(declared.section, {})
        if not spec.is_searched(declared):
            section[name] = declared.model_dump(exclude_unset=True)
        for model, candidate in resolution.candidates.items():
            if model == name or (model.startswith(f"{name}[") and model not in dict(spec.declared)):
                section[model] = _candidate_keys(candidate, surfaces)
    return keys


def _fitted_base(factor: Factor, searches: Searches) -> str:
    """The group with the base of the fitted tariff, against which relativities were fixed."""
    made, origin = searches.resolution, factor.made_of or factor.name
    same = (
        own
        for name, own in made.factors.items()
        if made.origins[name] == origin and own.members == factor.members
    )
    fitted = next(same, made.factors[origin])
    values = (value for value, code in (fitted.members or {}).items() if code == fitted.base)
    return factor.levels[(factor.members or {}).get(next(values, ""), factor.base)]


def _other_sections(
    spec: Spec, factors: Collection[str], copies: Mapping[str, str]
) -> dict[str, Any]:
    """Those that name factors. `copies` has the origin of each factor with a numbered name."""
    keys = spec.model_dump(
        mode="json", by_alias=True, exclude_unset=True, include={"premium", "prediction"}
    )
    for new, origin in copies.items():
        if new in factors and origin in spec.premium.fixed:  # or it would multiply those levels
            keys["premium"]["fixed"][new] = dict.fromkeys(spec.premium.fixed[origin], 1.0)
    if spec.prediction and (ordinal := spec.prediction.ordinal):
        keys["prediction"]["ordinal"] = [own for own in factors if copies.get(own, own) in ordinal]
    return keys


def _factor_keys(factor: Factor, source: Factor) -> dict[str, Any]:
    keys: dict[str, Any] = {} if factor.column == factor.name else {"column": factor.column}
    if factor.cuts is not None:
        return keys | {"bands": [int(cut) if cut.is_integer() else cut for cut in factor.cuts]}
    shown = {level.lower(): level for level in source.levels}
    groups: dict[str, list[str]] = {level: [] for level in factor.levels}
    for member, code in (factor.members or {}).items():
        groups[factor.levels[code]].append(shown.get(member, member))
    others = {} if factor.others is None else {"others": factor.levels[factor.others]}
    return keys | {"groups": groups} | others


def _candidate_keys(candidate: Candidate, surfaces: dict[str, str]) -> dict[str, Any]:
    """Without the trend, which the spec's premium adds again."""

    def is_plain(term: str) -> bool:
        return term != COHORT and term not in surfaces

    keys = candidate.model_dump(exclude_unset=True, exclude={"interactions", "search_zero_terms"})
    own = [surfaces[name] for name in (*candidate.terms, *candidate.offset) if name in surfaces]
    for key in keys.keys() & {"terms", "zero_terms", "offset"}:
        keys[key] = list(filter(is_plain, keys[key]))
    for key in ("fixed", "shrink"):
        keys[key] = {term: value for term, value in keys[key].items() if is_plain(term)}
    keys["terms"] += own
    return {key: value for key, value in keys.items() if value or key.endswith("terms")}
