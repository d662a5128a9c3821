"""Binds stored fits to the policies that they are monitored on."""

from __future__ import annotations

import json
from dataclasses import replace
from typing import Any

from sparkrate.api.scoring import fitted_mix
from sparkrate.compute.dataset import Workspace
from sparkrate.errors import InputError, listed
from sparkrate.monitoring.comparison import comparable_measures
from sparkrate.monitoring.expected import Expecter
from sparkrate.monitoring.fitted import SUMMARY_KEY, Fitted
from sparkrate.monitoring.names import COUNT, PERIOD, RISK_CLASS
from sparkrate.monitoring.periods import Years
from sparkrate.monitoring.splits import ColumnSplit, FactorSplit
from sparkrate.monitoring.tally import PERIOD_GROUPS, Tally
from sparkrate.portfolio.development import Development
from sparkrate.portfolio.exclusion import Where
from sparkrate.portfolio.inputs import Inputs
from sparkrate.portfolio.origins import by_origin
from sparkrate.sources.source import SourceColumn, name_key
from sparkrate.spec.model import Spec
from sparkrate.spec.premium import COHORT, Premium
from sparkrate.spec.sql import parsed
from sparkrate.store.runs import StoredRun

_OF_TRENDS = ("cohort", "year", "trend", "rating_period")


class _FitsWhere(Where):
    """`policies.where`, which may have been meant for the fit alone."""

    def excludes_all(self, rows: float, label: str) -> InputError:
        remedy = "If it chooses the fit's years, give monitoring.where to take its place here."
        return InputError(f"{super().excludes_all(rows, label)} {remedy}")


def monitored_inputs(spec: Spec, fit: StoredRun, policies: Any, claims: Any) -> Inputs:
    """Later policies need none of the columns that only a fit reads, such as its folds."""
    premium = spec.premium.model_copy(update={"current": None, "no_claims_discount": None})

    def with_where(sql: str | None) -> Spec:
        options = spec.policies.model_copy(update={"where": sql})
        update = {"cross_validation": None, "premium": premium, "policies": options}
        return spec.model_copy(update=update)

    inputs = Inputs(with_where(None), policies, claims)
    sql, own = spec.monitoring.where, spec.policies.where
    where = Where.of(inputs.reader, sql, "monitoring.where")
    if sql is None and own is not None:
        if policies is not None and own == fitted_where(fit) and _goes_by_time(spec, own):
            inputs.reader.warn(
                "policies.where chose the years of the fit, so it is not applied to these "
                "policies. To choose among them, set monitoring.where."
            )
        else:
            sql, where = own, _FitsWhere(inputs.reader.scope.condition(own, "policies.where"))
    inputs.spec = with_where(sql)
    inputs.selection = replace(inputs.selection, where=where)
    return inputs


def fitted_where(fit: StoredRun) -> str | None:
    return json.loads(fit.record["spec"])["policies"].get("where")


def _time_columns(spec: Spec) -> set[str]:
    period = spec.policies.row_period
    names = [spec.year_column or "year", spec.monitoring.period]
    names += [period.start, period.end, period.year] if period else []
    return {name_key(name) for name in names if name}


def _goes_by_time(spec: Spec, sql: str) -> bool:
    return {name_key(column.value) for column in parsed(sql).columns()} <= _time_columns(spec)


def tally_for(
    spec: Spec, inputs: Inputs, fit: StoredRun, other: StoredRun | None, workspace: Workspace
) -> Tally:
    own, against = _expecter(spec, inputs, fit, workspace), None
    measures = [measure for measure in own.measures if measure == COUNT or spec.has_amounts]
    subject = f'The tariff of run "{fit.record["run_id"]}"'
    if not measures:
        raise InputError(
            f"{subject} has no frequency, and its cost is a quantile, which is no expected cost."
            if own.has_quantile
            else f"{subject} expects only amounts, and the spec names no column of them."
        )
    if other is not None:
        against = _expecter(spec, inputs, other, workspace)
        if not {*comparable_measures(own)} & {*comparable_measures(against)} & {*measures}:
            raise InputError(
                f'against: the tariff of run "{other.record["run_id"]}" and the monitored one have '
                "neither a frequency nor a risk premium in common. Name another fit."
            )
    kinds = {part.target.claim_type for part in own.tariff.components if part.target.claim_type}
    if not kinds <= set(spec.claim_types):
        raise InputError(
            f"{subject} has the claim types {listed(sorted(kinds))}, and the spec has "
            f"{listed(spec.claim_types) or 'none'}. Monitor with the claim types of the fit."
        )
    is_named = spec.year_column is not None and inputs.reader.scope.has(spec.year_column)
    years = Years.of(inputs, spec.year_column if is_named else None)
    factors = by_origin(factor for factor in own.tariff.all_factors if factor.name != COHORT)
    tally = Tally(
        own=own,
        against=against,
        measures=measures,
        claim_types=spec.claim_types if kinds else [],
        years=years,
        development=Development.of(spec),
        factors={
            key: FactorSplit(f, own.fitted.exposures.get(f.name)) for key, f in factors.items()
        },
        columns=_column_splits(spec, inputs, years, set(factors)),
        keys=_keys(spec, inputs, own),
        premium=_premium(spec, inputs),
        fills_amounts=spec.rejects.missing_amounts == "modelled" and bool(own.tariff.pricing),
    )
    if years.year is None and (own.needs_years or (against and against.needs_years)):
        raise InputError(
            "The tariff has a trend, so rows need a year. Set premium.year or premium.cohort."
        )
    return tally


