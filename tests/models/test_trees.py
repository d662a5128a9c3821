"""Boosted trees as a learner: what they honour, what they refuse, and what they may not see."""

import sys

import numpy as np
import pandas as pd
import pytest

import sparkrate
from sparkrate import InputError, SparkrateError
from sparkrate.compute.dataset import Workspace
from sparkrate.models.trees.boosting import Booster, matrix_of
from sparkrate.models.trees.learner import TreeLearner
from sparkrate.models.trees.sample import Sample
from sparkrate.portfolio.inputs import Inputs
from sparkrate.portfolio.reading import read_portfolio
from sparkrate.spec.load import load_spec
from sparkrate.spec.premium import COHORT
from sparkrate.stats.block import Block, number_key
from sparkrate.stats.folds import Fold
from sparkrate.stats.measures import MetricOptions
from tests.support import compare_models, portfolio, read, spec_for

TERMS = ["zone", "fuel", "age"]
FACTORS = {"zone": {}, "fuel": {}, "age": {"numeric": "linear"}}


def with_trees(section="frequency", factors=None, sections=None, **keys):
    models = {"glm": {"terms": []}, "trees": {"learner": "boosted_trees", "terms": TERMS} | keys}
    given = {"cross_validation": {"folds": 2}, "frequency": {}, section: models}
    return spec_for(factors=FACTORS | (factors or {}), **given | (sections or {}))


def fitted(data, *arguments, **keys):
    """The trees, and the rows as one block."""
    comparison = compare_models(with_trees(*arguments, **keys), data)
    trees = comparison.models["trees"]
    return trees, Block.concatenate(list(comparison.portfolios[trees.candidate.target].blocks))


def at(rows, factor, code):
    return Block(rows.codes | {factor: np.full(len(rows), code)}, rows.values)


@pytest.fixture(scope="module")
def data():
    return portfolio(8000)


def test_the_tables_predict_as_lightgbm_does(monkeypatch):
    """With missing numbers, levels too small for a bin, and more values than there are bins."""
    data, random = portfolio(12_000), np.random.default_rng(1)
    data["value"] = np.where(data.id % 9, random.lognormal(size=len(data)), np.nan)
    data["make"] = [f"m{number}" for number in random.geometric(0.1, len(data))]
    data["age"] = data.age.mask(data.id % 13 == 0)
    risk = data.value.fillna(9) ** 0.3 * data.age.fillna(99) / 50 * data.make.str.len()
    data["claim_count"] = random.poisson(risk * np.where(data.zone == "b", 2, 1) * data.exposure)
    grown, grow = [], Booster.grow
    monkeypatch.setattr(Booster, "grow", lambda *given: grown.append(grow(*given)) or grown[-1])
    factors = {"value": {"numeric": "log"}, "make": {}}
    trees, rows = fitted(data, factors=factors, terms=[*TERMS, "value", "make"])
    model = trees.full_model
    assert np.count_nonzero(model.leaf_values, axis=1).max() > 8
    expected = model.base * grown[0].predict(matrix_of(model.features, rows))
    assert model.predict(rows) == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize("section", ["frequency", "severity", "burning_cost"])
def test_they_find_the_true_means(section):
    data, random = portfolio(20_000), np.random.default_rng(1)
    risk = np.where((data.zone == "b") & (data.age < 50), 2, 1)
    claims = random.poisson(0.5 * risk * data.exposure)
    data = data.assign(claim_count=claims, claim_amount=random.gamma(4 * claims, 250 * risk))
    trees, rows = fitted(data, section)
    risk = np.where((rows.codes["zone"] == 1) & (rows.codes["age"] < 50 - 18), 2, 1)
    truth = {"frequency": 0.5 * risk, "severity": 1000 * risk, "burning_cost": 500 * risk**2}
    ratio = trees.full_model.predict(rows) / truth[section]
    assert [ratio[risk == own].mean() for own in (1, 2)] == pytest.approx([1, 1], abs=0.1)


def test_a_folds_own_claims_have_no_part_in_its_trees_or_rounds(data):
    by_column = {"cross_validation": {"column": "fold"}}
    before, rows = fitted(data, sections=by_column)
    changed = data.assign(claim_count=np.where(data.fold == 0, data.age % 3, data.claim_count))
    after, _ = fitted(changed, sections=by_column)
    predictions = [[own.fold_models[n].predict(rows) for own in (before, after)] for n in (0, 1)]
    assert np.array_equal(*predictions[0])
    assert not np.allclose(*predictions[1])


