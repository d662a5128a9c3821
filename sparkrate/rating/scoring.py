"""Compiles a tariff to Spark column expressions, so that scoring runs no Python."""

from __future__ import annotations

import operator
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import reduce
from typing import TYPE_CHECKING

from sparkrate.engine.model import FittedModel
from sparkrate.errors import InputError, counted, listed
from sparkrate.naming import making_way
from sparkrate.portfolio.inputs import Inputs
from sparkrate.portfolio.levels import Factor
from sparkrate.portfolio.parsing import Parser
from sparkrate.portfolio.rejects import REASON, first_reason
from sparkrate.rating.lookup import code_name, element, with_codes
from sparkrate.rating.rates import Rates

if TYPE_CHECKING:
    from pyspark.sql import Column, DataFrame

UNREADABLE = "unreadable value"
IRREGULAR = "irregular"  # a column: whether the row is rejected, or has an unseen level


@dataclass(frozen=True)
class Rating:
    """The part of a tariff that turns a row into a frequency and a class."""

    factors: list[Factor]
    rates: Rates
    class_cuts: list[float] | None = None
    experience: dict[str, str] | None = None  # the group that has its own effect, and its column

    @staticmethod
    def of(model: FittedModel, factors: Mapping[str, Factor], inputs: Inputs) -> Rating:
        rates, group = Rates.of(model), model.candidate.group
        experience = None
        if group is not None and rates.random is None:
            experience = {"group": group, "column": inputs.column_of(group).name}
        return Rating([factors[name] for name in rates.factors], rates, None, experience)

    @property
    def columns(self) -> list[str]:
        own = [self.experience["column"]] if self.experience else []
        return [factor.column for factor in self.factors] + own

    @property
    def outputs(self) -> list[str]:
        return ["frequency", "risk_class"] + ["bonus_malus_factor"] * bool(self.experience)

    def unseen(self) -> dict[str, Column]:
        """By factor, whether a row of `rate` has a level that the fit did not see."""
        from pyspark.sql import functions as F

        return {each.name: F.col(code_name(i)).isNull() for i, each in enumerate(self.factors)}

    def rate(self, frame: DataFrame, parser: Parser, unseen_levels: str) -> DataFrame:
        """Adds `frequency` and `risk_class` to the parser's rows, or else a REASON."""
        from pyspark.sql import functions as F

        parser.source.require((each.column, f"factors.{each.name}") for each in self.factors)
        frame = with_codes(frame, parser, self.factors)
        codes = {each.name: F.col(code_name(i)) for i, each in enumerate(self.factors)}
        rules = {UNREADABLE: parser.unreadable()}
        if unseen_levels != "base":
            unseen = self.unseen().items()
            rules |= {unseen_reason(name): it for name, it in unseen if name != self.rates.random}
        rejected = F.col(REASON).isNotNull()
        frame = frame.withColumn(REASON, first_reason(rules)).withColumns(
            {
                "frequency": F.when(~rejected, self.frequency(codes)),
                IRREGULAR: reduce(operator.or_, self.unseen().values(), rejected),
            }
        )
        return frame.withColumn("risk_class", risk_class(F.col("frequency"), self.class_cuts))

    def frequency(self, codes: Mapping[str, Column]) -> Column:
        """A null code is at the base level or, for a random effect, at 1."""
        from pyspark.sql import functions as F

        def look_up(part: str, factor: str) -> Column:
            coefficient = element(self.rates.terms[part][factor], "double", codes[factor])
            return F.coalesce(coefficient, F.lit(0.0))

        return self.rates.combine(look_up, F.lit, F.exp)

    def with_experience(
        self, frame: DataFrame, parser: Parser, effects: Callable[[], DataFrame] | None
    ) -> DataFrame:
        """Adds `bonus_malus_factor`, the group's own effect. A new group has 1."""
        from pyspark.sql import functions as F

        if self.experience is None:
            return frame
        group = self.experience["group"]
        if effects is None:
            raise InputError(
                f"This tariff has an effect for each {group}, and those are in its run's "
                "random_effects table. Score with sparkrate.open_run(spec).tariff."
            )
        key = parser.key(parser.source.column(self.experience["column"], f"the effect of {group}"))
        joined = frame.join(effects().select("level", "effect"), key == F.col("level"), "left")
        return joined.withColumn("bonus_malus_factor", F.coalesce("effect", F.lit(1.0)))


def risk_class(frequency: Column, cuts: list[float] | None) -> Column:
    from pyspark.sql import functions as F

    if cuts is None:
        return F.lit(None).cast("int")
    return reduce(operator.add, ((frequency < cut).cast("int") for cut in cuts), F.lit(1))


def unseen_reason(factor: str) -> str:
    return f"unseen level of {factor}"


def unseen_error(rating: Rating, rated: DataFrame, parser: Parser) -> InputError | None:
    """Names the unseen levels in the rows that `Rating.rate` gave, if there are any."""
    from pyspark.sql import functions as F

    reasons = {unseen_reason(factor.name): factor for factor in rating.factors}
    if not reasons:
        return None
    value = F.coalesce(
        *(
            F.when(F.col(REASON) == why, parser.source.column(each.column, "").raw.cast("string"))
            for why, each in reasons.items()
        ),
        F.lit(""),
    )
    unseen = rated.where(F.col(REASON).isin(*reasons)).groupBy(REASON)
    found = unseen.agg(F.count("*"), F.min(value), F.max(value)).collect()
    lines = [
        f'{parser.source.label}: column "{reasons[why].column}" has {counted(rows, "row")} with a '
        f"level that the tariff has not seen, such as {listed(dict.fromkeys(examples))}."
        for why, rows, *examples in sorted(found)
    ]
    remedy = "Correct them, fit again, or set scoring.unseen_levels to reject or base."
    return InputError("\n".join([*lines, remedy])) if lines else None


def append_scores(
    rating: Rating, parser: Parser, unseen_levels: str, effects: Callable[[], DataFrame] | None
) -> DataFrame:
    """The source's own columns, then the scores."""
    from pyspark.sql import functions as F

    rated = rating.rate(parser.source.frame, parser, unseen_levels)
    if unseen_levels == "fail" and (error := unseen_error(rating, rated, parser)):
        raise error
    rated = rating.with_experience(rated, parser, effects)
    added = {name: F.when(F.col(REASON).isNull(), F.col(name)) for name in rating.outputs}
    added["reject_reason"] = F.col(REASON)
    columns = parser.source.columns
    names = making_way((each.name for each in columns), added)
    own = [each.raw.alias(name) for each, name in zip(columns, names, strict=True)]
    return rated.select(*own, *(column.alias(name) for name, column in added.items()))
