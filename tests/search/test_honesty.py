"""A fold's error comes from a model whose choices were made without that fold."""

import numpy as np
import pytest

from benchmarks import planted
from tests.support import compare_models

TYPED = {"age": {"bands": [25, 40, 55, 70]}, "make": {}, "colour": {}, "garage": {}}
CHOOSING = {
    "a search": (planted.FACTORS, {"interactions": "auto"}),
    "forward selection": (TYPED, {"select": "forward"}),
    "a penalty's strength": (TYPED, {"penalty": "ridge"}),
}


def compared(data, factors, keys):
    frequency = {"chosen": {"terms": list(factors), **keys}, "flat": {"terms": []}}
    spec = planted.spec(factors=factors, frequency=frequency, cross_validation={"column": "fold"})
    spec["policies"] |= {"claim_amount": None}
    return compare_models(spec, data.assign(fold=data.id % 3))


@pytest.mark.parametrize(("factors", "keys"), CHOOSING.values(), ids=CHOOSING)
def test_a_folds_own_claims_cannot_change_its_model(factors, keys):
    data = planted.policies(9_000, seed=5)
    is_changed = (data.id % 3 == 0) & data.colour.isin(["a", "b"])
    changed = data.assign(claim_count=data.claim_count + 2 * is_changed)

    def predictions(data):
        comparison = compared(data, factors, keys)
        (blocks,) = (own.blocks for own in comparison.portfolios.values())
        models = comparison.models["chosen"].fold_models
        return [np.sort(np.concatenate(list(map(models[n].predict, blocks)))) for n in (0, 1)]

    before, after = predictions(data), predictions(changed)
    assert after[0] == pytest.approx(before[0], rel=1e-5)
    assert after[1] != pytest.approx(before[1], rel=0.1)


def test_noise_is_dropped_and_no_gain_is_claimed():
    kept, gains = 0, []
    for seed in range(4):
        models = compared(planted.policies(9_000, seed, strength=0), *CHOOSING["a search"]).models
        kept += len(set(models["chosen"].rates.factors) - {"fuel"})
        gains.append(models["flat"].cv_error("deviance") - models["chosen"].cv_error("deviance"))
    assert kept <= 2  # of 32 factors and 112 pairs
    assert np.mean(gains) < 0
