"""A searched tariff, with a surface and a pair, goes through the steps of pricing."""

import numpy as np
import pytest

from benchmarks import planted
from sparkrate.pricing.prediction import regions
from tests.pricing.plain_book import built

DATA = planted.policies(12_000, seed=6).assign(
    discount=lambda rows: 0.1 * (rows.id % 4),
    lat=lambda rows: rows.lat.mask(rows.id % 70 == 0),
    today=500.0,
)
NAMES = ["age", "value", "make", "fuel", "area", "height"]


def fitted(**sections):
    models = {
        "factors": {name: planted.FACTORS[name] for name in NAMES},
        "frequency": {"glm": {"terms": NAMES, "interactions": 1}},
        "severity": {"gamma": {"terms": ["age", "make"]}},
        "cross_validation": False,
        "adequacy": False,
    }
    fit = built(planted.spec(**models | sections), DATA)
    assert {"value_2", "area"} <= {factor.name for factor in fit.tariff.factors}
    return fit


def test_a_smoothed_tariff_collects_the_claims_after_discounts():
    premium = {"no_claims_discount": "discount", "fixed": {"make": {"make 3": 0.9}}}
    tariff = fitted(premium=premium).tariff
    paid = tariff.score(DATA).payable_premium.to_numpy() @ DATA.exposure.to_numpy()
    assert paid == pytest.approx(DATA.claim_amount.sum(), rel=1e-6)


def test_caps_hold_and_cells_have_each_factor_once(monkeypatch):
    monkeypatch.setattr(regions, "MOST_CELLS", 10)
    premium = {"current": "today", "max_change": {"up": 0.1, "down": 0.2}}
    fit = fitted(premium=premium, prediction={"ordinal": ["age", "height"]})
    prices = fit.tariff.score(DATA).premium
    assert np.array([prices.min(), prices.max()]) == pytest.approx([400, 550])
    cells = fit.tables["prediction_intervals"].to_pandas()
    assert set(cells.columns[:5]) == set(NAMES) - {"height"}
    assert "value_2" not in cells
    assert cells.exposure.sum() == pytest.approx(DATA.exposure.sum())
    assert any("the fit went on without power_normal" in text for text in fit.warnings)
