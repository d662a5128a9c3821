"""A searched tariff in the report, the terminal and the tables, and with every pricing step."""

import numpy as np
import pandas as pd
import pytest
import yaml
from matplotlib.backends.backend_agg import FigureCanvasAgg

import sparkrate
from benchmarks import planted
from sparkrate.api.run import stored_run
from sparkrate.report.report_data import ReportData
from sparkrate.report.search import sentences_of
from sparkrate.report.sections import risks
from sparkrate.terminal.summary import print_run

DATA = planted.policies(12_000, seed=6)
# A country with its south-east missing.
DATA = DATA[(DATA.lat > 50.5) | (DATA.long < 4.4)].assign(
    year=lambda rows: 2022 + rows.id % 3, today=500.0
)
DATA.loc[DATA.id % 70 == 0, ["lat", "long"]] = np.nan
NAMES = ["age", "value", "make", "fuel", "area", "height", "dealer"]


def spec_of(**sections):
    models = {
        "factors": {name: planted.FACTORS[name] for name in NAMES},
        "frequency": {"glm": {"terms": NAMES, "interactions": 1}},
        "severity": {"gamma": {"terms": ["age", "make"]}},
        "cross_validation": False,
    }
    return planted.spec(**models | sections)


@pytest.fixture(scope="module")
def spec(tmp_path_factory):
    return spec_of(output=str(tmp_path_factory.mktemp("searched")), premium={"current": "today"})


@pytest.fixture(scope="module")
def run(spec):
    return sparkrate.fit(spec, policies=DATA)


def rows_of(run, name):
    return stored_run(run).rows(name).to_pandas()


def test_the_map_table_has_the_placed_policies_and_the_hot_spot(run):
    squares, placed = rows_of(run, "maps"), DATA.dropna(subset="lat")
    assert squares.exposure.sum() == pytest.approx(placed.exposure.sum())
    assert squares.actual.sum() == placed.claim_count.sum()
    expected = run.tariff.score(placed).frequency.to_numpy() @ placed.exposure.to_numpy()
    assert squares.expected.sum() == pytest.approx(expected)
    peak = squares.loc[squares.relativity.idxmax()]
    assert (peak.latitude, peak.longitude) == pytest.approx(planted.HOT_SPOT, abs=0.3)

    one = pd.concat([placed.head(1)] * len(squares))
    moved = one.assign(lat=squares.latitude.to_numpy(), long=squares.longitude.to_numpy())
    others = run.tariff.score(moved).frequency.to_numpy() / squares.relativity.to_numpy()
    assert others == pytest.approx(others[0])


def colour_at(figure, latitude, longitude):
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    across, up = figure.axes[0].transData.transform((longitude, latitude))
    return np.asarray(canvas.buffer_rgba())[-int(up), int(across), :3].astype(int)


def test_the_map_is_in_proportion_and_blank_where_nobody_lives(run):
    figure = run.chart("map")
    red, _, blue = colour_at(figure, *planted.HOT_SPOT)
    assert red > blue + 50
    assert colour_at(figure, 50.0, 5.3).tolist() == [255, 255, 255]
    corner, moved = figure.axes[0].transData.transform([(4, 50), (5, 51)])
    across, up = moved - corner
    assert across / up == pytest.approx(np.cos(np.radians(50.7)), rel=0.01)
    with pytest.raises(sparkrate.InputError, match='no surface "age"'):
        run.chart("map", "age")


def test_a_single_model_draws_its_zones():
    factors = {"area": planted.FACTORS["area"] | {"zones": 4}}
    model = sparkrate.fit_model(DATA, ["area"], exposure="exposure", factors=factors)
    key = [text.get_text() for text in model.chart("map").axes[0].get_legend().get_texts()]
    zones = model.coefficients.query("term == 'area' and level != '(missing)'").relativity
    assert [float(text.split()[0]) for text in key[::-1]] == zones.round(2).tolist()


def test_the_report_and_the_terminal_say_what_the_search_did(run, tmp_path, capsys):
    print_run(stored_run(run))
    printed, page = capsys.readouterr().out, run.report(tmp_path / "report.html").read_text()
    for text in (" ".join(printed.split()), page):
        assert "The search kept 4 of 6 automatic factors, and dropped" in text
        assert "value by fuel" in text
        assert "There was no cross-validation" in text
    assert "Relativities by area: glm" in page
    assert "The gain of every pair" in page


