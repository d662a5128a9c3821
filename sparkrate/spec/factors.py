"""The keys of a rating factor."""

from __future__ import annotations

from itertools import pairwise
from typing import Any

from pydantic import (
    Field,
    field_validator,
)

from sparkrate.spec.section import Section


class Factor(Section):
    column: str | None = None
    bands: list[float] | None = Field(None, min_length=1)
    base: str | None = None

    @field_validator("bands")
    @classmethod
    def _rising(cls, cuts: list[float] | None) -> list[float] | None:
        for low, high in pairwise(cuts or []):
            if high <= low:
                raise ValueError(f"cuts must rise, but {high:g} follows {low:g}.")
        return cuts

    @field_validator("base", mode="before")
    @classmethod
    def _spell_boolean(cls, base: Any) -> Any:
        return str(base).lower() if isinstance(base, bool) else base
