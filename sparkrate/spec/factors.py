"""The keys of a rating factor."""

from __future__ import annotations

from itertools import pairwise
from typing import Annotated, Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from sparkrate.errors import suggest
from sparkrate.spec.section import Names, Section, Share, or_auto


class FactorSpec(Section):
    """A rating factor: its column, and how that becomes levels, bands or a curve."""

    column: str | None = None
    bands: Annotated[Annotated[list[float], Field(min_length=1)] | None, or_auto()] = None
    least_exposure: Share = Field(0.001, ge=0, lt=0.5)
    groups: Annotated[dict[str, Names], or_auto()] = {}
    others: str | None = None
    latitude: str | None = None
    longitude: str | None = None
    zones: int | None = Field(None, ge=2, le=100)
    numeric: Literal["linear", "log"] | None = None
    spline: int | None = Field(None, ge=4, le=50)
    base: str | None = None
    control: str | None = None
    without_claims: Literal["pool"] | None = None  # left out, it pools too, and gives a warning

    @field_validator("bands")
    @classmethod
    def _rising(cls, cuts: list[float] | None) -> list[float] | None:
        for low, high in pairwise(cuts if isinstance(cuts, list) else []):
            if high <= low:
                raise ValueError(f"cuts must rise, but {high:g} follows {low:g}.")
        return cuts

    @field_validator("base", "control", "others", mode="before")
    @classmethod
    def _spell_boolean(cls, level: Any) -> Any:
        return str(level).lower() if isinstance(level, bool) else level

    @field_validator("numeric", mode="before")
    @classmethod
    def _plainly_numeric(cls, value: Any) -> Any:
        return {"true": "linear", "false": None}.get(str(value).lower(), value)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if bool(self.bands) + bool(self.groups) + self.is_numeric > 1:
            raise ValueError("give one of bands, groups, or numeric and spline.")
        self._check_location()
        if self.others is not None and self.others not in self.named_groups:
            advice = suggest(self.others, self.named_groups) if self.named_groups else "Remove it."
            raise ValueError(f'others is "{self.others}", which is not under groups. {advice}')
        homes: dict[str, str] = {}
        for group, members in self.named_groups.items():
            for member in members:
                if homes.setdefault(member.strip().lower(), group) != group:
                    raise ValueError(f'"{member}" is in two groups. Keep it in one.')
        for key in ("base", "control") if self.is_numeric or self.has_auto_bands else ():
            if (text := getattr(self, key)) is not None and not _in_range(text, self.numeric):
                wanted = "a positive number" if self.numeric == "log" else "a number"
                raise ValueError(f'{key} is "{text}". For this factor, give {wanted}.')
        return self

    def _check_location(self) -> None:
        keys = {key for key in self.model_fields_set if getattr(self, key) is not None}
        if not (own := keys & {"latitude", "longitude", "zones"}):
            return
        if not (self.latitude and self.longitude):
            raise ValueError("a surface needs the columns of both latitude and longitude.")
        if self.latitude.lower() == self.longitude.lower():
            raise ValueError("latitude and longitude are the same column. Name two.")
        if foreign := sorted(keys - own):
            raise ValueError(f"a surface takes no {foreign[0]}. Remove it.")

    @property
    def cuts(self) -> list[float] | None:
        """Those that the spec gives."""
        return None if self.has_auto_bands else self.bands

    @property
    def named_groups(self) -> dict[str, list[str]]:
        return {} if self.has_auto_groups else self.groups

    @property
    def has_auto_bands(self) -> bool:
        return isinstance(self.bands, str)

    @property
    def has_auto_groups(self) -> bool:
        return isinstance(self.groups, str)

    @property
    def coordinates(self) -> tuple[str, str] | None:
        return (self.latitude, self.longitude) if self.latitude and self.longitude else None

    @property
    def is_automatic(self) -> bool:
        """Whether a search settles its levels or its surface."""
        return self.has_auto_bands or self.has_auto_groups or self.coordinates is not None

    @property
    def is_numeric(self) -> bool:
        return bool(self.numeric or self.spline)


def _in_range(text: str, scale: str | None) -> bool:
    try:
        return (0 if scale == "log" else float("-inf")) < float(text) < float("inf")
    except ValueError:
        return False
