"""A model that is not linear is validated and compared by the same code, on the same folds."""

from dataclasses import dataclass

import numpy as np
import pytest
import statsmodels.api as sm

from sparkrate import SparkrateError
from sparkrate.api.run_summary import candidates_of
from sparkrate.compute import placement
from sparkrate.compute.dataset import Workspace
from sparkrate.diagnostics.tables import adequacy_tables
from sparkrate.models import validation
from sparkrate.models.interface import CandidateFit, Learner
from sparkrate.models.learners import LEARNERS
from sparkrate.models.model import FittedModel
from sparkrate.models.selection import best_of, fit_candidates
from sparkrate.portfolio.inputs import Inputs
from sparkrate.portfolio.reading import read_portfolio
from sparkrate.pricing.premium.routes import routes_of
from sparkrate.progress import Stages
from sparkrate.spec.candidates import Candidate
from sparkrate.spec.load import load_spec
from sparkrate.stats.block import FOLD
from sparkrate.stats.folds import Fold
from sparkrate.store import results
from tests.support import portfolio, running_jobs_on, spec_for

TERMS = ["zone", "fuel"]
FOLDS = 4


def cell_of(block, sizes):
    cell = np.zeros(len(block), int)
    for name, size in sizes.items():
        cell = cell * size + block.codes[name]
    return cell


@dataclass
class CellMeans:
    """The mean of each combination of levels, which no main effects can give."""

    sizes: dict
    means: np.ndarray
    depends_on_exposure = False

    def predict(self, block):
        return self.means[cell_of(block, self.sizes)]


class CellMeansFit(CandidateFit):
    def __init__(self, name, candidate, rows, metric_options):
        super().__init__(rows, metric_options)
        self.name, self.candidate = name, candidate
        self.sizes = sizes = {term: len(rows.factors[term]) for term in candidate.terms}
        shape = (int(np.prod(list(sizes.values()))), len(rows.folds))

        def totals(block):
            index = cell_of(block, sizes) * shape[1] + block.codes.get(FOLD, 0)
            names = ("claim_count", "exposure")
            return np.array([block.tally(n, index, np.prod(shape)).reshape(shape) for n in names])

        self.totals = rows.cells.sum(totals)

    def model(self, folds):
        claims, exposure = self.totals[:, :, folds].sum(axis=2)
        return CellMeans(self.sizes, claims / exposure * (self.portfolio.mean_claim or 1))

    def describe(self):
        model = self.model(slice(None))
        return FittedModel(
            self.name, self.candidate, True, 1, [], len(model.means), full_model=model
        )

    def fit_folds(self, folds):
        return [self.model(fold.trains_on(np.arange(self.totals.shape[2]))) for fold in folds]


class CellMeansLearner(Learner):
    def fit(self, name, candidate):
        return CellMeansFit(name, candidate, self.portfolio, self.metric_options)


@pytest.fixture(autouse=True)
def cell_means(monkeypatch):
    """A candidate with `max_iterations: 7` goes to that learner, for which there is no key."""
    monkeypatch.setitem(LEARNERS, "cell_means", CellMeansLearner)
    learner = property(lambda self: "cell_means" if self.max_iterations == 7 else "linear")
    monkeypatch.setattr(Candidate, "learner", learner, raising=False)


def challenger(terms=TERMS, **keys):
    return {"terms": terms, "max_iterations": 7, **keys}


@pytest.fixture(scope="module")
def data():
    """Petrol cars claim three times as often, for three times as much, in zone b alone."""
    data, random = portfolio(20_000), np.random.default_rng(1)
    risk = np.where((data.zone == "b") & (data.fuel == "petrol"), 3, 1)
    claims = random.poisson(0.3 * risk * data.exposure)
    return data.assign(claim_count=claims, claim_amount=random.gamma(2 * claims, 500 * risk))


def compared(data, **sections):
    spec = load_spec(spec_for(**{"cross_validation": {"column": "fold"}} | sections))
    rows = read_portfolio(Inputs(spec, data), Workspace(), rows_wanted=True)
    return spec, fit_candidates(spec, rows, Stages())


def out_of_fold_means(data, total, weight):
    """Each row's cell mean over the other folds, by pandas."""
    whole, own = (
        data.groupby(keys)[[total, weight]].transform("sum") for keys in (TERMS, [*TERMS, "fold"])
    )
    return (whole[total] - own[total]) / (whole[weight] - own[weight])


