"""The exported statement on large tables, long names and wild values, and its options."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import yaml

import sparkrate
from sparkrate import InputError, Tariff
from sparkrate.tariff.export.sql import experience
from tests.pricing.plain_book import BOOK, built, plain_spec
from tests.report.by_hand import Spreadsheet
from tests.support import portfolio, spec_for
from tests.tariff.databases import QUICK_DIALECTS, in_duckdb

LONG = "the region in which the policyholder keeps the vehicle at night, "
PLACES = ["ΟΔΟΣ", "İzmir", "Straße", "ÅRE", "01", "1", "2.5", "NA", "na", "a;b", "x\\", "🙂"]


def agree(tariff, policies, dialect, database, folder):
    statement = tariff.export(folder / "tariff.sql", dialect).read_text("utf-8")
    found = database(dialect)(statement, pa.Table.from_pandas(policies, preserve_index=False))
    scores = tariff.score(policies)
    assert list(found.reject_reason) == list(scores.reject_reason)
    np.testing.assert_allclose(found.frequency.astype(float), scores.frequency, rtol=1e-12)
    return statement


@pytest.mark.parametrize("dialect", QUICK_DIALECTS)
def test_thousands_of_levels_and_long_names(dialect, database, tmp_path):
    data = portfolio(6000, fleet_alpha=2).rename(columns={"fuel": "policy", "age": "policies"})
    data[LONG + "as text"] = [PLACES[number % len(PLACES)] for number in data.id]
    data["select"] = [f"code {number}" for number in data.id // 2]
    factors = {LONG + ending: {"column": LONG + "as text"} for ending in ("one", "two")}
    factors[LONG + "two"]["groups"] = {"1": ["2.5", "a;b"], "rest": ["1"]}
    spec = spec_for(
        policies={"missing": ["NA"]},
        factors=factors | {"select": {}, "policy": {}, "policies": {"bands": [30]}},
        frequency={"glm": {"terms": [LONG + "one", "policy", "policies"]}},
        severity={"size": {"terms": [LONG + "two"], "random": {"select": "gamma"}}},
        cross_validation=False,
        adequacy=False,
    )
    spec["frequency"]["glm"]["random"] = {"select": "gamma"}
    tariff = built(spec, data).tariff
    assert max(map(len, tariff.factors)) == 3000
    written = [
        *PLACES,
        "οδος",
        "A\u030aRE",
        "åre",
        "STRASSE",
        "2.50",
        "2,5",
        "1.0",
        "001",
        "Na",
        "",
    ]
    policies = data.iloc[::260].head(len(written)).assign(**{LONG + "as text": written})
    agree(tariff, policies, dialect, database, tmp_path)


@pytest.fixture(scope="module")
def on_a_line():
    factors = {"age": {"numeric": "linear"}, "id": {"spline": 5, "column": "fleet"}}
    return sparkrate.fit_model(portfolio(1000), ["age", "id", "age:id"], factors=factors).tariff


@pytest.mark.parametrize("dialect", QUICK_DIALECTS)
def test_no_value_is_a_database_error(on_a_line, dialect, database, tmp_path):
    statement = on_a_line.export(tmp_path / "tariff.sql", dialect).read_text()
    numbers = [np.inf, -np.inf, np.nan, 1e308, -1e308, 5e-324, 1e-200, 1e49, -1e49, 40]
    texts = ["1e999", "1e-999", "1e99999999", "9" * 20_000, "0." + "0" * 20_000 + "1", "-", "."]
    for values in (numbers, [*texts, "40"]):
        pairs = pd.MultiIndex.from_product([values, values], names=["age", "fleet"]).to_frame()
        table = pa.table({name: pairs[name].tolist() for name in pairs} | {"id": range(len(pairs))})
        found = database(dialect)(statement, table)
        assert list(found.frequency.isna()) == list(found.reject_reason.notna())
        expected = on_a_line.quote({"age": 40, "fleet": 40})["frequency"]
        assert found.frequency.iloc[-1] == pytest.approx(expected)


def test_the_command_and_experience_from_columns(command, tmp_path, monkeypatch):
    portfolio(1000, fleet_alpha=2).to_parquet(tmp_path / "policies.parquet")
    entries = spec_for(
        "policies.parquet",
        output="out",
        factors={"zone": {}},
        frequency={"glm": {"terms": ["zone"], "random": {"fleet": "gamma"}}},
        severity={"size": {"terms": []}},
        bonus_malus={"levels": 4},
        premium={"experience": "scale"},
        cross_validation=False,
        adequacy=False,
    )
    (spec := tmp_path / "spec.yaml").write_text(yaml.safe_dump(entries))
    tariff, to = sparkrate.fit(spec).tariff, tmp_path / "tariff.sql"
    status, _, errors = command("export", spec, "--to", to)
    assert (status, to.exists()) == (2, False)
    assert "--dialect" in errors
    assert (
        command("export", spec, "--to", to, "--dialect", "duckdb", "--experience-columns")[0] == 0
    )

    given = {"bonus_malus_level": [0, 3, None, 4, 1], "bonus_malus_factor": [1.5, None, 1, 1, -1]}
    found = in_duckdb(to.read_text(), pa.table(given | {"zone": ["b"] * 5, "id": range(5)}))
    for row in range(3):
        quote = tariff.quote({"zone": "b"}, **{name: own[row] for name, own in given.items()})
        assert dict(found.loc[row, list(quote)]) == pytest.approx(quote)
    assert list(found.reject_reason[3:]) == [f"impossible value of {name}" for name in given]

    monkeypatch.setattr(experience, "MOST_EFFECTS", 10)
    for own in (tariff, Tariff.from_json(tariff.to_json())):
        with pytest.raises(InputError, match="Export with --experience-columns"):
            own.export(to, "duckdb")


def test_the_effects_of_nested_groups(tmp_path):
    data = portfolio(1000, fleet_alpha=1).assign(
        firm=lambda rows: [f"a:{number}\\" for number in rows.fleet // 4],
        depot=lambda rows: rows.fleet % 4,
    )
    spec = spec_for(
        output=tmp_path / "out",
        credibility={"groups": ["firm", "depot"]},
        cross_validation=False,
        adequacy=False,
    )
    tariff = sparkrate.fit(spec, policies=data).tariff
    assert max(len(effect.columns) for effect in tariff.own_effects) == 2
    policies = data.head(20).assign(depot=[None, 9, *data.depot[2:20]])
    expected = tariff.score(policies).bonus_malus_factor
    assert expected.nunique() > 10
    statement = tariff.export(tmp_path / "tariff.sql", "duckdb").read_text()
    found = in_duckdb(statement, pa.Table.from_pandas(policies))
    assert list(found.bonus_malus_factor) == pytest.approx(list(expected))
    quotes = [tariff.quote(policy)["bonus_malus_factor"] for policy in policies.to_dict("records")]
    assert quotes == pytest.approx(list(expected))


def test_a_current_premium_named_like_the_new_one(postgres, tmp_path, caplog):
    spec = plain_spec({"current": "premium", "max_change": 0.1})
    tariff = built(spec, BOOK.assign(premium=100.0)).tariff
    policies = pa.table({"id": [1], "region": ["north"], "premium": [100.0]})
    found = in_duckdb(tariff.export(tmp_path / "t.sql", "duckdb").read_text(), policies)
    assert [found.premium[0], found.premium_[0]] == pytest.approx([110, 100])
    assert "two columns" not in caplog.text

    statement = tariff.export(tmp_path / "t.sql", "postgres").read_text()
    assert 'two columns named "premium"' in caplog.text
    names = ", ".join([*tariff.frame_outputs, "reject_reason", "id", "region", "premium_"])
    view = f"CREATE VIEW priced ({names}) AS {statement}"
    with postgres.transaction(force_rollback=True):
        postgres.execute("CREATE TABLE policies AS SELECT 1 id, 'north' region, 100 premium")
        postgres.execute(view)
        row = postgres.execute("SELECT premium, premium_ FROM priced").fetchone()
    assert row == pytest.approx((110, 100))


def test_mistaken_options(on_a_line, tmp_path):
    for to, options, message in [
        ("t.sql", {"dialect": "oracle"}, 'no dialect "oracle"'),
        ("t.xlsx", {"dialect": "spark"}, "is no .sql file"),
        ("t.sql", {"dialect": "spark", "experience_columns": True}, "no experience columns"),
    ]:
        with pytest.raises(InputError, match=message):
            on_a_line.export(tmp_path / to, **options)
    assert not list(tmp_path.iterdir())


def test_the_calculator_asks_only_for_what_a_spreadsheet_cannot_work_out(tmp_path):
    columns = {"north": "region like 'n_rth'", "area": "if(north and use <> 'x', 'up', 'down')"}
    spec = plain_spec({}, factors={"area": {}}, frequency={"count": {"terms": ["area"]}})
    spec["policies"] |= {"columns": columns}
    book = BOOK.assign(claims=BOOK.claims * np.where(BOOK.region == "north", 1, 2))
    sheet = Spreadsheet(built(spec, book).tariff.export(tmp_path / "tariff.xlsx"))
    assert sheet.yellow.keys() == {"north", "use"}
    figures = [sheet.calculate({"north": x, "use": "home"})["frequency"] for x in (True, False)]
    assert figures == pytest.approx([0.2, 0.4])
