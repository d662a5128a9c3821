"""The exported tables, multiplied by hand, against the scorer."""

import zipfile

import numpy as np
import openpyxl
import pytest

import sparkrate
from sparkrate import InputError
from tests.pricing.test_premium import BY_HAND, CLAIMS, POLICIES, built
from tests.report.by_hand import Spreadsheet, price, read_tables
from tests.report.conftest import ODD_FACTOR, ODD_LEVELS
from tests.support import portfolio, spec_for

BANDED = {"zone": {"groups": {"bc": ["b", "c"]}}, "fuel": {}, "age": {"bands": [30, 60]}}
NUMERIC = {"zone": {}, "fuel": {}, "age": {"spline": 6}, "power": {"numeric": "log"}}
LOADED = {"expenses": {"per_policy": 25, "per_claim": 60, "share": 0.2}, "profit": 0.04}
# Whether each is one product, and its sections.
CASES = {
    "bands, groups and a control": (
        True,
        {
            "factors": BANDED | {"fuel": {"control": "petrol"}},
            "frequency": {"zip": {"family": "zip", "terms": ["zone", "age", "fuel", "zone:age"]}},
            "severity": {"size": {"family": "lognormal", "terms": ["age", "zone", "age:zone"]}},
            "premium": LOADED | {"minimum": 500.02, "round_to": 0.05, "large_loss_cap": 2000},
        },
    ),
    "curves": (
        True,
        {
            "factors": NUMERIC,
            "frequency": {"glm": {"terms": ["age", "power", "power:fuel", "age:power"]}},
            "severity": {"size": {"terms": ["age", "fuel:age"], "random": {"zone": "gamma"}}},
            "premium": LOADED | {"round_to": 0.01},
        },
    ),
    "smoothed around a fixed relativity": (
        True,
        {
            "frequency": {"hurdle": {"family": "hurdle_poisson", "terms": ["zone", "age"]}},
            "severity": {"size": {"terms": ["fuel"]}},
            "premium": LOADED | {"fixed": {"zone": {"b": 1.2}}},
        },
    ),
    "a hurdle, another link and a deductible": (
        False,
        {
            "factors": BANDED | {"age": {"numeric": "linear"}},
            "frequency": {"count": {"family": "hurdle_negative_binomial", "terms": ["zone"]}},
            "severity": {"size": {"link": "inverse", "terms": ["fuel", "age"]}},
            "premium": {"deductible": 100},
        },
    ),
    "zero terms and a burning cost": (
        True,
        {
            "frequency": {"zip": {"family": "zip", "terms": ["zone"], "zero_terms": ["fuel"]}},
            "burning_cost": {"cost": {"power": 1.5, "terms": ["zone", "age"]}},
            "premium": LOADED,
        },
    ),
}


@pytest.fixture(scope="module")
def data():
    data = portfolio(3000, zero_share=0.3)
    data["power"] = np.random.default_rng(2).uniform(30, 200, len(data)).round(1)
    return data


def check(tariff, quotes, folder, inputs=()):
    """Both forms of the export, and the calculator, give the scorer's figures.

    `inputs` has the column of `quotes` for each step that a policy must give.
    """
    scores = tariff.score(quotes)
    assert scores.reject_reason.isna().all()
    columns = {factor.name: factor.column for factor in tariff.factors}
    policies = [
        {name: row[column] for name, column in (columns | dict(inputs)).items()}
        for row in quotes.to_dict("records")
    ]
    for path in (tariff.export(folder / "csv"), tariff.export(folder / "tariff.xlsx")):
        tables = read_tables(path)
        found = [price(tables, policy) for policy in policies]
        for name in {"frequency", "gross_premium", "premium", "payable_premium"} & set(scores):
            assert [figures[name] for figures in found] == pytest.approx(
                list(scores[name]), rel=1e-11
            )
    last = "payable_premium" if "premium" in scores else "frequency"
    calculator = Spreadsheet(path)
    for row, policy, expected in zip(
        quotes.to_dict("records"), policies, scores[last], strict=True
    ):
        assert calculator.calculate(policy | row)[last] == pytest.approx(expected, rel=1e-11)
    return tables


