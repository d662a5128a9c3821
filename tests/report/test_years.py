"""The report's sections on stability and on caps."""

import html

import numpy as np
import pytest

import sparkrate
from tests.models.test_stability import book


@pytest.fixture(scope="module")
def fit(tmp_path_factory):
    data = book(8000, times=lambda own: np.where((own.zone == "b") & (own.year == 2023), 1.8, 1))
    data["now"] = np.where(data.zone == "a", 200, 600)
    data["zone"] = data.zone.replace({"a": "_a", "b": "<b>"})
    spec = {
        "name": "years",
        "output": tmp_path_factory.mktemp("years"),
        "policies": {"exposure": "exposure", "claim_count": "claims", "claim_amount": "paid"},
        "factors": {"zone": {}},
        "frequency": {"count": {"terms": ["zone"]}},
        "severity": {"size": {"terms": []}},
        "premium": {"current": "now", "max_change": {"up": 0, "down": 0.05}},
    }
    return sparkrate.fit(spec, policies=data), data


def test_the_chart_has_each_years_relativities(fit):
    run, data = fit
    lines = {own.get_label()[1:]: own for own in run.chart("relativities_by_year").axes[0].lines}
    totals = data.groupby(["zone", "year"])[["claims", "exposure"]].sum()
    rates = totals.claims / totals.exposure
    drawn = lines["<b>"].get_ydata() / lines["_a"].get_ydata()
    assert drawn == pytest.approx(rates["<b>"] / rates["_a"])


def test_the_chart_of_caps_has_every_capped_renewal(fit):
    run, data = fit
    rises = run.chart("caps").axes[0].containers[0]
    assert rises[-1].get_height() == pytest.approx((data.zone == "_a").mean())


def test_both_sections_are_in_the_report(fit, tmp_path):
    page = fit[0].report(tmp_path / "report.html").read_text()
    assert "&lt;b&gt; in 2023, +" in page
    for part in ("Of 1 tested, 1 has relativities", "Caps on renewals", "rises of 0%", "never"):
        assert part in html.unescape(page)
