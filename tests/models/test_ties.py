"""The one-standard-error rule."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy.special import xlogy

from sparkrate.models.ties import gap_std_error, is_tie
from tests.support import compare_models, dummies, portfolio, spec_for

TERMS = ["zone", "fuel", "age"]


def with_a_weak_factor(seed):
    data = portfolio(3000, seed)
    claims = np.random.default_rng(seed).poisson(0.06 * data.exposure * (data.fleet % 2))
    return data.assign(odd=data.fleet % 2, claim_count=data.claim_count + claims)


def fold_deviances(data, design):
    """The mean deviance of each held-out fold, by statsmodels."""
    found = []
    for fold in range(4):
        own, y = (data.fold == fold).to_numpy(), data.claim_count
        model = sm.GLM(y[~own], design[~own], sm.families.Poisson(), exposure=data.exposure[~own])
        mean = model.fit().predict(design[own], exposure=data.exposure[own])
        found.append(np.mean(2 * (xlogy(y[own], y[own] / mean) - y[own] + mean)))
    return np.array(found)


def compared(data, rule):
    spec = spec_for(
        policies={"claim_amount": None},
        frequency={"large": {"terms": [*TERMS, "odd"]}, "small": {"terms": TERMS}, "flat": {}},
        cross_validation={"column": "fold", "rule": rule},
    )
    spec["factors"]["odd"] = {}
    spec["frequency"]["flat"]["terms"] = []
    return compare_models(spec, data)


@pytest.mark.parametrize(
    ("seed", "is_within", "selected"), [(4, True, "small"), (6, False, "large")]
)
def test_the_simplest_within_one_standard_error_is_selected(seed, is_within, selected):
    data = with_a_weak_factor(seed)
    small = dummies(data)
    gaps = fold_deviances(data, small) - fold_deviances(data, np.column_stack([small, data.odd]))
    std_error = gaps.std(ddof=1) / 2
    assert gaps.mean() > 0
    assert (gaps.mean() < std_error) == is_within

    comparison = compared(data, "one_standard_error")
    assert comparison.selected.name == selected
    pair = comparison.models["small"], comparison.models["large"]
    assert gap_std_error(*pair, "deviance") == pytest.approx(std_error, rel=1e-5)
    assert compared(data, "lowest_error").selected.name == "large"


def test_models_that_are_all_but_the_same_tie_however_steady_their_gap():
    assert is_tie("deviance", 3.8e-7, 0.48, 1e-8)
    assert not is_tie("deviance", 3.8e-4, 0.48, 1e-5)
    assert not is_tie("deviance", 3.8e-4, 0.48, None)