@pytest.mark.parametrize("case", CASES)
def test_the_tables_give_the_scored_premium(data, case, tmp_path):
    is_one_product, sections = CASES[case]
    data, quotes = data.copy(), data.head(40).copy()
    quotes.loc[1:7, "age"] = [5, 120, 29, 30, 59, 60, 18]  # beyond the data, and on the edges
    if case == "curves":
        data.loc[::20, "age"] = quotes.loc[0, "age"] = np.nan
        quotes.loc[10, "zone"] = "unseen"
    plain = {"adequacy": False, "cross_validation": False}
    tables = check(built(spec_for(**sections | plain), data).tariff, quotes, tmp_path)

    assert (tables["base_rates"][0]["name"] == "gross_premium") == is_one_product
    advice = any("premium.smooth: true" in row["description"] for row in tables["about"])
    assert advice != is_one_product
    if "fixed" in case:
        assert "\nb,1.2," in (tmp_path / "csv" / "zone.csv").read_text()
        assert tables["zone"][1]["gross_premium"] == 1.2


def test_claim_types_trend_and_each_policys_deductible(tmp_path):
    premium = {k: v for k, v in BY_HAND["premium"].items() if k not in ("current", "minimum")}
    del premium["no_claims_discount"]
    tariff = built(BY_HAND | {"premium": premium}, POLICIES, CLAIMS).tariff
    tables = check(tariff, POLICIES, tmp_path, {"deductible": "deductible"})
    assert {"frequency_glass", "severity_other"} < {row["name"] for row in tables["base_rates"]}


def test_a_frequency_alone(data, tmp_path):
    model = sparkrate.fit_model(data, ["zone"], random={"fuel": "gamma"}, factors={"fuel": {}})
    assert "steps" not in check(model.tariff, data.head(9), tmp_path)


def test_odd_names_stay_text_and_a_scale_is_charged(run, spec, policies, command, tmp_path):
    tables = check(run.tariff, policies.iloc[3:30], tmp_path)
    assert {row[ODD_FACTOR] for row in tables["_b_zone__y_"]} == set(ODD_LEVELS.values())
    assert "\n'=1+1," in (tmp_path / "csv" / "_b_zone__y_.csv").read_text()

    assert command("export", spec, "--to", tmp_path / "new" / "t.xlsx")[0] == 0
    workbook = openpyxl.load_workbook(tmp_path / "new" / "t.xlsx")
    live = {s.title for s in workbook for row in s.iter_rows() for c in row if c.data_type == "f"}
    assert live == {"calculator"}
    assert b"<r>*</r>" not in zipfile.ZipFile(tmp_path / "tariff.xlsx").read("xl/sharedStrings.xml")


def test_names_that_clash_get_files_of_their_own(data, tmp_path):
    names = ["Steps", "a/b", "a?b", "NUL"]
    data = data.assign(**{name: data.id // 2**n % 2 for n, name in enumerate(names)})
    tariff = sparkrate.fit_model(data, names).tariff
    files = {path.stem for path in tariff.export(tmp_path).iterdir()}
    assert files == {"about", "base_rates", "Steps 2", "a_b", "a_b 2", "NUL 2"}


def test_mistaken_destinations(run, tmp_path):
    (tmp_path / "old_factor.csv").touch()
    for to, message in {
        tmp_path: "old_factor.csv, which is no table of this tariff",
        tmp_path / "tariff.csv": "Name a .xlsx file, or a folder",
        tmp_path / "old_factor.csv" / "t.xlsx": "Cannot write",
        "s3://bucket/t.xlsx": "local or mounted disk",
    }.items():
        with pytest.raises(InputError, match=message):
            run.tariff.export(to)
    assert [path.name for path in tmp_path.iterdir()] == ["old_factor.csv"]
