"""The keys for monitoring a tariff against later claims."""

from __future__ import annotations

from typing import Annotated

from pydantic import Field

from sparkrate.spec.section import OrPercent, Section, Share
from sparkrate.spec.sql import Sql


class Monitoring(Section):
    """Which rows `monitor` takes, how it splits them, and when it flags and fails."""

    where: Sql | None = None
    """SQL that chooses the rows to monitor, such as `year >= 2026`. It takes the place of
    `policies.where`."""
    period: str | None = None
    """A column by which the results are split, such as a quarter. By default they are split by
    year."""
    premium: str | None = None
    """The column with the yearly premium that was charged, for loss ratios. By default it is the
    column under `premium.current`, or else the tariff's a priori premium payable is used."""
    significance: Share = Field(0.05, ge=1e-6, le=0.5)
    """The chance that a portfolio which has not changed gets any flag in one run."""
    max_deviation: Annotated[float, Field(ge=0), OrPercent] | None = None
    """Makes the run fail, after it has published its tables, if a flagged figure differs from its
    expected value by more than this share. With 0, any flag does."""
