import numpy as np
import pytest

from sparkrate.stats.block import Block, code_type
from sparkrate.stats.design import Predictor

SIZES = {"a": 7, "b": 22, "c": 2, "d": 300, "e": 1, "f": 12, "g": 256}
ROWS = 2000


def one_hot(block, terms):
    return np.hstack([np.ones((ROWS, 1)), *(np.eye(SIZES[t])[block.codes[t]] for t in terms)])


@pytest.mark.parametrize("crossed", [False, True])
@pytest.mark.parametrize("terms", ["", "e", "a", "d", "ge", "abc", "fedcbag"])
def test_products_equal_those_of_the_one_hot_matrix(terms, crossed):
    random = np.random.default_rng(1)
    codes = {
        name: random.integers(size, size=ROWS, dtype=code_type(size))
        for name, size in SIZES.items()
    }
    block, weights = Block(codes, {"exposure": np.ones(ROWS)}), random.normal(size=ROWS)
    x, z = one_hot(block, terms), one_hot(block, "bf")
    predictor = Predictor({t: SIZES[t] for t in terms})
    design = predictor.design(block, crossed=crossed)
    other = Predictor({t: SIZES[t] for t in "bf"}).design(block, crossed=True)
    beta, group = random.normal(size=x.shape[1]), random.integers(9, size=ROWS)

    square, cross = np.zeros((x.shape[1],) * 2), np.zeros((x.shape[1], z.shape[1]))
    totals = design.add_square(weights, square)
    design.add_cross(weights, other, cross)

    def check(ours, dense):
        np.testing.assert_allclose(np.broadcast_to(ours, dense.shape), dense, atol=1e-10)

    check(design.exp_times(beta), np.exp(x @ beta))
    check(design.totals(weights), x.T @ weights)
    check(totals, x.T @ weights)
    by_group = x.T @ (np.eye(9)[group] * weights[:, None])
    check(predictor.totals_by(block, group, 9, weights), by_group)
    check(design.totals_by(group, 9, weights), by_group)
    if terms:
        betas, training = random.normal(0, 0.3, (len(beta), 4)), random.integers(2, size=(9, 4)) / 1
        expected = weights[:, None] * np.exp(x @ betas) * training[group]
        check(design.expected_totals(betas, weights, group, training), x.T @ expected)
    check(square, x.T @ (x * weights[:, None]))
    check(cross, x.T @ (z * weights[:, None]))
