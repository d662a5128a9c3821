"""The names that a tariff's models have in exported formulas and SQL."""

import re
from collections.abc import Sequence

from sparkrate.tariff.premium import Component


def model_names(components: Sequence[Component]) -> list[str]:
    """A name for each model that is valid in a formula, such as frequency or severity_glass."""
    suffixes = type_suffixes(components)
    return [own.target.section + suffixes[own.target.claim_type] for own in components]


def type_suffixes(components: Sequence[Component]) -> dict[str | None, str]:
    """For each claim type, the ending of its names in formulas."""
    kinds = list(dict.fromkeys(component.target.claim_type for component in components))
    plain = all(re.fullmatch("[a-z]{1,30}", kind) for kind in kinds if kind)
    return {
        kind: f"_{kind if plain else number}" if kind else ""
        for number, kind in enumerate(kinds, 1)
    }
