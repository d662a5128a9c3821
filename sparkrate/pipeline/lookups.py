"""Steps that fit nothing: open a stored run, or work out a scale from given figures."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Literal

from sparkrate.errors import InputError
from sparkrate.spec.experience import BonusMalus
from sparkrate.spec.load import SpecSource, load_spec, validated

if TYPE_CHECKING:
    from sparkrate.store.runs import Run


def open_run(
    spec: SpecSource,
    run_id: str | None = None,
    *,
    kind: Literal["fit", "score"] = "fit",
    overrides: Mapping[str, Any] | None = None,
) -> Run:
    """The spec's latest run of this kind, or the one with `run_id`."""
    from sparkrate.store.delta import Tables
    from sparkrate.store.runs import find_run

    loaded = load_spec(spec, overrides)
    return find_run(Tables(loaded.output), loaded.name, kind, run_id)


def bonus_malus(
    frequency: float,
    alpha: float,
    *,
    levels: int = 6,
    claim_free: int = -1,
    per_claim: int | str = "top",
) -> list[dict[str, float | None]]:
    """Each level's `share` and optimal `relativity` in the long run, with no a priori rating."""
    import numpy as np

    from sparkrate.rating.bonus_malus import Scale, optimal_relativities, scale_rows

    given = {"levels": levels, "claim_free": claim_free, "per_claim": per_claim}
    rules = validated(BonusMalus, given, "bonus-malus")
    if not 1e-6 <= frequency <= 100:
        raise InputError(f"frequency is {frequency}. Give claims per year, between 1e-06 and 100.")
    if not alpha >= 1e-3:
        raise InputError(f"alpha is {alpha}. It is 1 / variance of the effects, at least 0.001.")
    scale = Scale.of_steps(rules.levels, rules.claim_free, rules.per_claim)
    shares, relativities = optimal_relativities(scale, np.array([frequency]), np.ones(1), alpha)
    return scale_rows({"share": shares, "relativity": relativities})
