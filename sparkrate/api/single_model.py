"""`fit_model`: one model on a DataFrame, with no spec file and no output."""

from __future__ import annotations

import atexit
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

from sparkrate.api.run_summary import candidates_of
from sparkrate.compute.dataset import LocalDataset, Workspace
from sparkrate.compute.large_table import LargeTable
from sparkrate.diagnostics.maps import map_tables
from sparkrate.diagnostics.tables import adequacy_tables
from sparkrate.errors import InputError, suggest
from sparkrate.models.missing_amounts import with_modelled_amounts
from sparkrate.models.selection import ModelComparison, fit_candidates
from sparkrate.portfolio.inputs import Inputs
from sparkrate.portfolio.reading import read_portfolio
from sparkrate.portfolio.unmatched import key_warnings
from sparkrate.price_warnings import in_order
from sparkrate.pricing.assembly import add_surfaces, tariff_of
from sparkrate.pricing.experience.effects import EFFECTS_SCHEMA, factor_effects
from sparkrate.pricing.experience.own_effects import Effects, fitted_effects, union
from sparkrate.progress import Stages, log
from sparkrate.spec.load import validated
from sparkrate.spec.model import Spec
from sparkrate.stats.families import SECTIONS
from sparkrate.store import results
from sparkrate.tariff.premium import Pricing
from sparkrate.tariff.tariff import Tariff

if TYPE_CHECKING:
    import pandas as pd
    import pyarrow as pa
    from matplotlib.figure import Figure
    from pyspark.sql import DataFrame

    from sparkrate.portfolio.portfolio import Portfolio


@dataclass(frozen=True)
class _InMemory:
    """A model's tables, as the charts read a stored run's."""

    tables: dict[str, pa.Table]
    summary: dict[str, Any]
    tariff: Tariff

    @property
    def columns(self) -> dict[str, list[str]]:
        return {name: table.column_names for name, table in self.tables.items()}

    def rows(self, name: str, limit: int | None = None) -> pa.Table:
        return self.tables[name].slice(0, limit)

    def count(self, name: str) -> int:
        return len(self.tables[name])


class Model:
    """A fitted model. Its tables have the columns of the Delta tables with the same names."""

    def __init__(self, comparison: ModelComparison, portfolio: Portfolio, inputs: Inputs) -> None:
        self._comparison, self._fitted, self._inputs = comparison, comparison.selected, inputs
        self._tariff = replace(tariff_of([self._fitted], portfolio, inputs), name="tariff")
        self._factor_effects = factor_effects(
            self._fitted, comparison.portfolios[self._fitted.candidate.target]
        )
        if self._fitted.candidate.section == "burning_cost":  # as fitted, with no loading
            self._tariff = replace(self._tariff, pricing=Pricing("burning_cost", {"": 1.0}))
        self._adequacy = adequacy_tables(inputs.spec, comparison) if inputs.spec.adequacy else {}
        self._maps = map_tables(comparison)
        rejected = portfolio.reconciliation.reasons.items()
        warnings = [
            *(f"Rejected for {reason}: {totals.rows:,.0f} rows." for reason, totals in rejected),
            *inputs.warnings,
            *portfolio.warnings,
            *comparison.warnings,
            *key_warnings(inputs),
        ]
        self.warnings, self._price_warnings = in_order(warnings)

    @cached_property
    def coefficients(self) -> pd.DataFrame:
        table = results.coefficients_table([self._fitted])
        return table.drop_columns(["model", "position"]).to_pandas()

    @cached_property
    def covariance(self) -> pd.DataFrame:
        """Of the coefficients, labelled by part, term and level."""
        import pandas as pd

        labels = pd.MultiIndex.from_frame(self.coefficients[["part", "term", "level"]])
        return pd.DataFrame(self._fitted.covariance, labels, labels)

    @cached_property
    def statistics(self) -> dict[str, Any]:
        """`log_likelihood`, `deviance`, `aic`, `cv_mse` and the rest of a row of `models`."""
        (row,) = (
            results.models_table(self._comparison).drop_columns(["model", "selected"]).to_pylist()
        )
        return {**row, "parameters": self._fitted.parameters}

    @cached_property
    def cv_scores(self) -> pd.DataFrame:
        return results.cv_scores_table([self._fitted]).drop_columns("model").to_pandas()

    @property
    def random_effects(self) -> DataFrame:
        """A Spark DataFrame, since there may be millions."""
        return self._effects.to_frame().drop("model")

    def table(self, name: str) -> pd.DataFrame:
        """A table of adequacy, such as term_tests or one_way, with `adequacy=True`; or maps."""
        if name in self._maps:
            return self._maps[name].drop_columns("model").to_pandas()
        if name not in self._adequacy:
            advice = suggest(name, self._adequacy) if self._adequacy else "Fit with adequacy=True."
            raise InputError(f'This model has no table "{name}". {advice}')
        return self._adequacy[name].drop_columns("model").to_pandas()

    def chart(self, name: str, factor: str | None = None, **options: str) -> Figure:
        """As `Run.chart`. Most charts but "relativities" and "map" need `adequacy=True`."""
        from sparkrate.report.charts import chart_of

        tables = self._adequacy | {
            **self._maps,
            "models": results.models_table(self._comparison),
            "coefficients": results.coefficients_table([self._fitted]),
            "cv_scores": results.cv_scores_table([self._fitted]),
            "random_effects": self._factor_effects,
        }
        candidates = candidates_of(self._comparison)
        summary = {"candidates": candidates, "metric": candidates[0]["metric"]}
        return chart_of(_InMemory(tables, summary, self.tariff), name, factor=factor, **options)

    @cached_property
    def _effects(self) -> LargeTable:
        # They stay until the process ends, since a DataFrame of them may outlive the model.
        atexit.register((workspace := Workspace()).cleanup.close)
        effects: list[Effects] = [LocalDataset([self._factor_effects], workspace)]
        if self._tariff.own_effects:
            effects.append(fitted_effects(self._fitted, self._tariff, self._inputs, workspace))
        return LargeTable(EFFECTS_SCHEMA, union(effects))

    @property
    def tariff(self) -> Tariff:
        return replace(self._tariff, effects=lambda _: self._effects)

    def _repr_html_(self) -> str:
        from sparkrate.report.displays import model_html

        coefficients = self.coefficients.to_dict("records")
        return model_html(self.statistics, coefficients, self.warnings, self._price_warnings)

    def __repr__(self) -> str:
        fitted = self._fitted
        value = fitted.statistics["log_likelihood"]
        likelihood = "" if value is None else f", log-likelihood {value:.3f}"
        return f"<Model {fitted.candidate.family}: {fitted.free_parameters} parameters{likelihood}>"


