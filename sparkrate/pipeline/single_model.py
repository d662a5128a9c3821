"""`fit_model`: one model on a DataFrame, with no spec file and no output."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

from sparkrate.engine.selection import Contest, fit_candidates
from sparkrate.portfolio.inputs import Inputs
from sparkrate.portfolio.portfolio import read_portfolio
from sparkrate.progress import Stages, log
from sparkrate.rating.effects import experience_effects, factor_effects
from sparkrate.rating.scoring import Rating
from sparkrate.rating.tariff import Tariff
from sparkrate.runtime.dataset import Workspace
from sparkrate.runtime.session import frame_of
from sparkrate.spec.load import validated
from sparkrate.spec.model import Spec
from sparkrate.store import results

if TYPE_CHECKING:
    import pandas as pd
    from pyspark.sql import DataFrame

    from sparkrate.portfolio.portfolio import Portfolio


class Model:
    """A fitted model. Its tables have the columns of the Delta tables with the same names."""

    def __init__(self, contest: Contest, portfolio: Portfolio, inputs: Inputs) -> None:
        self._contest, self._fitted, self._inputs = contest, contest.selected, inputs
        self._rating = Rating.of(self._fitted, portfolio.factors, inputs)
        self._factor_effects = factor_effects(self._fitted, portfolio)
        self._mode, self._passes = portfolio.mode, portfolio.cells.workspace.passes
        rejected = portfolio.ledger.reasons.items()
        self.warnings: list[str] = [
            *(f"Rejected for {reason}: {totals.rows:,.0f} rows." for reason, totals in rejected),
            *portfolio.warnings,
            *contest.warnings,
        ]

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
        (row,) = results.models_table(self._contest).drop_columns(["model", "selected"]).to_pylist()
        return {**row, "parameters": self._fitted.parameters}

    @cached_property
    def cv_scores(self) -> pd.DataFrame:
        return results.cv_scores_table([self._fitted]).drop_columns("model").to_pandas()

    @property
    def random_effects(self) -> DataFrame:
        """A Spark DataFrame, since there may be millions."""
        if self._rating.experience:
            return experience_effects(self._fitted, self._rating, self._inputs).drop("model")
        return frame_of(self._factor_effects).drop("model")

    @property
    def tariff(self) -> Tariff:
        return Tariff(
            "tariff", self._fitted.name, self._rating, _effects=lambda: self.random_effects
        )

    def __repr__(self) -> str:
        fitted = self._fitted
        return (
            f"<Model {fitted.candidate.family}: {fitted.free_parameters} parameters, "
            f"log-likelihood {fitted.statistics['log_likelihood']:.3f}>"
        )


def fit_model(
    policies: Any,
    terms: Sequence[str],
    *,
    claim_count: str = "claim_count",
    exposure: str | Mapping[str, Any] | None = None,
    family: str = "poisson",
    zero_terms: Sequence[str] = (),
    random: Mapping[str, str] | None = None,
    factors: Mapping[str, Mapping[str, Any]] | None = None,
    id: str | Sequence[str] = (),
    cross_validation: Mapping[str, Any] | None = None,
    mode: str = "auto",
) -> Model:
    """Fits one model to a Spark or pandas DataFrame, or to a path.

    The arguments are the spec's keys of the same names. A term that is not in `factors` is a
    categorical column. Without `exposure`, each row counts as one year.
    """
    terms, zero_terms = (
        [each] if isinstance(each, str) else list(each) for each in (terms, zero_terms)
    )
    candidate = {"family": family, "terms": terms, "zero_terms": zero_terms, "random": random or {}}
    entries = {
        "name": family,
        "output": "",
        "policies": {"id": id, "exposure": exposure, "claim_count": claim_count},
        "factors": {**{term: {} for term in terms + zero_terms}, **(factors or {})},
        "frequency": {family: candidate},
        "cross_validation": False if cross_validation is None else cross_validation,
        "engine": {"mode": mode},
    }
    spec, workspace, stages = validated(Spec, entries, "fit_model"), Workspace(), Stages()
    inputs = Inputs(spec, policies)
    with workspace.cleanup:
        with stages("Reading the portfolio"):
            portfolio = read_portfolio(inputs, workspace)
        model = Model(fit_candidates(spec, portfolio, stages), portfolio, inputs)
    for warning in model.warnings:
        log.warning("%s", warning)
    return model
