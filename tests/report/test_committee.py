"""The report's first page and its tariff, on a portfolio whose rates are known exactly."""

import html
import re
from dataclasses import replace
from itertools import product
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import sparkrate
from sparkrate.api.run import stored_run
from sparkrate.portfolio.levels import Factor
from sparkrate.report import figures, opening, rendering
from sparkrate.report.columns import columns_of
from sparkrate.report.importance import Importance, importances
from sparkrate.report.model_comparison import TargetComparison
from sparkrate.report.report_data import ReportData
from sparkrate.report.sections import risks, tariff
from sparkrate.report.shaded import Tiles
from sparkrate.tariff.tariff import Tariff
from tests.report.browser import needs_browser, printed_pages

ZONES = {"north": 1, "south": 3}
AGES = {20: 4, 30: 2, 50: 1, 70: 1}
EXPOSURE, SIZE, TODAY = 40_000.0, 500.0, 40.0


def book():
    """Every combination has the same exposure, and just the claims that its factors give."""
    data = pd.DataFrame(
        product(ZONES, AGES, ("diesel", "petrol"), (2001, 2002, 2003)),
        columns=["zone", "age", "fuel", "built"],
    )
    young_in_south = np.where((data.age < 40) & (data.zone == "south"), 2, 1)
    by_year = np.where(
        data.fuel == "petrol", data.built.map({2001: 400, 2002: 420, 2003: 441}), 600
    )
    count = data.zone.map(ZONES) * data.age.map(AGES) * young_in_south * by_year
    return data.assign(exposure=EXPOSURE, count=count, paid=count * SIZE, today=TODAY)


@pytest.fixture(scope="module")
def known(tmp_path_factory):
    folder = tmp_path_factory.mktemp("committee")
    book().to_parquet(folder / "book.parquet")
    columns = {"exposure": "exposure", "claim_count": "count", "claim_amount": "paid"}
    terms = ["zone", "fine", "coarse", "fuel", "built", "zone:coarse", "built:fuel"]
    return sparkrate.fit(
        {
            "name": "known",
            "output": str(folder / "out"),
            "policies": {"source": str(folder / "book.parquet"), **columns},
            "factors": {
                "zone": {"base": "north"},
                "fine": {"column": "age", "bands": [25, 40, 60], "base": ">= 60"},
                "coarse": {"column": "age", "bands": [40], "base": ">= 40"},
                "fuel": {"base": "petrol"},
                "built": {"numeric": "linear"},
            },
            "frequency": {"counts": {"terms": terms}},
            "burning_cost": {"cost": {"terms": terms, "power": 1.5}},
            "cross_validation": False,
            "premium": {"profit": 0.2, "current": "today", "fixed": {"zone": {"south": 2}}},
        }
    )


@pytest.fixture(scope="module")
def data(known):
    return ReportData(stored_run(known))


@pytest.fixture(scope="module")
def charged(known):
    return known.tariff.score(book())


@pytest.fixture(scope="module")
def text(known, tmp_path_factory):
    return html.unescape(known.report(tmp_path_factory.mktemp("page") / "report.html").read_text())


def tables_of(data):
    tiles = (element for element in tariff.tariff(data) if isinstance(element, Tiles))
    return {
        table.caption: pd.DataFrame(
            [[cell.text for cell in cells] for _, cells in table.rows],
            [label for label, _ in table.rows],
            table.titles[1:],
        )
        for own in tiles
        for table in own.tables
    }


def test_the_first_page_has_the_premium_and_who_bears_the_change(known, data, charged):
    page = opening.opening(data, stored_run(known).record)
    cost = book().paid.mean() / EXPOSURE
    assert dict(page.build_up) == pytest.approx({"Cost of claims": cost, "Profit": cost / 4})
    shown = [figure for figure, _ in page.figures[:3]]
    assert shown == [f"{cost / 0.8:,.2f}", f"{cost / 0.8 / TODAY - 1:+.1%}", "80.0%"]
    assert f"{(charged.premium > 1.005 * TODAY).mean():.0%} pay more" in page.change
    youngest = charged.premium[charged.age == 20].mean() / TODAY - 1
    assert page.segments[0] == opening.Segment("fine: under 25", 0.25, pytest.approx(youngest))
    assert not any(segment.name.startswith("coarse") for segment in page.segments)
    assert page.findings == []


