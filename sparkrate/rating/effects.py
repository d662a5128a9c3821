"""Each group's random effect: (alpha + claims) / (alpha + expected claims)."""

from __future__ import annotations

from math import isfinite
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa

from sparkrate.engine.model import FittedModel
from sparkrate.portfolio.inputs import Inputs
from sparkrate.portfolio.portfolio import Portfolio
from sparkrate.rating.scoring import Rating

if TYPE_CHECKING:
    from pyspark.sql import DataFrame

EFFECTS_SCHEMA = pa.schema(
    [(name, pa.string()) for name in ("model", "group", "level")]
    + [(name, pa.float64()) for name in ("effect", "credibility", "exposure", "claims", "expected")]
)


def factor_effects(model: FittedModel, portfolio: Portfolio) -> pa.Table:
    """For a group that is a rating factor. For any other model, no rows."""
    effects, group = model.effects, str(model.candidate.group)
    if effects is None:
        return EFFECTS_SCHEMA.empty_table()
    levels = portfolio.factors[group].levels
    credibility = effects.credibility * np.isfinite(model.parameters["alpha"])
    exposure = portfolio.experience[group].without(None)[0]
    columns = [[model.name] * len(levels), [group] * len(levels), levels]
    numbers = [effects.effect, credibility, exposure, effects.claims, effects.expected]
    return pa.table([*columns, *numbers], schema=EFFECTS_SCHEMA)


def experience_effects(model: FittedModel, rating: Rating, inputs: Inputs) -> DataFrame:
    """For policies, fleets and the like, which are too many to pass through the driver."""
    from pyspark.sql import functions as F

    group, parser, alpha = (
        str(model.candidate.group),
        inputs.policies.parser,
        model.parameters["alpha"],
    )
    rated = rating.rate(inputs.used_rows(), parser, "base")
    totals = rated.groupBy(parser.key(inputs.column_of(group)).alias("level")).agg(
        F.sum("exposure").alias("exposure"),
        F.sum("claim_count").alias("claims"),
        F.sum(F.col("exposure") * F.col("frequency")).alias("expected"),
    )
    claims, expected = F.col("claims"), F.col("expected")
    columns = {
        "model": F.lit(model.name),
        "group": F.lit(group),
        "effect": (alpha + claims) / (alpha + expected) if isfinite(alpha) else F.lit(1.0),
        "credibility": expected / (alpha + expected),
    }
    named = totals.where(F.col("level").isNotNull())
    return named.withColumns(columns).select(*EFFECTS_SCHEMA.names)