def fit_model(
    policies: Any,
    terms: Sequence[str],
    *,
    claim_count: str | None = "claim_count",
    claim_amount: str | None = None,
    exposure: str | Mapping[str, Any] | None = None,
    family: str = "poisson",
    zero_terms: Sequence[str] = (),
    random: Mapping[str, str] | None = None,
    factors: Mapping[str, Mapping[str, Any]] | None = None,
    id: str | Sequence[str] = (),
    cross_validation: Mapping[str, Any] | None = None,
    mode: str = "auto",
    section: str | None = None,
    adequacy: bool = False,
    rejects: Mapping[str, Any] | None = None,
    columns: Mapping[str, str] | None = None,
    where: str | None = None,
    duplicates: str = "keep",
    **keys: Any,
) -> Model:
    """Fits one model to a Spark or pandas DataFrame, or to a path.

    The arguments are the spec's keys of the same names. A term that is not in `factors` is a
    categorical column. Without `exposure`, each row counts as one year. Further `keys` are the
    candidate's, such as `link` or `tau`. `section` is needed only for a gamma or a quantile that
    is to be a burning_cost. Without `claim_count`, each row of a severity is one claim.
    """
    terms, zero_terms = (
        [given] if isinstance(given, str) else list(given) for given in (terms, zero_terms)
    )
    candidate = {"family": family, "terms": terms, "random": random or {}, **keys}
    candidate |= {"zero_terms": zero_terms} if zero_terms else {}
    homes = (name for name, own in SECTIONS.items() if family in (known.name for known in own))
    section, factors = section or next(homes, "frequency"), dict(factors or {})
    shape_terms = (
        [keys["shape_terms"]]
        if isinstance(keys.get("shape_terms"), str)
        else keys.get("shape_terms", [])
    )
    named = (
        name
        for term in (*terms, *zero_terms, *shape_terms)
        for name in (
            [term]
            if term in factors or term in getattr(policies, "columns", ())
            else term.split(":")
        )
    )
    claims = {"claim_count": claim_count, "claim_amount": claim_amount}
    rows = {"columns": dict(columns or {}), "where": where}
    if id or duplicates != "keep":  # the default must not count as a key that has no effect
        rows["duplicates"] = duplicates
    if cross_validation is None and (keys.get("select") or keys.get("penalty")):
        penalty = keys.get("penalty")
        is_set = isinstance(penalty, Mapping) and "strength" in penalty and not keys.get("select")
        cross_validation = None if is_set else {}
    entries = {
        "name": family,
        "output": "",
        "policies": {"id": id, "exposure": exposure, **claims, **rows},
        "factors": {name: {} for name in named} | factors,
        section: {family: candidate},
        "rejects": rejects or {},
        "adequacy": adequacy,
        "cross_validation": False if cross_validation is None else cross_validation,
        "engine": {"mode": mode},
    }
    spec, workspace, stages = validated(Spec, entries, "fit_model"), Workspace(), Stages()
    inputs = Inputs(spec, policies)
    with workspace.cleanup:
        with stages("Reading the portfolio"):
            portfolio = read_portfolio(inputs, workspace, rows_wanted=adequacy)
        portfolio = with_modelled_amounts(spec, portfolio, stages)
        comparison = fit_candidates(spec, portfolio, stages)
        add_surfaces(inputs, comparison.searches)
        model = Model(comparison, comparison.searches.portfolio, inputs)
    for warning in model.warnings:
        log.warning("%s", warning)
    return model