def test_each_factor_of_the_spec_is_listed_once(run, spec):
    assert any(factor.made_of for factor in run.tariff.factors)
    assert run.chart("relativities", "value:fuel").axes[0].get_xlabel() == "value_2:fuel"
    one_way = rows_of(run, "one_way").query("model == 'glm'")
    assert set(one_way.factor) == set(NAMES)
    for name in ("height", "dealer"):  # which were dropped
        own = one_way[one_way.factor == name]
        assert 5 <= len(own) <= 9
        assert own.actual.sum() == DATA.claim_count.sum()
    heights = one_way[one_way.factor == "height"].sort_values("position").iloc[0]
    short = DATA[DATA.height < float(heights.level.removeprefix("< "))]
    assert heights.exposure == pytest.approx(short.exposure.sum())

    later = DATA.assign(value=DATA.value.mask(DATA.id % 500 == 0) * 2)
    scored = sparkrate.score(spec, policies=later)
    monitored = sparkrate.monitor(spec, policies=later)
    tables = [(run, "stability"), (run, "impact_segments")]
    for owner, name in [*tables, (scored, "drift"), (monitored, "monitoring")]:
        listed = set(rows_of(owner, name).factor.dropna())
        assert {"value", "fuel", "area"} <= listed
        assert not [own for own in listed if own[-1].isdigit()], name
    assert not [text for text in scored.warnings if "Fit again" in text]
    assert set(rows_of(scored, "rejects").reason) == {"unseen level of value"}
    for owner in (scored, monitored):
        (warning,) = [text for text in owner.warnings if "unseen" in text]
        assert "level of value:" in warning


def test_a_quote_warns_of_a_value_that_joins_the_group_for_new_ones(run):
    policy = DATA.dropna().iloc[0].to_dict()
    assert run.tariff.quote(policy, explain=True)["warnings"] == []
    quote = run.tariff.quote(policy | {"make": "misspelt"}, explain=True)
    (warning,) = quote["warnings"]
    assert f'make, so it is rated with the group "{quote["levels"]["make"]}"' in warning
    with pytest.raises(sparkrate.InputError, match="no missing values of it, so give a number"):
        run.tariff.quote(policy | {"age": None})


def test_the_reports_profiles_have_no_numbered_factors(run):
    data = ReportData(stored_run(run))
    assert any(factor.made_of for factor in run.tariff.factors)
    for grid in (risks._ranked_profiles(data), risks._searched_profiles(data)):
        names = [row[0] for row in grid.rows]
        assert len(names) == len(set(names))
        assert {"age", "make"} <= set(names) <= {*NAMES, "frequency", "risk class", "exposure"}


def test_a_dropped_surface_is_shown_by_each_coordinate():
    flat = planted.policies(3000, seed=0, strength=0)
    factors = {"area": planted.FACTORS["area"]}
    model = sparkrate.fit_model(flat, ["area"], exposure="exposure", factors=factors, adequacy=True)
    claims = model.table("one_way").groupby("factor").actual.sum().to_dict()
    assert claims == dict.fromkeys(["area latitude", "area longitude"], flat.claim_count.sum())


def test_a_factor_that_is_only_in_a_pair_is_not_called_dropped():
    factors = [{"factor": name, "kept": name == "age"} for name in ("age", "make", "colour")]
    pairs = [{"first": "age", "second": "make"}]
    assert sentences_of({"factors": factors, "pairs": pairs, "screened_pairs": 3})[:2] == [
        "The search kept 2 of 3 automatic factors, and dropped colour.",
        "It uses make only in a pair with another factor.",
    ]


def test_check_says_that_the_fit_will_find_the_levels(tmp_path, command):
    DATA.to_parquet(tmp_path / "book.parquet")
    spec = spec_of()
    spec["policies"]["source"] = str(tmp_path / "book.parquet")
    (tmp_path / "spec.yaml").write_text(yaml.safe_dump(spec))
    status, output, _ = command("check", str(tmp_path / "spec.yaml"))
    lines = [" ".join(line.split()) for line in output.splitlines()]
    assert status == 0
    assert "age the fit will find its bands" in lines
    assert "make the fit will find its groups, from 18 values" in lines
    assert "area latitude" not in output
