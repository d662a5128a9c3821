"""Works out all that a fit publishes."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import pyarrow as pa

from sparkrate.api.experience import History
from sparkrate.api.predicting import check_prediction, predict
from sparkrate.api.run_summary import candidates_of, finite_rows, means_of, mix_of
from sparkrate.compute.dataset import LocalDataset, Workspace
from sparkrate.compute.large_table import LargeTable
from sparkrate.diagnostics.challenger import challenges_of
from sparkrate.diagnostics.maps import map_tables
from sparkrate.diagnostics.tables import adequacy_tables
from sparkrate.diagnostics.years import compare_years, has_years
from sparkrate.errors import InputError, counted
from sparkrate.models.missing_amounts import with_modelled_amounts
from sparkrate.models.selection import ModelComparison, fit_candidates
from sparkrate.monitoring.fitted import SUMMARY_KEY, for_monitoring
from sparkrate.portfolio.development import developed, undeveloped
from sparkrate.portfolio.inputs import Inputs
from sparkrate.portfolio.portfolio import Portfolio
from sparkrate.portfolio.reading import read_portfolio
from sparkrate.portfolio.reconciliation import Reconciliation
from sparkrate.portfolio.unmatched import key_warnings
from sparkrate.price_warnings import about_prices
from sparkrate.pricing.assembly import add_surfaces, listed_factors, tariff_of
from sparkrate.pricing.classes.cuts import cut_points, describe_classes
from sparkrate.pricing.classes.ranking import Ranking
from sparkrate.pricing.experience.effects import EFFECTS_SCHEMA, factor_effects
from sparkrate.pricing.experience.own_effects import (
    Effects,
    fitted_effects,
    union,
    with_credibility,
)
from sparkrate.pricing.premium.basis import basis_of, restated_classes
from sparkrate.pricing.premium.building import price, with_steps
from sparkrate.pricing.premium.cap_impact import caps_summary
from sparkrate.pricing.premium.charging import ChargedPortfolio, stand_in_sizes
from sparkrate.pricing.premium.impact import impact_tables
from sparkrate.pricing.premium.rebalancing import (
    EXPERIENCE_STEPS,
    mean_premiums,
    off_balance_warnings,
    rebalanced,
)
from sparkrate.pricing.scales.fitted import scale_for
from sparkrate.pricing.scales.study import scale_tables
from sparkrate.progress import Stages
from sparkrate.spec.model import Spec
from sparkrate.store import results
from sparkrate.store.delta import Tables
from sparkrate.store.runs import find_run
from sparkrate.store.search_results import search_summary, search_tables
from sparkrate.tariff.portfolio_scores import ExperienceLookups
from sparkrate.tariff.premium import Pricing
from sparkrate.tariff.tariff import Tariff


@dataclass(frozen=True)
class Built:
    tariff: Tariff
    tables: dict[str, LargeTable | pa.Table]
    summary: dict[str, Any]
    warnings: list[str]
    reconciliation: Reconciliation
    mode: str


def build(inputs: Inputs, workspace: Workspace, stages: Stages) -> Built:
    spec = inputs.spec
    earlier = _earlier_tariff(spec)
    with stages("Reading the portfolio"):
        portfolio = read_portfolio(inputs, workspace, rows_wanted=spec.adequacy)
        inputs.selection.warn_of_exact_repeats(inputs.reader, spec, at_any_cost=False)
    check_prediction(spec, portfolio)
    reported = with_modelled_amounts(spec, developed(spec, portfolio), stages)
    comparison = fit_candidates(spec, reported, stages)
    reported = comparison.searches.portfolio
    portfolio = undeveloped(spec, reported)
    add_surfaces(inputs, comparison.searches)
    with stages("Building the tariff"):
        priced = price(comparison, portfolio, reported, inputs)
    warnings = inputs.warnings + portfolio.warnings + comparison.warnings
    warnings += about_prices(priced.warnings)
    tables: dict[str, LargeTable | pa.Table] = dict(priced.tables)
    work = _Work(inputs, portfolio, reported, comparison, priced.tariff, tables, warnings)
    work.summary["mean_payable"] = priced.mean_payable
    has_current = bool(spec.premium.current or earlier)
    has_challenger = any(model.candidate.is_challenger for model in comparison.models.values())
    for wanted, label, step in (
        (spec.adequacy, "Checking how well the models fit", work.test_adequacy),
        (has_years(inputs), "Comparing the years", work.compare_years),
        (has_challenger, "Comparing the tariff with the trees", work.challenge),
        (True, "Sorting the risks into classes", work.rank),
        (spec.bonus_malus, "Working out the bonus-malus scale", work.work_out_scale),
        (spec.credibility, "Estimating credibility", work.estimate_credibility),
        (
            has_current or spec.premium.rebalance or priced.tariff.takes_experience,
            "Measuring the impact" if has_current else "Rating the portfolio as it stands",
            lambda: work.charge(earlier),
        ),
        (spec.prediction, "Predicting each cell's cost", work.predict),
    ):
        if wanted:
            with stages(label):
                step()
    work.warnings = key_warnings(inputs) + work.warnings  # only now have all columns been read
    return work.finished()


def _earlier_tariff(spec: Spec) -> Tariff | None:
    if (run_id := spec.premium.current_run) is None:
        return None
    run = find_run(Tables(spec.output), spec.name, "fit", None if run_id == "latest" else run_id)
    if run.tariff.pricing is None:
        raise InputError(
            f"premium.current_run: run {run.record['run_id']} has no premium to compare with."
        )
    return run.tariff


@dataclass
class _Work:
    inputs: Inputs
    portfolio: Portfolio
    reported: Portfolio  # the same as the models saw it, with immature years developed
    comparison: ModelComparison
    tariff: Tariff
    tables: dict[str, LargeTable | pa.Table]
    warnings: list[str]
    summary: dict[str, Any] = field(default_factory=lambda: {"classes": [], "bonus_malus": None})
    own_effects: list[Effects] = field(default_factory=list)

    @property
    def workspace(self) -> Workspace:
        return self.portfolio.blocks.workspace

    def test_adequacy(self) -> None:
        self.tables |= adequacy_tables(self.inputs.spec, self.comparison)

    def compare_years(self) -> None:
        tables, warnings = compare_years(self.inputs, self.comparison)
        self.tables |= tables
        self.warnings += warnings

    def challenge(self) -> None:
        found = challenges_of(self.inputs.spec, self.comparison)
        self.tables |= found.tables
        self.summary["challenger"] = found.summary
        self.warnings += found.warnings

    def rank(self) -> None:
        spec, has_frequency = self.inputs.spec, bool(self.tariff.models_of("frequency"))
        ranking = Ranking(self.portfolio, spec, self.tariff.frequency if has_frequency else None)
        self.tables["cells"] = ranking.cells_table()
        if (rules := spec.risk_classes) is None or not has_frequency:
            return
        bins = ranking.bins()
        cuts = cut_points(bins, rules.count, rules.method)
        self.tariff = replace(self.tariff, class_cuts=cuts)
        self.tables["risk_classes"] = ranking.ranking_table(cuts)
        classes = describe_classes(bins, cuts)
        if basis := basis_of(spec, self.tariff, of_frequency=True):
            classes = restated_classes(classes, spec, self.tariff, self.portfolio)
        self.summary |= {"classes": classes, "class_method": rules.method, "class_basis": basis}
        if len(cuts) + 1 < rules.count:
            rates = counted(len(cuts) + 1, "distinct frequency", "distinct frequencies")
            self.warnings.append(f"risk_classes: with only {rates}, there are as many classes.")

    def work_out_scale(self) -> None:
        assert self.inputs.spec.bonus_malus is not None
        scale = scale_for(self.reported, self.comparison, self.inputs.spec.bonus_malus)
        self.tables |= scale.tables
        self.summary["bonus_malus"] = scale.document
        self.tariff = replace(self.tariff, scale=scale.document)
        self.warnings += scale.warnings

    def estimate_credibility(self) -> None:
        assert self.inputs.spec.credibility is not None
        self.tariff, effects, warnings = with_credibility(
            self.tariff, self.inputs, self.inputs.spec.credibility, self.workspace
        )
        self.own_effects.append(effects)
        self.summary["credibility"] = self.tariff.credibility
        self.warnings += warnings

    def charge(self, earlier: Tariff | None) -> None:
        """Rates the portfolio as `score` would, rebalances if asked to, and measures the impact."""
        spec, pricing = self.inputs.spec, self.tariff.pricing
        assert pricing is not None
        factors = listed_factors(self.portfolio, self.tariff)
        new = replace(self.tariff, effects=lambda _: self._effects_as_table())
        charged = ChargedPortfolio(
            self.inputs,
            (self.tariff, self._experience_of(new, self.warnings)),
            (earlier, self._experience_of(earlier, [])) if earlier else None,
            factors if spec.premium.current or earlier else [],
            stand_in_sizes(self.reported, len(self.inputs.spec.claim_types)),
            self.workspace,
        )
        if spec.premium.rebalance:
            pricing, warnings = rebalanced(pricing, charged)
            self.tariff = replace(self.tariff, pricing=pricing)
            self.summary["rebalancing"] = pricing.rebalancing
            self.warnings += about_prices(warnings)
        if spec.premium.rebalance or pricing.caps or self.tariff.takes_experience:
            self._add_last_steps(pricing, mean_premiums(pricing, charged))
        if charged.has_current:
            tables, warnings = impact_tables(pricing, charged, factors, earlier is not None)
            self.tables |= tables
            self.summary["impact"] = tables["impact_segments"].slice(0, 1).to_pylist()[0] | {
                "basis": basis_of(spec, self.tariff),
                "experience": EXPERIENCE_STEPS.get(pricing.experience),
            }
            if pricing.caps:
                self.summary["impact"]["caps"] = caps_summary(pricing.caps, tables["impact_caps"])
            self.warnings += warnings

    def _experience_of(self, tariff: Tariff, warnings: list[str]) -> ExperienceLookups:
        """Only that which the premium charges."""
        if tariff.pricing is None or not tariff.takes_experience:
            return ExperienceLookups()
        on_scale = tariff.pricing.experience == "scale"
        tariff = replace(tariff, effects=None) if on_scale else tariff
        has_scale = on_scale and bool(self.inputs.id_columns)
        history = History(tariff, has_scale, self.inputs, is_as_fitted=True, warnings=warnings)
        return history.experience(self.workspace)

    def _add_last_steps(self, pricing: Pricing, means: dict[str, float]) -> None:
        name = EXPERIENCE_STEPS.get(pricing.experience)
        amounts = {
            name or "": means["with_experience"] - means["a_priori"],
            "rebalancing": means["rebalanced"] - means["with_experience"],
            "caps on renewals": means["capped"] - means["rebalanced"],
        }
        self.tables["premium_steps"] = with_steps(self.tables["premium_steps"], amounts)
        self.summary["mean_payable"] = means["payable"]
        if name is not None:
            self.summary["experience"] = {"name": name, **means}
            self.warnings += off_balance_warnings(pricing, means)

    def _effects_as_table(self) -> LargeTable:
        effects = self._random_effects
        if isinstance(effects, LargeTable):
            return effects
        return LargeTable(EFFECTS_SCHEMA, LocalDataset([effects], self.workspace))

    def predict(self) -> None:
        found = predict(self.inputs.spec, self.reported, self.comparison, self.tariff)
        self.tables |= found.tables
        self.summary["prediction"] = found.summary
        self.warnings += found.warnings

    def finished(self) -> Built:
        comparison, portfolio = self.comparison, self.portfolio
        tariff = self.tariff
        models = list(comparison.models.values())
        tables = {
            "bonus_malus": scale_tables(None)["bonus_malus"],
            **self.tables,
            "rejects": portfolio.rejects(),
            "random_effects": self._random_effects,
            "models": results.models_table(comparison),
            "coefficients": results.coefficients_table(models),
            "covariances": results.covariances_table(models),
            "cv_scores": results.cv_scores_table(models),
            **(
                {"selection_steps": results.selection_steps_table(comparison)}
                if comparison.trials
                else {}
            ),
            **search_tables(self.inputs.spec, comparison.searches),
            **map_tables(comparison),
            "tariffs": results.tariffs_table(tariff),
        }
        summary: dict[str, Any] = {
            **self.summary,
            "metric": comparison.metrics[comparison.selected.candidate.target],
            "candidates": candidates_of(comparison),
            **({"search": searched} if (searched := search_summary(comparison, tables)) else {}),
            SUMMARY_KEY: for_monitoring(self.inputs.spec, tariff, portfolio),
            "mix": mix_of(tariff, portfolio),
            "means": means_of(tariff, portfolio, self.tables.get("premium_steps")),
            **{
                name: finite_rows(self.tables[name])
                for name in ("routes", "premium_steps")
                if name in self.tables
            },
        }
        portfolios = [portfolio, *comparison.portfolios.values()]
        mode = "driver" if all(own.mode == "driver" for own in portfolios) else "distributed"
        return Built(tariff, tables, summary, self.warnings, portfolio.reconciliation, mode)

    @cached_property
    def _random_effects(self) -> LargeTable | pa.Table:
        models = [model for model in self.comparison.models.values() if model.coefficients]
        known = pa.concat_tables(
            factor_effects(m, self.comparison.portfolios[m.candidate.target]) for m in models
        )
        effects = list(self.own_effects)
        for model in models:
            if (tariff := tariff_of([model], self.portfolio, self.inputs)).own_effects:
                effects.append(fitted_effects(model, tariff, self.inputs, self.workspace))
        if not effects:
            return known
        return LargeTable(EFFECTS_SCHEMA, union([LocalDataset([known], self.workspace), *effects]))
