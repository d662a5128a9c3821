"""The keys of prediction intervals and regions for rating cells."""

from __future__ import annotations

from typing import Any, Literal

from pydantic import Field, field_validator

from sparkrate.spec.section import Names, Section, Share


class Prediction(Section):
    """Prediction intervals and regions for the cost of each rating cell."""

    level: Share = Field(0.95, gt=0, lt=1)
    """The share of outcomes that an interval is meant to cover."""
    methods: list[Literal["power_normal", "compound"]] = Field(
        ["power_normal", "compound"], min_length=1
    )
    """`compound` uses the fitted frequency and severity, and each cell's exposure. `power_normal`
    uses the cells alone, and also gives a joint region for the claim rate and the claim size."""
    neighbours: int = Field(200, ge=20, le=2000)
    """For `power_normal` out of sample, how many of the nearest other cells are used for each cell.
    It must exceed the number of dimensions by 10 or more."""
    ordinal: Names | None = None
    """The factors that `power_normal` takes as the numbers 1, 2, 3 and so on, in the order of their
    levels. By default they are the banded and numeric factors."""

    @field_validator("methods", mode="before")
    @classmethod
    def _one_or_more(cls, methods: Any) -> Any:
        return [methods] if isinstance(methods, str) else methods