def test_without_current_rates_the_loss_ratio_is_the_same(known, data):
    without = ReportData(data.fit)
    without.summary = {key: own for key, own in data.summary.items() if key != "impact"}
    page = opening.opening(without, stored_run(known).record)
    assert page.figures[1] == ("80.0%", "expected loss ratio")
    assert "Today's rates were not given" in page.scope


def test_factors_of_one_column_matter_once(data, charged):
    found = {importance.name: importance for importance in importances(data)}
    assert list(found) == ["age", "zone", "fuel", "built"]
    mean = charged.premium.mean()
    for column, importance in found.items():
        others = [name for name in found if name != column]
        spread = charged.premium - charged.groupby(others).premium.transform("mean")
        assert importance.typical == pytest.approx(spread.abs().mean() / mean, rel=0.05)
    youngest = charged.premium[charged.age == 20].mean() / mean - 1
    assert found["age"].highest == ("under 25", pytest.approx(youngest, rel=0.02))
    assert found["built"].highest[0] == "2003"


def test_the_tariff_has_what_is_charged_beside_what_was_modelled(data):
    tables = tables_of(data)
    assert list(tables["zone"].loc["south"]) == ["50.0%", "2.0000", "3.0000", "3.0000"]
    assert "coarse" not in tables
    assert list(tables["zone"]) == ["exposure", "charged", "modelled", "frequency"]
    assert list(tables["fine"].modelled) == ["4.0000", "2.0000", "1.0000", "1.0000"]
    assert tables["zone by coarse: modelled"].loc["south", "< 40"] == "2.000"
    assert tables["zone by coarse: charged"].loc["south", "< 40"] == "1.000"


def test_the_tariffs_tables_multiply_to_the_scored_rates(data, charged):
    tables = {
        name: own.drop(columns="exposure", errors="ignore") for name, own in tables_of(data).items()
    }
    base = float(next(own for own in tariff.tariff(data) if hasattr(own, "rows")).rows[0][1])
    bands = dict(zip(AGES, tables["fine"].index, strict=True))
    for row in charged.itertuples():
        entries = [
            tables["zone"].charged[row.zone],
            tables["fine"].charged[bands[row.age]],
            tables["fuel"].charged[row.fuel],
            tables["built"].charged[str(row.built)],
            tables["fuel by built: charged as modelled"].loc[str(row.built), row.fuel],
        ]
        rate = base * np.prod(list(map(float, entries)))
        assert rate == pytest.approx(row.gross_premium, rel=1e-3)


def test_a_numeric_interaction_has_a_line_for_each_level(known):
    axes = known.chart("relativities", "built:fuel", "counts").axes[0]
    lines = {line.get_label(): line.get_data() for line in axes.lines}
    (years, petrol), (_, diesel) = lines["petrol"], lines["diesel"]
    assert (years[0], years[-1]) == (2001, 2003)
    assert petrol / petrol[0] == pytest.approx(1.05 ** (years - 2001), rel=1e-6)
    assert diesel / petrol[0] == pytest.approx(1.5, rel=1e-6)


def test_years_are_years_and_no_figure_has_an_exponent(text):
    words = re.findall(r">([^<>]+)<", text[text.index("<body>") : text.index("The spec")])
    assert {"2001", "2002", "2003"} <= set(words)
    assert [word for word in words if re.search(r"\b2,00\d|200\d\.\d|\de[-+]\d", word)] == []
    assert "only candidate" not in text


