"""The tariff: its factors, its linear models and the steps to its premium."""

from __future__ import annotations

import operator
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, cached_property, reduce
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from sparkrate.portfolio.derived import Definition, comes_only_from
from sparkrate.portfolio.levels import Factor
from sparkrate.spec.by_type import of_type
from sparkrate.spec.candidates import Target
from sparkrate.spec.load import validated
from sparkrate.spec.operations import Scoring
from sparkrate.spec.premium import deductible_key
from sparkrate.spec.sources import Input
from sparkrate.stats.block import Block, Floats
from sparkrate.stats.families.base import NUMPY
from sparkrate.stats.linear_model import LinearModel
from sparkrate.tariff.claim_sizes import ClaimSizes
from sparkrate.tariff.effects import OwnEffect
from sparkrate.tariff.premium import (
    CURRENT,
    NET_FREQUENCY,
    PAYABLE,
    STEPS,
    UNCAPPED,
    Component,
    Deductible,
    Deductibles,
    Pricing,
    modelled_costs,
    paid_claims,
)
from sparkrate.tariff.scale import SCALE_COLUMNS

if TYPE_CHECKING:
    from sparkrate.compute.dataset import Workspace
    from sparkrate.compute.large_table import LargeTable
    from sparkrate.tariff.quoting import Quoter

MeanOf = Callable[[LinearModel], Floats]


