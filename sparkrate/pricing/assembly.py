"""From selected models to a Tariff."""

from __future__ import annotations

from collections.abc import Sequence
from math import isfinite
from typing import Any

from sparkrate.models.model import FittedModel
from sparkrate.models.search.candidates import Searches
from sparkrate.portfolio.derived import Definition
from sparkrate.portfolio.factors import code_of
from sparkrate.portfolio.fine_levels import axes_of
from sparkrate.portfolio.inputs import Inputs
from sparkrate.portfolio.levels import Factor
from sparkrate.portfolio.origins import by_origin
from sparkrate.portfolio.portfolio import Portfolio
from sparkrate.spec.premium import COHORT
from sparkrate.tariff.effects import OwnEffect
from sparkrate.tariff.premium import Component, Deductible
from sparkrate.tariff.tariff import Tariff


def _deductible(inputs: Inputs) -> Deductible | dict[str, Deductible] | None:
    """With each column named as the source has it."""
    premium = inputs.spec.premium

    def of(claim_type: str | None) -> Any:
        given = premium.deductible_of(claim_type)
        return inputs.source.column(given, "").name if isinstance(given, str) else given

    is_by_type = isinstance(premium.deductible, dict)
    return {kind: of(kind) for kind in premium.deductible or ()} if is_by_type else of(None)


def add_surfaces(inputs: Inputs, searches: Searches) -> None:
    """Makes each surface a derived column of the policies, as it is in the tariff."""
    resolution, scope = searches.resolution, inputs.reader.scope
    for name, coding in resolution.recoding.surfaces.items():
        origin = resolution.origins[name]
        columns = [searches.portfolio.fine[axis].column for axis in axes_of(origin)]
        definition = Definition.of_surface(
            resolution.factors[name].column, f"factors.{origin}", columns, coding.surface
        )
        scope.definitions = [*scope.definitions, definition]
        scope.find(definition.name)  # so that it counts as used, though its model may have lost


def listed_factors(portfolio: Portfolio, tariff: Tariff | None = None) -> list[Factor]:
    """Those by which results are split: one for each of the spec's, the tariff's if it has one."""
    factors = (own for name, own in portfolio.factors.items() if name != COHORT)
    rated = [own.name for own in by_origin(tariff.factors).values()] if tariff else []
    return list(by_origin(factors, rated).values())


def tariff_of(models: Sequence[FittedModel], portfolio: Portfolio, inputs: Inputs) -> Tariff:
    spec, premium = inputs.spec, inputs.spec.premium
    components = [Component(model.name, model.candidate.target, model.rates) for model in models]
    used = dict.fromkeys(name for component in components for name in component.rates.factors)
    held: dict[str, float] = {}
    for name in used:
        factor = portfolio.factors[name]
        if name == COHORT and premium.rating_period:
            held[name] = premium.rating_period.cohort
        elif name in spec.factors and (level := spec.factors[name].control) is not None:
            held[name] = (
                code_of(factor, level, "control") if factor.values is None else float(level)
            )
    covers = dict.fromkeys(own.rates.cover for own in components if own.rates.cover)
    own_effects = []
    for model in models:
        own = [effect for effect in model.random_effects if not effect.grouping.levels]
        chain = sorted(
            (effect for effect in own if effect.depth is not None), key=lambda each: each.depth or 0
        )
        own_effects += [
            OwnEffect(
                model.name,
                effect.grouping.name,
                [column.name for column in inputs.columns_of(effect.grouping.name)],
                effect.grouping.kind,
                effect.alpha if isfinite(effect.alpha) else None,
                None
                if effect.depth is None
                else [x.grouping for x in chain].index(effect.grouping),
                missing_is_group=effect.depth is None,
            )
            for effect in own
        ]
    return Tariff(
        spec.name,
        components[0].model,
        [portfolio.factors[name] for name in (*used, *covers)],
        components,
        held,
        own_effects=own_effects,
        large_loss_cap=premium.large_loss_cap,
        deductible=_deductible(inputs),
        missing=spec.policies.missing,
        unseen_levels=spec.scoring.unseen_levels,
        out_of_range=spec.scoring.out_of_range,
        zero_prices=spec.scoring.zero_prices,
        derived=inputs.reader.scope.stored(),
        dates=spec.policies.model_dump(include={"dates", "time_zone"}, exclude_none=True),
    )