def test_a_figure_above_a_capped_axis_gets_an_arrow(known, monkeypatch):
    rows = pd.DataFrame({"level": ["a", "b"], "exposure": 1.0, "one_way": [1.0, 9.0]})
    rows = rows.assign(fitted=1.0, lower=0.9, upper=1.1)
    rows.attrs["is_ratio"] = True
    monkeypatch.setattr("sparkrate.report.charts.factors.level_figures", lambda *_: rows)
    axes = known.chart("relativities", "zone").axes[0]
    (arrows,) = (line for line in axes.lines if line.get_label() == "one-way, off the chart")
    assert list(arrows.get_xdata()) == [1]
    assert arrows.get_ydata()[0] < axes.get_ylim()[1] < 9


def test_extreme_profiles_are_possible_ones(data):
    highest = {name: high for name, high, _ in risks._searched_profiles(data).rows}
    assert (highest["fine"], highest["coarse"]) == ("< 25", "< 40")
    own = book().set_index(["zone", "age", "fuel", "built"])["count"]
    count = own[highest["zone"], 20, highest["fuel"], int(highest["built"])]
    assert float(highest["frequency"]) == pytest.approx(count / EXPOSURE)


@pytest.mark.parametrize(
    ("value", "expected"),
    [(3.8e-7, "0.00000038"), (1234567.8, "1,234,568"), (0.15464, "0.1546"), (-1e-17, "0")],
)
def test_figures(value, expected):
    assert figures.figure(value) == expected


@needs_browser
@pytest.mark.parametrize(("findings", "warnings"), [(5, 9), (1, 1)])  # in small type, and in large
def test_the_fullest_first_page_prints_on_one_page(known, data, tmp_path, findings, warnings):
    long = "Some rather long name of a thing " * 9
    rival = {"converged": True, "folds": 5, "gap_std_error": 0.004, "model": long}
    comparison = TargetComparison("frequency", "mse", [rival | {"mse": e} for e in (0.99, 1, 2)])
    record = {**stored_run(known).record, "name": long, "warnings": [long] * warnings}
    page = opening.opening(data, record)
    fullest = replace(
        page,
        scope=page.scope + " 1,234 rows of 12,345,678 could not be used.",
        build_up=[("Allowance for discounts", 1234.5)] * 9,
        build_up_note=long[:80],
        change=page.change + " Caps hold 50% back from the full change.",
        segments=[opening.Segment(long[:40], 0.5, 0.5)] * 2 * opening.MOST_SEGMENTS,
        factors=[Importance(long, 0.3, (long, -0.5), (long, 1.5))] * opening.MOST_FACTORS,
        other_factors=20,
        findings=[
            *[f"{long[:36]}: {comparison.in_plain_words}"] * opening.MOST_FINDINGS,
            *("The appendix has 3 further comparisons.", long[:100]),
        ][:findings],
    )
    whole = rendering.render(
        "report.html",
        record=record,
        opening=fullest,
        price_warnings=record["warnings"],
        knows_price_warnings=True,
        sections=[],
    )
    (tmp_path / "first.html").write_text(whole[: whole.index("<nav")])
    assert printed_pages(tmp_path / "first.html") == 1


def test_two_groupings_of_one_column_change_together():
    makes = ("audi", "bmw", "fiat", "kia")
    fine = Factor("make", "brand", ("german", "fiat", "kia"), 0, members={"audi": 0, "bmw": 0})
    members = dict(zip(makes, (0, 1, 1, 0), strict=True))
    coarse = Factor("make_2", "brand", ("a", "b"), 0, members=members, made_of="make")
    mix = {"make": {"german": 6, "fiat": 3, "kia": 1}, "make_2": {"a": 4, "b": 6}}
    tariff = Tariff.from_json(Tariff("t", "m", [fine, coarse], []).to_json())
    report_data = ReportData(SimpleNamespace(summary={"mix": mix}, tariff=tariff))
    (column,) = columns_of([fine, coarse], report_data)
    pairs = zip(column.codes["make"], column.codes["make_2"], strict=True)
    assert column.name == "make"
    assert dict(zip(pairs, column.shares, strict=True)) == pytest.approx(
        {(0, 0): 0.3, (0, 1): 0.3, (1, 1): 0.3, (2, 0): 0.1}
    )