@dataclass(frozen=True, repr=False, eq=False)
class Tariff:
    """Rates policies. Get one from `Run.tariff`, `Model.tariff` or `Tariff.from_json`.

    `name`, `model`, `score`, `quote`, `export`, `to_json` and `from_json` are its interface. The
    other attributes serve the package itself, and may change from one release to the next.
    """

    name: str
    model: str  # the first of the selected models
    all_factors: list[Factor]  # also the controls, which only a claims history needs
    components: list[Component]
    held: dict[str, float] = field(default_factory=dict)  # controls' codes or values
    class_cuts: list[float] | None = None
    own_effects: list[OwnEffect] = field(default_factory=list)
    credibility: dict[str, Any] | None = None  # its structural parameters
    pricing: Pricing | None = None
    large_loss_cap: float | dict[str, float] | None = None  # one value, or by claim type
    deductible: Deductible | dict[str, Deductible] | None = None
    missing: list[str] = field(default_factory=list)
    unseen_levels: str = "reject"
    out_of_range: str | None = None
    zero_prices: str | None = None
    scale: dict[str, Any] | None = None
    effects: Callable[[Workspace], LargeTable] | None = None  # reads those of `own_effects`
    claim_sizes: dict[str | None, ClaimSizes] = field(default_factory=dict)  # by claim type
    derived: list[Definition] = field(default_factory=list)  # the columns that are worked out
    dates: dict[str, Any] = field(default_factory=dict)  # the spec's keys for reading them

    def score(
        self,
        policies: Any,
        *,
        unseen_levels: Literal["reject", "base", "fail"] | None = None,
        out_of_range: Literal["reject", "hold", "accept"] | None = None,
        zero_prices: Literal["reject", "accept"] | None = None,
    ) -> Any:
        """The Spark or pandas DataFrame with the columns of `scores`, and `reject_reason`.

        No row is dropped: one that cannot be rated has a reason in the place of a frequency.
        The choices are the keys under `scoring`, and default to those of the fit.
        """
        from sparkrate.sources.memory import is_pandas
        from sparkrate.sources.opening import require_frame
        from sparkrate.tariff.frames import score_pandas, score_source, score_spark

        tariff, unseen = self._choosing("score", unseen_levels, out_of_range, zero_prices)
        if isinstance(policies, str | os.PathLike):
            return score_source(tariff, policies, unseen)
        require_frame(policies, "policies")
        return (score_pandas if is_pandas(policies) else score_spark)(tariff, policies, unseen)

    def quote(
        self,
        policy: Mapping[str, Any],
        *,
        explain: bool = False,
        bonus_malus_level: int | None = None,
        bonus_malus_factor: float | None = None,
        unseen_levels: Literal["reject", "base", "fail"] | None = None,
        out_of_range: Literal["reject", "hold", "accept"] | None = None,
        zero_prices: Literal["reject", "accept"] | None = None,
    ) -> dict[str, Any]:
        """The figures that `score` gives one policy, by their columns in `scores`.

        A policy that `score` would reject raises `InputError`, which names the field. It needs no
        Spark, and threads may share a tariff. `explain` adds `levels`, `base_rates`,
        `relativities`, `steps` and `warnings`.

        The policy starts where a new one does in the scale, unless `bonus_malus_level` says
        otherwise. Its own effects are looked up by its fields, and are 1 without those fields,
        unless `bonus_malus_factor` gives their product.
        """
        choices = (unseen_levels, out_of_range, zero_prices)
        if (quoter := self._quoters.get(key := repr(choices))) is None:
            from sparkrate.tariff.quoting import Quoter

            quoter = self._quoters.setdefault(key, Quoter(*self._choosing("quote", *choices)))
        return quoter.quote(policy, explain, bonus_malus_level, bonus_malus_factor)

    @cached_property
    def _quoters(self) -> dict[str, Quoter]:
        return {}

    def __getstate__(self) -> dict[str, Any]:
        """A quoter holds a lock, which cannot be copied."""
        return {name: value for name, value in vars(self).items() if name != "_quoters"}

    def _choosing(
        self, caller: str, unseen: str | None, out_of_range: str | None, zero_prices: str | None
    ) -> tuple[Tariff, str]:
        """The tariff under a caller's choices, and what to do with unseen levels."""
        choice: dict[str, Any] = {"unseen_levels": unseen or self.unseen_levels}
        choice |= {"out_of_range": out_of_range, "zero_prices": zero_prices}
        scoring = validated(Scoring, choice, caller)
        return self.under(scoring), scoring.unseen_levels

    def under(self, scoring: Scoring) -> Tariff:
        """With those choices on doubtful prices that are given, in place of its own."""
        return replace(
            self,
            out_of_range=scoring.out_of_range or self.out_of_range,
            zero_prices=scoring.zero_prices or self.zero_prices,
        )

    def export(
        self,
        to: str | os.PathLike[str],
        dialect: Literal["duckdb", "postgres", "spark"] | None = None,
        *,
        experience_columns: bool = False,
    ) -> Path:
        """Writes the rating tables to a .xlsx workbook or a folder of CSV files, or SQL to .sql.

        The SQL is one SELECT that prices a table `policies`, in the `dialect` of a database. With
        `experience_columns`, it reads bonus_malus_factor and bonus_malus_level from that table.
        """
        from sparkrate.tariff.export.writing import export

        return export(self, to, dialect, experience_columns)

    def to_json(self) -> str:
        from sparkrate.tariff.document import as_document

        return as_document(self)

    @staticmethod
    def from_json(text: str) -> Tariff:
        from sparkrate.tariff.document import from_document

        return from_document(text)

    def __repr__(self) -> str:
        factors = ", ".join(factor.name for factor in self.factors) or "no factors"
        models = ", ".join(f"{c.model} ({c.rates.family.name})" for c in self.components)
        return f"<Tariff {self.name}: {models} on {factors}>"

    def _repr_html_(self) -> str:
        from sparkrate.tariff.export.tables import RatingTables
        from sparkrate.tariff.export.writing import as_html

        return as_html(RatingTables(self))

    @cached_property
    def scored(self) -> list[Component]:
        """With the controls and the trend at their held values."""
        return [replace(own, rates=own.rates.holding(self.held)) for own in self.components]

    @cached_property
    def factors(self) -> list[Factor]:
        """Those that a policy needs, to be scored."""
        used = {name for model in self.linear_models for name in model.factors}
        used.update(self.covers.values())
        return [factor for factor in self.all_factors if factor.name in used]

    @cached_property
    def covers(self) -> dict[str | None, str]:
        """By claim type, the factor that says which policies hold it, unless all do."""
        return {
            own.target.claim_type: own.rates.cover for own in self.components if own.rates.cover
        }

    @cached_property
    def random_factors(self) -> set[str]:
        """Those for which an unseen level is simply an effect of 1."""
        models = self.linear_models
        fixed = {name for model in models for name in model.factors if name not in model.random}
        return {factor.name for factor in self.factors} - fixed - set(self.covers.values())

    @cached_property
    def takes_unseen(self) -> set[str]:
        """The factors that have a rate of their own for a level that the fit did not see."""
        return self.random_factors | {own.name for own in self.factors if own.others is not None}

    @property
    def linear_models(self) -> list[LinearModel]:
        smoothed = self.pricing.smoothed_parts if self.pricing else []
        sizes = [m for own in self.claim_sizes.values() for m in (own.size, own.smoothed_size) if m]
        return [component.rates for component in self.scored] + smoothed + sizes

    def models_of(self, section: str) -> list[LinearModel]:
        return [own.rates for own in self.scored if own.target.section == section]

    @cached_property
    def deductible_by_type(self) -> dict[str | None, Deductible]:
        """Only a claim's size has any use for a deductible."""
        kinds = [own.target.claim_type for own in self.scored if own.target.section == "severity"]
        given: dict[str | None, Any] = {
            kind: of_type(self.deductible, kind) for kind in (*kinds, *self.claim_sizes)
        }
        return {kind: own for kind, own in given.items() if own is not None}

    @property
    def deductible_columns(self) -> dict[str | None, str]:
        return {kind: own for kind, own in self.deductible_by_type.items() if isinstance(own, str)}

    @cached_property
    def deductible_factors(self) -> dict[str, tuple[float, float]]:
        """The numeric factors that go by a deductible alone, each with the range it is held in.

        Beyond that, `claim_sizes` gives the credit, and the factor would give it a second time.
        A derived factor may fall as the deductible rises, so it is held at both ends.
        """
        ranges = {}
        for column in (self.deductible_columns[kind] for kind in self.claim_sizes):
            for factor in self.factors:
                if factor.span and factor.column == column:
                    ranges[factor.name] = (-np.inf, factor.span[1])
                elif factor.span and comes_only_from(self.derived, factor.column, column):
                    ranges[factor.name] = (factor.span[0], factor.span[1])
        return ranges

    @property
    def columns(self) -> list[str]:
        """Those that a policy needs, to be scored."""
        groups = (column for effect in self.own_effects for column in effect.columns)
        return [*self.rating_columns, *groups]

    @property
    def rating_columns(self) -> list[str]:
        """Those that its a priori figures need."""
        names = [factor.column for factor in self.factors]
        return [*names, *self.deductible_columns.values()] if self.models_of("severity") else names

    @property
    def discount_column(self) -> str | None:
        return self.pricing.no_claims_discount if self.pricing else None

    @property
    def current_column(self) -> str | None:
        """Of the premiums against which renewals are capped."""
        return self.pricing.caps.column if self.pricing and self.pricing.caps else None

    @property
    def optional_columns(self) -> list[str]:
        """Those that a policy may lack: discount, current premium, a burning cost's deductible."""
        names = [*self.deductible_columns.values(), self.discount_column, self.current_column]
        return [name for name in names if name is not None and name not in self.columns]

    @property
    def reading(self) -> Input:
        """How to read policies that come without a spec."""
        return Input(missing=self.missing, **self.dates)

    @property
    def takes_experience(self) -> bool:
        return self.pricing is not None and self.pricing.experience != "none"

    @property
    def outputs(self) -> list[str]:
        """Its columns in `scores`, apart from those of the scale."""
        names, severities = ["frequency", "risk_class"], len(self.models_of("severity"))
        if self.claim_sizes and self.models_of("frequency"):
            names.append(NET_FREQUENCY)
        if severities and self.pricing:
            names += ["modelled_severity", "severity"]
        elif severities == 1:
            names.append("severity")
        if self.own_effects:
            names.append("bonus_malus_factor")
        if self.pricing:
            a_priori = ["a_priori_premium"] if self.takes_experience else []
            names += [*STEPS[:-1], *a_priori, STEPS[-1]]
            if self.pricing.has_payable:
                names.append(PAYABLE)
            if self.pricing.caps:
                names.append(UNCAPPED)
        return names

    @property
    def frame_outputs(self) -> list[str]:
        """The figures of a policy without a claims history: the scale's only if it is charged."""
        charges_scale = self.scale and self.pricing and self.pricing.experience == "scale"
        return [*self.outputs, *(SCALE_COLUMNS if charges_scale else ())]

    def frequency(self, block: Block) -> Floats:
        """Expected claims per year, of all types."""
        return reduce(operator.add, (model.mean(block) for model in self.models_of("frequency")))

    def figures(
        self,
        mean_of: MeanOf,
        deductibles: Deductibles,
        discount: Floats | None = None,
        current: Floats | None = None,
    ) -> dict[str, Any]:
        """From the models' means to the a priori premium."""
        counts, sizes = (list(map(mean_of, self.models_of(s))) for s in ("frequency", "severity"))
        figures: dict[str, Any] = {"frequency": reduce(operator.add, counts)} if counts else {}
        if (pricing := self.pricing) is None:
            return figures | ({"severity": sizes[0]} if sizes else {})
        costs, claims_left = self.costs(self.scored, mean_of, deductibles)
        if claims_left and counts:
            kinds = [
                own.target.claim_type for own in self.scored if own.target.section == "frequency"
            ]
            figures[NET_FREQUENCY] = sum(
                count * claims_left.get(kind, claims_left.get(None, 1.0))
                for kind, count in zip(kinds, counts, strict=True)
            )
        figures["risk_premium"] = risk = pricing.risk_premium(costs)
        parts = [
            mean_of(part) * self.deductible_relativity(mean_of, deductibles, part.cover)
            if self.claim_sizes
            else mean_of(part)
            for part in pricing.smoothed_parts
        ]
        figures["gross_premium"] = reduce(operator.add, parts) if parts else risk
        if sizes:
            with np.errstate(invalid="ignore"):  # a policy that holds no cover has no severity
                modelled = reduce(operator.add, costs.values())
                figures["modelled_severity"] = modelled / figures["frequency"]
                figures["severity"] = risk / figures["frequency"]
        if current is not None:
            figures[CURRENT] = current
        gross = figures["gross_premium"]
        return figures | pricing.steps(gross, paid_claims(figures), discount, current)

    def costs(
        self, components: Sequence[Component], mean_of: MeanOf, deductibles: Deductibles
    ) -> tuple[dict[str | None, Floats], dict[str | None, Floats]]:
        """By claim type: a year's modelled cost, and the share of claims above the deductible.

        `components` are the tariff's own, or the same models for other years or without a fold.
        """
        modelled = {kind: own.modelled(deductibles[kind]) for kind, own in self.claim_sizes.items()}
        costs = dict(modelled_costs(components, mean_of, {**deductibles, **modelled}, NUMPY))
        models, claims_left = {own.target: own.rates for own in components}, {}
        for kind, own in self.claim_sizes.items():
            size = models.get(Target("severity", kind), own.size)
            cost, claims = own.left(deductibles[kind], mean_of(size) if size else 1.0)
            costs[kind] = costs[kind] * cost * own.cost_loading
            claims_left[kind] = claims * own.claims_loading
        return costs, claims_left

    def claim_sizes_of(self, cover: str | None) -> dict[str | None, ClaimSizes]:
        """Of the type that has this cover, or for None of the types that all policies hold."""
        return {k: own for k, own in self.claim_sizes.items() if self.covers.get(k) == cover}

    def deductible_relativity(
        self, mean_of: MeanOf, deductibles: Deductibles, cover: str | None = None
    ) -> Any:
        """What each policy's deductible multiplies the smoothed tariff of one cover by."""
        relativity: Any = 1.0
        for kind, own in self.claim_sizes_of(cover).items():
            size = mean_of(own.smoothed_size) if own.smoothed_size else 1.0
            left = own.left(deductibles[kind], size)[0]
            relativity = relativity - own.share * (1 - left)
        return np.maximum(relativity, 0.0)

    def figures_of(self, block: Block) -> dict[str, Floats]:
        """For the rows of the fitted portfolio."""
        discount = block.values.get("no_claims_discount") if self.discount_column else None
        mean_of = cache(lambda model: model.mean(block))
        return self.figures(mean_of, self.deductibles(block), discount)

    def deductibles(self, block: Block) -> Deductibles:
        """Of the rows of the fitted portfolio."""
        is_by_type = isinstance(self.deductible, dict)
        keys = {k: deductible_key(k if is_by_type else None) for k in self.deductible_columns}
        return self.deductible_by_type | {kind: block.values[key] for kind, key in keys.items()}