def test_offsets_fixed_relativities_and_monotone_hold_for_every_row(data):
    data = data.assign(value=np.random.default_rng(1).uniform(1, 3, len(data)))
    keys = {"offset": ["value"], "fixed": {"zone": {"d": 0.5}}, "monotone": {"age": "increasing"}}
    trees, rows = fitted(data, factors={"value": {"numeric": "log"}}, **keys)
    predict, key = trees.fold_models[0].predict, number_key("value")
    doubled = Block(rows.codes, rows.values | {key: 2 * rows.values[key]})
    assert predict(doubled) == pytest.approx(2 * predict(rows))
    assert predict(at(rows, "zone", 3)) == pytest.approx(0.5 * predict(at(rows, "zone", 0)))
    assert np.mean(predict(at(rows, "zone", 2)) / predict(at(rows, "zone", 0))) < 0.7
    # In truth the young claim more.
    by_age = np.array([predict(at(rows, "age", code)) for code in range(0, 62, 5)])
    assert (np.diff(by_age, axis=0) >= 0).all()


def test_a_given_trend_reaches_a_year_that_the_trees_never_saw(data):
    premium = {"year": "year", "rating_period": 2026, "trend": {"frequency": 0.1}}
    sections = {"premium": premium, "cross_validation": {"time": "year"}}
    trees, rows = fitted(data.assign(year=2021 + data.id % 3), sections=sections)
    predict = trees.fold_models[1].predict
    assert predict(at(rows, COHORT, 2)) == pytest.approx(1.1**2 * predict(at(rows, COHORT, 0)))


def test_a_sample_keeps_the_rare_claims_and_stands_for_all_rows():
    data = portfolio(40_000, zero_share=0.9)
    sample = Sample.of(read(with_trees(), data), TERMS, 8000, seed=0)
    values = sample.rows.values
    assert (len(sample.rows), sample.out_of) == (pytest.approx(8000, rel=0.03), 40_000)
    assert values["claim_count"].sum() == data.claim_count.sum()
    assert values["exposure"].sum() == pytest.approx(data.exposure.sum(), rel=0.03)


def test_mode_partitions_and_order_change_nothing(data, spark):
    """Policies have two rows each, and are sampled."""
    data = data.assign(id=data.id // 2)
    here, rows = fitted(data, max_rows=3000)
    frame = spark.createDataFrame(data.sample(frac=1, random_state=1)).repartition(2)
    factors = {"age": {"bands": list(range(19, 80))}}  # which takes fewer passes than a number
    spec = with_trees(factors=factors, sections={"engine": {"mode": "distributed"}}, max_rows=3000)
    loaded, workspace = load_spec(spec), Workspace()
    with workspace.cleanup:
        spread = read_portfolio(Inputs(loaded, frame), workspace)
        there = TreeLearner(loaded, spread, MetricOptions()).fit("", loaded.candidates["trees"])
        results = there.validate([Fold(0), Fold(1)])
    assert spread.mode == "distributed"
    assert there.describe().parameters["sampled_rows"] == pytest.approx(3000, rel=0.1)
    assert sum(result.errors.rows for result in results) == len(data)
    for number, result in enumerate(results):
        assert np.array_equal(result.model.predict(rows), here.fold_models[number].predict(rows))


@pytest.mark.parametrize("rows", [12, 400])
def test_with_nothing_to_split_on_they_give_the_flat_rate(rows):
    data = pd.DataFrame({"id": range(rows), "zone": "a", "fuel": "gas", "age": 30, "exposure": 1})
    trees, block = fitted(data.assign(claim_count=data.id % 2, claim_amount=1))
    assert trees.full_model.predict(block) == pytest.approx(0.5)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"penalty": "ridge"}, "takes no penalty"),
        ({"select": "forward"}, "takes no select"),
        ({"random": {"fleet": "gamma"}}, "takes no random"),
        ({"family": "zip"}, "has the poisson loss"),
        ({"section": "burning_cost", "power": "estimate"}, "cannot estimate the power"),
        ({"terms": []}, "needs at least one factor"),
        ({"learner": "linear", "max_rows": 5000}, "max_rows is for learner: boosted_trees"),
        ({"fixed": {"age": 1.01}, "monotone": {"age": "increasing"}}, "both fixed and monotone"),
        ({"sections": {"cross_validation": False}}, "cross_validation, which is off"),
        ({"claim_type": "glass"}, "no other model is of the frequency of glass"),
        (
            {"sections": {"severity": {"alone": {"learner": "boosted_trees", "terms": TERMS}}}},
            "sets no prices",
        ),
    ],
)
def test_what_they_cannot_honour_is_refused(keys, message):
    with pytest.raises(InputError, match=message):
        load_spec(with_trees(**keys))


def test_without_lightgbm_the_error_names_the_extra(data, monkeypatch):
    monkeypatch.setitem(sys.modules, "lightgbm", None)
    with pytest.raises(SparkrateError, match=r'pip install "sparkrate\[trees\]"'):
        sparkrate.check(with_trees(), policies=data)
