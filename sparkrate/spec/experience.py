"""The keys of experience rating: bonus-malus scales and credibility."""

from __future__ import annotations

from typing import Any, Literal, Self

from pydantic import (
    Field,
    field_validator,
    model_validator,
)

from sparkrate.spec.section import Section


class BonusMalus(Section):
    levels: int = Field(6, ge=2, le=100)
    start: int | None = Field(None, ge=0)
    claim_free: int = Field(-1, le=-1)
    per_claim: int | Literal["top"] = "top"

    @field_validator("per_claim", mode="before")
    @classmethod
    def _penalty(cls, value: Any) -> Any:
        text = str(value).strip().lower().removeprefix("+")
        if text != "top" and not (text.isascii() and text.isdigit() and int(text) > 0):
            raise ValueError(f'"{value}" is neither top nor a number of levels, such as 2.')
        return text if text == "top" else int(text)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.start is not None and self.start >= self.levels:
            raise ValueError(f"start is {self.start}, but levels run from 0 to {self.levels - 1}.")
        return self