def test_a_challenger_for_the_frequency_is_measured_and_ranked_but_sets_no_price(data):
    spec, comparison = compared(data, frequency={"glm": {"terms": TERMS}, "cells": challenger()})
    glm, cells = comparison.models.values()
    expected = data.exposure * out_of_fold_means(data, "claim_count", "exposure")
    deviance = sm.families.Poisson().deviance(data.claim_count, expected) / len(data)
    assert cells.cv_error("deviance") == pytest.approx(deviance, rel=1e-10)
    assert cells.cv_error("mse") == pytest.approx(((data.claim_count - expected) ** 2).mean())
    assert cells.cv_error("log_likelihood") is None
    for model in (glm, cells):
        assert [fold.rows for fold in model.fold_errors.values()] == [len(data) / FOLDS] * FOLDS

    assert best_of([glm, cells], "deviance") is cells
    assert comparison.selected is glm
    summary = candidates_of(comparison)[1]
    assert glm.cv_error("deviance") - summary["deviance"] > 3 * summary["gap_std_error"] > 0

    tables = adequacy_tables(spec, comparison)
    one_way = tables["one_way"].to_pandas().query("model == 'cells' and factor in @TERMS")
    assert list(one_way.actual_to_expected) == pytest.approx([1] * 6)
    assert tables["lift"].to_pandas().query("model == 'cells'").out_of_fold.sum() == 20
    assert set(tables["term_tests"]["model"].to_pylist()) == {"glm"}
    models = results.models_table(comparison).to_pandas().set_index("model")
    assert list(models.selected) == [True, False]
    assert models.gini["cells"] > models.gini["glm"] > 0


@pytest.mark.parametrize(
    ("section", "weight", "family", "keys"),
    [
        ("severity", "claim_count", sm.families.Gamma(), {}),
        ("burning_cost", "exposure", sm.families.Tweedie(var_power=1.5), {"power": 1.5}),
    ],
)
def test_a_challenger_for_amounts(data, section, weight, family, keys):
    models = {"linear": {"terms": TERMS, **keys}, "cells": challenger()}
    _, comparison = compared(data, **{section: models})
    rows = data[data[weight] > 0]
    observed = rows.claim_amount / rows[weight]
    predicted = out_of_fold_means(rows, "claim_amount", weight)
    deviance = family.deviance(observed, predicted, rows[weight]) / rows[weight].sum()
    linear, cells = comparison.models["linear"], comparison.models["cells"]
    assert cells.cv_error("deviance") == pytest.approx(deviance, rel=1e-9)
    assert cells.cv_error("mse") == pytest.approx(
        np.average((observed - predicted) ** 2, weights=rows[weight])
    )
    assert best_of([linear, cells], "deviance") is cells
    assert [route.costing_models[-1].name for route in routes_of(comparison)] == ["linear"]


def test_forward_selection_needs_only_predictions(data):
    factors = {"zone": {}, "fuel": {}, "noise": {}}
    models = {"glm": {"terms": []}, "cells": challenger(["noise", *TERMS], select="forward")}
    _, comparison = compared(data.assign(noise=data.fleet % 5), factors=factors, frequency=models)
    assert comparison.models["cells"].candidate.terms == TERMS


@pytest.mark.parametrize(
    ("section", "family"),
    [("frequency", "poisson"), ("frequency", "hurdle_poisson"), ("severity", "lognormal")],
)
def test_a_linear_model_has_the_same_errors_from_its_predictions_alone(data, section, family):
    _, comparison = compared(data, **{section: {"model": {"family": family, "terms": TERMS}}})
    folds = [Fold(number) for number in range(FOLDS)]
    from_predictions = CandidateFit.validate(comparison.fits["model"], folds)
    recorded = comparison.models["model"].fold_errors.values()
    for result, errors in zip(from_predictions, recorded, strict=True):
        for metric in ("deviance", "mse"):
            assert result.errors.mean(metric) == pytest.approx(errors.mean(metric), rel=1e-7)


def test_the_folds_of_a_linear_model_share_their_passes(data):
    def passes(folds):
        models = {"zip": {"family": "zip", "terms": TERMS}}
        _, comparison = compared(data, frequency=models, cross_validation={"folds": folds})
        return comparison.fits["zip"].portfolio.blocks.workspace.passes

    assert 0 < passes(20) < passes(2) + 18


def test_a_challenger_alone_gives_no_tariff(data):
    with pytest.raises(SparkrateError, match="none can set prices:\n  cells: is only compared"):
        compared(data, frequency={"cells": challenger()})


def test_a_challengers_folds_can_be_spark_partitions(data, spark, monkeypatch):
    models = {"glm": {"terms": TERMS}, "cells": challenger()}
    monkeypatch.setattr(validation, "SECONDS_WORTH_A_JOB", 0)
    monkeypatch.setattr(placement, "on_one_machine", lambda: False)
    with running_jobs_on(spark):
        cells = compared(data, frequency=models)[1].models["cells"]
    expected = data.exposure * out_of_fold_means(data, "claim_count", "exposure")
    assert cells.cv_error("mse") == pytest.approx(((data.claim_count - expected) ** 2).mean())
