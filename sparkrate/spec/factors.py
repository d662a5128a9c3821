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
    """The column that holds the factor's values. By default it is the column with the factor's
    name."""
    bands: Annotated[Annotated[list[float], Field(min_length=1)] | None, or_auto()] = None
    """Rising cuts, each of which starts a band: `[21, 26]` gives `< 21`, `[21, 26)` and `>= 26`.
    With `auto`, the fit finds the cuts."""
    least_exposure: Share = Field(0.001, ge=0, lt=0.5)
    """With `bands: auto`, the smallest share of the exposure that a band may have."""
    groups: Annotated[dict[str, Names], or_auto()] = {}
    """Levels that each take in several values, as in `{town: [1, 2], country: [5, 6]}`. A value
    that is in no group stays a level of its own. With `auto`, the fit finds the groups."""
    others: str | None = None
    """The group that takes every value which is listed in no group, including values that first
    appear in scoring."""
    latitude: str | None = None
    """The column of latitudes. With `longitude`, it makes the factor a smooth surface over the map,
    and the factor then takes no other key but `zones`."""
    longitude: str | None = None
    """The column of longitudes, which goes with `latitude`."""
    zones: int | None = Field(None, ge=2, le=100)
    """Cuts a surface into this many zones of similar rate. Without it, the surface stays smooth."""
    numeric: Literal["linear", "log"] | None = None
    """Uses the number itself in place of levels. `linear` fits a coefficient per unit, and `log` a
    coefficient per unit of its logarithm. `true` means `linear`."""
    spline: int | None = Field(None, ge=4, le=50)
    """Fits a smooth curve made of this many B-splines. The fit chooses how smooth it is. With
    `numeric: log`, the curve is in the logarithm of the value."""
    base: str | None = None
    """The level whose relativity is 1. For bands and numeric factors, give a number. By default it
    is the level with the most exposure."""
    control: str | None = None
    """The level or number at which the tariff prices every policy, such as the latest year. The fit
    still uses each row's own value, and scoring needs no such column."""
    without_claims: Literal["pool"] | None = None
    """`pool` accepts that a level without claims shares the relativity of another level. That
    happens without the key too, but a large level then gets a warning."""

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
