"""The keys of experience rating: bonus-malus scales and credibility."""

from __future__ import annotations

from typing import Annotated, Any, Literal, Self

from pydantic import (
    BeforeValidator,
    Field,
    field_validator,
    model_validator,
)

from sparkrate.spec.section import Names, Section, Share
from sparkrate.spec.transitions import transition_table

MOST_LEVELS = 100


class ScaleRules(Section):
    """The rules of one bonus-malus scale, given as steps or as a table of transitions."""

    levels: int = Field(6, ge=2, le=MOST_LEVELS)
    """The number of levels. Level 0 is the best. With `transitions`, the default is the number of
    its rows."""
    start: int | None = Field(None, ge=0)
    """The level of a new policy. By default it is the top level, which is the worst."""
    claim_free: int = Field(-1, le=-1)
    """The move after a year without claims. -1 is one level down."""
    per_claim: int | Literal["top"] = "top"
    """The number of levels that a policy moves up for each claim. With `top`, any claim sends it to
    the top level."""
    first_claim: int | Literal["top"] | None = None
    """The same for the first claim of a year, if that differs from `per_claim`. With 0, one claim
    leaves the level as it is."""
    transitions: list[list[int]] | None = None
    """In place of `claim_free`, `per_claim` and `first_claim`, a row for each level with the next
    level after 0, 1, 2 and more claims, as in `[[0, 2], [0, 2], [1, 2]]`. The last column also
    stands for more claims. An entry may be `top`, and the rows may be given by level."""
    relativities: Literal["optimal", "linear", "monotone"] = "optimal"
    """`optimal` gives each level the relativity that predicts best. `linear` keeps the relativities
    on a straight line, and `monotone` keeps them from falling as the level rises."""

    @model_validator(mode="before")
    @classmethod
    def _levels_of_table(cls, entries: Any) -> Any:
        table = entries.get("transitions") if isinstance(entries, dict) else None
        if isinstance(table, list | tuple | dict) and 2 <= len(table) <= MOST_LEVELS:
            return {"levels": len(table), **entries}
        return entries

    @field_validator("per_claim", mode="before")
    @classmethod
    def _penalty(cls, value: Any) -> Any:
        return _levels_up(value, least=1)

    @field_validator("first_claim", mode="before")
    @classmethod
    def _first_penalty(cls, value: Any) -> Any:
        return None if value is None else _levels_up(value, least=0)

    @field_validator("transitions", mode="before")
    @classmethod
    def _table(cls, value: Any) -> Any:
        return None if value is None else transition_table(value, MOST_LEVELS)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.transitions is not None:
            for key in ("claim_free", "per_claim", "first_claim"):
                if getattr(self, key) != ScaleRules.model_fields[key].default:
                    raise ValueError(f"transitions takes the place of {key}. Keep one.")
            if len(self.transitions) != self.levels:
                raise ValueError(
                    f"levels is {self.levels}, but transitions has rows for "
                    f"{len(self.transitions)}. Give a row for each level."
                )
        if self.start is not None and self.start >= self.levels:
            raise ValueError(f"start is {self.start}, but levels run from 0 to {self.levels - 1}.")
        return self

    @property
    def start_level(self) -> int:
        return self.levels - 1 if self.start is None else self.start

    @property
    def label(self) -> str:
        """Such as -1/top, or -1/+3/+2 where the first claim differs from the later ones."""
        if self.transitions is not None:
            return "table"
        penalties = dict.fromkeys(p for p in (self.first_claim, self.per_claim) if p is not None)
        return "/".join([str(self.claim_free), *(p if p == "top" else f"+{p}" for p in penalties)])


class BonusMalus(ScaleRules):
    """The bonus-malus scale in force, and the settings that hold for the compared scales too."""

    name: str | None = Field(None, min_length=1)
    """What the tables call this scale. By default its rules give the name, such as `-1/top`."""
    year: str | None = None
    """The column that puts a policy's periods in order. By default it is that of `premium.year` or
    `cross_validation.time`, or else the year in which cover starts, or else a column named
    `year`."""
    heterogeneity: Literal["gamma", "lognormal"] = "gamma"
    """The distribution of the differences between policies that the factors do not explain."""
    years: list[Annotated[int, Field(ge=0, le=200)]] = [1, 5, 10, 20]
    """The numbers of years after `start` for which the scale is reported, besides the long run."""
    compare: dict[str, Annotated[ScaleRules, BeforeValidator(lambda value: value or {})]] = {}
    """Up to 20 other scales, each under a name of your choice. They are reported, and never set
    prices. Each takes the keys from `levels` to `relativities`, with their usual defaults."""

    @field_validator("years", mode="before")
    @classmethod
    def _one_or_more(cls, years: Any) -> Any:
        return [] if years is None else [years] if isinstance(years, str | int | float) else years

    @model_validator(mode="after")
    def _check_names(self) -> Self:
        if len(self.compare) > 20:
            raise ValueError(f"compare has {len(self.compare)} scales. The most is 20.")
        if (own := self.name or self.label) in self.compare:
            raise ValueError(f'"{own}" under compare is the name of the scale in force. Rename it.')
        return self

    @property
    def scales(self) -> dict[str, ScaleRules]:
        """All the scales by name, with the one in force first."""
        return {self.name or self.label: self, **self.compare}


class Credibility(Section):
    """Hierarchical credibility for groups such as fleets and policies, on top of the frequency."""

    groups: Names = Field(min_length=1)
    """The columns of the groups, from the outermost to the innermost, as in `[company, fleet,
    vehicle]`. A value need only be distinct within its outer group."""
    estimator: Literal["ohlsson", "buhlmann_gisler"] = "ohlsson"
    """How the variance between the members of an outer group is estimated. `ohlsson` pools all
    outer groups. `buhlmann_gisler` averages their own estimates, and is biased if they have few
    members. With one column under `groups`, the two are the same."""
    within_variance: Literal["estimated", "poisson"] = "estimated"
    """`estimated` measures how much a group's claims vary between its rows. `poisson` takes that
    variance to be the mean, which is steadier if some exposures are very short."""
    collective: Literal["estimated", "tariff"] = "estimated"
    """What the outermost groups are shrunk towards. `estimated` is their credibility-weighted mean,
    and `tariff` is the tariff's own rate."""
    level: Share = Field(0.95, gt=0, lt=1)
    """The coverage of the intervals around the effects."""


def _levels_up(value: Any, least: int) -> int | str:
    text = str(value).strip().lower().removeprefix("+")
    if text != "top" and not (text.isascii() and text.isdigit() and int(text) >= least):
        raise ValueError(f'"{value}" is neither top nor a number of levels, such as 2.')
    return text if text == "top" else int(text)
