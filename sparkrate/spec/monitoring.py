"""The keys for monitoring a tariff against later claims."""

from __future__ import annotations

from typing import Annotated

from pydantic import Field

from sparkrate.spec.section import OrPercent, Section, Share
from sparkrate.spec.sql import Sql


class Monitoring(Section):
    """Which rows `monitor` takes, how it splits them, and when it flags and fails."""

    where: Sql | None = None  # in the place of policies.where
    period: str | None = None  # a column, in the place of the year
    premium: str | None = None  # a column with the premium that was charged, per year
    significance: Share = Field(0.05, ge=1e-6, le=0.5)  # the chance of any false flag in a run
    max_deviation: Annotated[float, Field(ge=0), OrPercent] | None = None