def _expecter(spec: Spec, inputs: Inputs, fit: StoredRun, workspace: Workspace) -> Expecter:
    tariff, fitted = fit.tariff.under(spec.scoring), _fitted(fit, workspace)
    return Expecter.of(tariff, fitted, inputs.reader, spec.scoring.unseen_levels)


def _fitted(fit: StoredRun, workspace: Workspace) -> Fitted:
    record, kept = fit.record, fit.summary.get(SUMMARY_KEY, {})

    def pairs(table: str, key: str, value: str) -> dict[Any, float]:
        rows = fit.rows(table).to_pylist() if value in fit.columns.get(table, ()) else []
        return {row[key]: row[value] for row in rows}

    mix = fitted_mix(fit, workspace).levels
    exposures = {
        factor.name: [mix[factor.name].get(level, 0.0) for level in factor.levels]
        for factor in fit.tariff.factors
        if factor.name in mix
    }
    exposures[RISK_CLASS] = [row["exposure"] for row in fit.summary.get("classes") or ()]
    premium = json.loads(record["spec"]).get("premium") or {}
    sizes = pairs("models", "model", "free_parameters")
    counts = [own.model for own in fit.tariff.components if own.target.section == "frequency"]
    return Fitted(
        exposure=record["exposure_used"],
        frequency=record["claims_used"] / record["exposure_used"],
        mean_claim=abs(record["amount_used"] or 0.0) / record["claims_used"] or 1.0,
        parameters=sum(sizes.get(name) or 0 for name in counts),
        premium=Premium(**{key: premium[key] for key in _OF_TRENDS if premium.get(key)}),
        exposures=exposures | kept.get("exposures", {}),
        years=pairs("cohorts", "cohort", "exposure"),
        balances=pairs("loadings", "claim_type", "balance"),
        claims=kept.get("claims", {}),
    )


def _column_splits(
    spec: Spec, inputs: Inputs, years: Years, rated: set[str]
) -> dict[str, ColumnSplit]:
    """The period if a column gives it, and the spec's factors that the tariff does not have."""
    splits, missing = {}, spec.policies.missing
    if (name := spec.monitoring.period) is not None:
        column = inputs.source.column(name, "monitoring.period")
        splits[PERIOD] = ColumnSplit(column, PERIOD_GROUPS, missing)
    elif years.year is None and (found := inputs.source.find("year")) and found.kind == "text":
        splits[PERIOD] = ColumnSplit(found, PERIOD_GROUPS, missing)  # as it is in any CSV file
    for name, factor in spec.factors.items():
        has_levels = not (factor.is_numeric or factor.has_auto_bands or factor.coordinates)
        if has_levels and name not in rated and name not in spec.random_groups:
            splits[name] = ColumnSplit(
                inputs.column_of(name), 64, missing, factor.cuts, factor.named_groups, factor.others
            )
    return splits


def _keys(spec: Spec, inputs: Inputs, expecter: Expecter) -> list[list[SourceColumn]]:
    """The policy whatever its period, and then the widest group that has an effect of its own."""
    keys = [[own for own in inputs.id_columns if name_key(own.name) not in _time_columns(spec)]]
    tariff = expecter.tariff
    if tariff.own_effects:
        widest = min(tariff.own_effects, key=lambda own: own.depth or 0)
        keys.append(list(widest.groups_in(inputs.reader.deriving(tariff.derived).source).columns))
    return [own for own in keys if own]


def _premium(spec: Spec, inputs: Inputs) -> SourceColumn | None:
    if (name := spec.monitoring.premium) is not None:
        return inputs.reader.number_column(name, "monitoring.premium")
    if (name := spec.premium.current) is not None and inputs.reader.scope.has(name):
        return inputs.reader.number_column(name, "premium.current")
    return None
