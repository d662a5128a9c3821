"""The keys for where a run works, writes and stops."""

from __future__ import annotations

from typing import Annotated, Literal, Self

from pydantic import (
    Field,
    model_validator,
)

from sparkrate.spec.section import OrPercent, Section
from sparkrate.spec.sql import Sql


class Output(Section):
    """Where a run writes its tables: a folder, or a schema in a catalog."""

    path: str | None = None
    """A folder or a URI. Give either this or `schema`."""
    schema_: str | None = Field(None, alias="schema")
    """A schema in Spark's catalog, such as `pricing.motor`."""
    views: str | None = None
    """A schema for the `current_` views, which show each spec's latest results. An output in a
    catalog has those views without this key."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        self._one_of("path", "schema_")
        return self


class Drift(Section):
    """Limits on drift from the fitted portfolio. A score that passes one publishes nothing."""

    max_psi: float | None = Field(None, ge=0)
    """A score stops if any factor's population stability index is above this, such as 0.25."""
    max_unseen_share: Annotated[float, Field(ge=0, le=1), OrPercent] | None = None
    """A score stops if more than this share of its rows have a level that the fit did not see."""
    max_frequency_change: Annotated[float, Field(ge=0), OrPercent] | None = None
    """A score stops if its mean frequency differs from the fit's by more than this share, up or
    down."""
    max_premium_change: Annotated[float, Field(ge=0), OrPercent] | None = None
    """A score stops if its mean premium differs from the fit's by more than this share, up or
    down."""


class Scoring(Section):
    """Which rows scoring takes, and what it does with unseen levels, doubtful prices and drift."""

    where: Sql | None = None
    """SQL that chooses the rows to score, when `score` is given other policies than the spec's own.
    The spec's own policies are chosen by `policies.where`."""
    unseen_levels: Literal["reject", "base", "fail"] = "reject"
    """What happens to a row with a level or band that the fit did not see: `reject` the row, price
    it at the `base` level, or `fail` the run. An unseen level of a random effect always gets an
    effect of 1."""
    out_of_range: Literal["reject", "hold", "accept"] | None = None
    """What happens to a numeric factor outside its fitted range. `reject` rejects the rows that are
    far outside, `hold` prices every such value as the nearest edge of the range, and `accept`
    extends the line. Without the key, the rows are accepted with a warning."""
    zero_prices: Literal["reject", "accept"] | None = None
    """Whether to `reject` or `accept` a row whose price is zero. Without the key, it is accepted
    with a warning."""
    drift: Drift = Drift()
    """Limits on how far the scored policies may differ from the fitted ones. A score that exceeds
    one publishes nothing."""


class Engine(Section):
    """Whether the work runs in this process or on Spark, and how Spark keeps its data."""

    mode: Literal["auto", "driver", "distributed"] = "auto"
    """`driver` works in this process, and `distributed` on Spark's executors. `auto` chooses by the
    size of the data."""
    cache: bool = True
    """Whether Spark's cache is tried first. With `false`, or where Spark refuses to cache, working
    data goes to temporary Delta tables."""
    scratch: str | None = None
    """An existing schema for those temporary tables. By default it is the output's schema, or else
    the session's current one."""
