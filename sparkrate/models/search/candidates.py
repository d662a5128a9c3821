"""Searches all the candidates that ask for it, and gives the portfolio the factors they need."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from sparkrate.models.search.resolving import Resolution, resolve
from sparkrate.models.search.searching import Limits, search
from sparkrate.models.search.structure import Structure
from sparkrate.portfolio.portfolio import Portfolio
from sparkrate.portfolio.responses import response_of
from sparkrate.progress import Stages
from sparkrate.spec.candidates import Candidate
from sparkrate.spec.model import Spec


@dataclass(frozen=True)
class Searches:
    """The searches on all rows. `portfolio` has the factors that they made, beside the others."""

    portfolio: Portfolio
    limits: Limits
    found: dict[str, tuple[Candidate, Structure]] = field(default_factory=dict)  # by model
    resolution: Resolution = field(default_factory=Resolution)


def search_candidates(
    spec: Spec, portfolio: Portfolio, candidates: Mapping[str, Candidate], stages: Stages
) -> Searches:
    limits = Limits({key: own.without(None)[0] for key, own in portfolio.experience.items()})
    found: dict[str, tuple[Candidate, Structure]] = {}
    structures: dict[Any, Structure | None] = {}
    taken: dict[str, set[int]] = {}
    for name, candidate in candidates.items():
        if not spec.is_searched(candidate):
            continue
        if (key := search_key(candidate)) not in structures:
            structures[key] = None
            if response := response_of(portfolio, spec, candidate.target):
                own, stage = replace(limits, taken=taken), partial(_stage, stages, name)
                structures[key] = search(spec, candidate, response, own, stage)
        if (structure := structures[key]) is not None:
            found[name] = (candidate, structure)
            for factor, table in structure.tables.items():
                if (cuts := portfolio.fine[factor].cuts) is not None:
                    changes = np.diff(table.axes[0].groups[: len(cuts) + 1])
                    taken.setdefault(factor, set()).update(np.flatnonzero(changes).tolist())
    if not found:
        return Searches(portfolio, limits)
    resolution = resolve(spec, portfolio, found)
    blocks = portfolio.blocks.transform(partial(map, resolution.recoding))
    recoded = portfolio.with_blocks(blocks, **resolution.factors)
    order = {name: place for place, name in enumerate(spec.factors)}
    names = sorted(recoded.factors, key=lambda name: order.get(name, len(order)))
    recoded.factors = {name: recoded.factors[name] for name in names}
    return Searches(recoded, limits, found, resolution)


def search_key(candidate: Candidate) -> Any:
    """Equal for candidates that differ only in what a search does not go by, such as the family."""
    keys = {"terms", "interactions", "offset", "fixed", "monotone", "random", "power"}
    return candidate.target, candidate.model_dump_json(include=keys)


def _stage(stages: Stages, model: str, part: str) -> Any:
    return stages(f"Searching {model} for {part}")
