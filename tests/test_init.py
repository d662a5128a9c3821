"""`init` on made-up files in the shapes of well-known portfolios."""

import re

import numpy as np
import pandas as pd
import pytest
import yaml

import sparkrate
from sparkrate import InputError
from sparkrate.api.starter.writing import starter_spec
from sparkrate.spec.load import load_spec
from tests.pricing.plain_book import built

ROWS = 6000


class Book:
    """Policies with two true factors, for which claims of any type can be drawn."""

    def __init__(self, seed=3):
        self.random = random = np.random.default_rng(seed)
        self.days = np.where(random.random(ROWS) < 0.6, 365, random.integers(20, 365, ROWS))
        self.years = self.days / 365.25
        self.age = random.integers(18, 85, ROWS)
        self.area = random.choice(["coast", "hills", "town"], ROWS)

    def claims(self, frequency, size, years=None):
        rate = frequency * np.where(self.area == "town", 1.5, 0.75)
        count = self.random.poisson(rate * (self.years if years is None else years))
        return count, self.random.gamma(count * 1.2, size / 1.2).round(2)

    def table(self, **columns):
        return pd.DataFrame({"age": self.age, "area": self.area, **columns})


@pytest.fixture
def book():
    return Book()


@pytest.fixture
def init(tmp_path):
    def run(policies, claims=None, overrides=None):
        policies.to_csv(tmp_path / "book.csv", index=False)
        if claims is not None:
            claims.to_csv(claims := tmp_path / "losses.csv", index=False)
        text = starter_spec(str(tmp_path / "book.csv"), claims and str(claims), overrides)
        assert unmarked(text, overrides or {}) == []
        return yaml.safe_load(text)

    return run


def unmarked(text, given):
    """The keys of the sources and the factors that are neither the user's nor marked."""
    sections = re.findall(r"^(policies|claims|factors):\n((?:  .*\n)+)", text, re.M)
    keys = [
        f"{section}.{line.split(':')[0].strip()}"
        for section, body in sections
        for line in body.splitlines()
        if re.match(r"  \w", line) and "# guess: " not in line
    ]
    return [key for key in keys if key not in given and not key.endswith(".source")]


def assert_prices(spec, cost, years):
    """The spec runs as it is, with no doubt about its prices, and collects the claims' cost."""
    fit = built(spec | {"adequacy": False})
    assert [str(own) for own in fit.warnings if type(own) is not str or "no effect" in own] == []
    assert fit.summary["means"]["premium"] == pytest.approx(np.sum(cost) / np.sum(years), rel=1e-6)


@pytest.mark.parametrize("has_names", [True, False])
def test_days_and_claim_types_among_outcomes(book, init, has_names):
    (glass, glass_cost), (theft, theft_cost) = book.claims(0.15, 400), book.claims(0.04, 3000)
    cost = glass_cost + theft_cost
    columns = {
        "CoverDays": book.days,
        "GlassCount": glass,
        "TheftCount": theft,
        "TheftCost": theft_cost,
        "GlassCost": glass_cost,
        "AllClaims": glass + theft,
        "TotalCost": cost,
        "LogYears": np.log(book.years),
        "FullTerm": np.where(book.days == 365, "yes", "no"),
        "UWYear": book.random.choice([2021, 2022, 2023], ROWS),
        "Season": book.random.choice(["2021/22", "2022/23"], ROWS),
        "HadClaim": (glass + theft > 0) * 1,
        "Cause": np.where(theft > 0, book.random.choice(["keys", "force"], ROWS), ""),
        "NextStep": book.random.integers(0, 3, ROWS) + 4 * (glass > 0),
        "Towed": book.claims(0.1, 1)[0],
        "LegalFees": book.claims(0.05, 900)[1],
    }
    name = {own: own if has_names else f"v{n}" for n, own in enumerate(columns)}
    spec = init(book.table(**{name[own]: values for own, values in columns.items()}))
    assert list(spec["factors"]) == ["age", "area"]
    assert spec["policies"]["exposure"] == {"column": name["CoverDays"], "unit": "days"}
    types = spec["policies"]["claim_types"]
    assert list(types.values()) == [
        {"count": name[f"{kind}Count"], "amount": name[f"{kind}Cost"]}
        for kind in ("Glass", "Theft")
    ]
    assert list(types) == ["glass", "theft"] or not has_names
    assert_prices(spec, cost, book.years)


def test_a_total_is_taken_where_the_types_leave_some_of_it_out(book, init):
    (injury, injury_cost), (rest, rest_cost) = book.claims(0.03, 9000), book.claims(0.2, 700)
    cost = injury_cost + rest_cost
    claims = {"nb_bi": injury, "cost_bi": injury_cost, "nb": injury + rest, "cost": cost}
    spec = init(book.table(expo=book.years, **claims))
    assert (spec["policies"]["claim_count"], spec["policies"]["claim_amount"]) == ("nb", "cost")
    assert list(spec["factors"]) == ["age", "area"]


def test_counts_by_type_without_amounts(book, init):
    counts = {f"NbClaim{kind}": book.claims(0.1, 1)[0] for kind in ("Fire", "Other")}
    spec = init(book.table(Exposure=book.years, **counts))
    assert spec["policies"]["claim_types"] == {
        "fire": {"count": "NbClaimFire"},
        "other_claims": {"count": "NbClaimOther"},
    }
    frequency = np.sum(list(counts.values())) / book.years.sum()
    assert built(spec).summary["means"]["frequency"] == pytest.approx(frequency)


def test_a_history_that_takes_in_this_years_claims_is_an_outcome(book, init):
    count, cost = book.claims(0.2, 800, 1)
    columns = {
        "lapses": book.random.poisson(0.2, ROWS),
        "power": book.random.gamma(4, 25, ROWS).round(),  # it looks a little like days
        "cost_claims_year": cost,
        "n_claims_year": count,
        "n_claims_history": count + book.random.poisson(1, ROWS),
    }
    spec = init(book.table(**columns))
    assert spec["policies"]["claim_count"] == "n_claims_year"
    assert "n_claims_history" not in spec["factors"]
    assert_prices(spec, cost, ROWS)


def test_a_count_is_preferred_to_a_flag_and_small_factors_stay(book, init):
    count, cost = book.claims(0.2, 1500)
    factors = {
        "veh_value": book.random.gamma(3, 0.6, ROWS).round(2),
        "kids": book.random.choice(4, ROWS, p=[0.85, 0.08, 0.05, 0.02]),
        "x1": book.random.poisson(0.3, ROWS),  # it does not grow with the exposure
        "second_driver": (second := book.random.random(ROWS) < 0.25) * 1,
        "second_age": second * book.random.integers(18, 80, ROWS),
        "prior_claims": book.random.poisson(0.2, ROWS),
        "years_licensed": book.random.integers(0, 40, ROWS),
        "months_with_us": book.random.integers(1, 200, ROWS),
        "km_per_year": book.random.choice([5000, 10000, 20000], ROWS),
    }
    outcomes = {"clm": (count > 0) * 1, "numclaims": count, "claimcst0": cost}
    spec = init(book.table(exposure=book.years, **factors, **outcomes))
    assert spec["policies"]["claim_count"] == "numclaims"
    assert list(spec["factors"]) == ["age", "area", *factors]
    assert_prices(spec, cost, book.years)


@pytest.mark.parametrize("name", ["MonthsInsured", "Duration", "Exposure", "z"])
def test_exposure_in_months(book, init, name):
    months = np.ceil(book.days / 30.5)
    count, cost = book.claims(0.2, 800, months / 12)
    start = book.random.integers(1, 13, ROWS)
    spec = init(book.table(start_month=start, **{name: months}, claims=count, paid=cost))
    assert spec["policies"]["exposure"] == {"column": name, "unit": "months"}
    assert_prices(spec, cost, months / 12)


def test_a_named_exposure_gets_its_unit(book, init):
    count, _ = book.claims(0.2, 800)
    spec = init(book.table(z=book.days, claims=count), overrides={"policies.exposure": "z"})
    assert spec["policies"]["exposure"] == {"column": "z", "unit": "days"}


def test_exposure_from_its_log(book, init):
    count, cost = book.claims(0.2, 800)
    spec = init(book.table(LNWEIGHT=np.log(book.years), Clm_Count=count, Clm_Amt=cost))
    assert list(spec["factors"]) == ["age", "area"]
    assert_prices(spec, cost, book.years)


@pytest.mark.parametrize("end_included", [True, False])
def test_exposure_from_dates_whatever_their_names(book, init, end_included):
    start = pd.Timestamp("2021-01-01") + pd.to_timedelta(book.random.integers(0, 365, ROWS), "D")
    end = start + pd.to_timedelta(book.days - end_included, "D")
    count, cost = book.claims(0.2, 800)
    spec = init(book.table(d2=end, d1=start, length=book.days**0.5, claims=count, paid=cost))
    assert list(spec["factors"]) == ["age", "area"]
    assert_prices(spec, cost, book.years)


@pytest.mark.parametrize("size", ["Holders", "w"])
def test_rating_cells_with_average_costs(book, init, size):
    cells = pd.MultiIndex.from_product([range(1, 6), list("ABCD"), range(1, 5)]).to_frame()
    cells.columns = ["District", "Group", "Band"]
    holders = book.random.lognormal(5, 1.3, len(cells)).astype(int) + 1
    claims = book.random.poisson(0.13 * holders)
    average = np.where(claims > 0, book.random.gamma(20, 15, len(cells)).round(), 0)
    spec = init(cells.assign(**{size: holders}, Claims=claims, AvgCost=average))
    assert spec["policies"]["exposure"] == size
    assert list(spec["factors"]) == ["District", "Group", "Band"]
    assert_prices(spec, claims * average, holders)


def test_a_policy_may_have_two_equal_claims(book, init):
    paid = np.where(book.age[:900] < 60, 1200, book.random.gamma(2, 500, 900).round())
    fit = built(init(pd.DataFrame({"policy_id": np.arange(900) // 2, "paid": paid})))
    assert (fit.reconciliation.used.claims, fit.warnings) == (900, [])


def test_amounts_without_counts_give_a_burning_cost(book, init):
    _, cost = book.claims(0.1, 800)
    spec = init(book.table(Exposure=book.years, Claim_Amount=cost))
    assert (list(spec["burning_cost"]), "severity" in spec) == (["tweedie"], False)
    assert_prices(spec, cost, book.years)


@pytest.mark.parametrize(
    "code",
    [
        {"CLMSEX": [1, 2]},
        {"CLMINSUR": [0, 0, 1]},
        {"claim_kind": [0, 0, 0, 1, 2]},
        {"ClmGrp": [1, 2, 3]},
        {"q": [0] * 16 + [1] * 4 + [2]},
    ],
    ids=lambda code: next(iter(code)),
)
def test_a_code_is_no_count(book, init, code):
    ((name, codes),) = code.items()
    loss = book.random.gamma(1.5, 4, 700).round(3)
    claims = pd.DataFrame({"CASENUM": 7 * np.arange(700), name: np.resize(codes, 700)})
    outcomes = {"LOSS": loss, "y": np.log(loss), "size": np.where(loss > 9, "big", "small")}
    spec = init(claims.assign(CLMAGE=book.age[:700], **outcomes))
    assert spec["severity"]["gamma"]["terms"] == [name, "CLMAGE"]
    assert not {"frequency", "claim_count"} & {*spec, *spec["policies"]}
    used = built(spec).reconciliation.used
    assert (used.claims, used.amount) == (700, pytest.approx(loss.sum()))


@pytest.mark.parametrize(("year", "key"), [("Year", "policy_no"), ("t", "contract")])
def test_dated_claims_go_to_the_row_of_their_year(book, init, year, key):
    rows = np.arange(ROWS)
    policies = book.table(policy_no=[f"P{n}" for n in rows // 3], built=1990 + rows // 3 % 25)
    policies[year] = 2020 + rows % 3
    own = policies.sample(800, replace=True, random_state=1)
    cost = book.random.gamma(2, 400, 800).round(2)
    claims = pd.DataFrame({key: own.policy_no, "occurred": own[year].map("15/06/{}".format)})
    spec = init(policies, claims.assign(paid=cost))
    assert spec["policies"]["period"] == {"year": year}
    assert list(spec["factors"]) == ["age", "area"]
    assert_prices(spec, cost, ROWS)


def test_claims_beside_the_policies_bring_their_amounts(book, tmp_path):
    count, _ = book.claims(0.25, 1)
    policies = book.table(IDpol=range(ROWS), ClaimNb=count, Exposure=book.years)
    cost = np.append(book.random.gamma(2, 500, count.sum() - 1), 900_000).round(2)
    claims = pd.DataFrame({"IDpol": np.repeat(policies.IDpol, count), "ClaimAmount": cost})
    policies.to_csv(source := tmp_path / "tpl_policies.csv", index=False)
    claims.to_csv(tmp_path / "tpl_claims.csv", index=False)
    spec = yaml.safe_load(starter_spec(str(source)))
    assert 2000 < spec["premium"]["large_loss_cap"] < 6000
    assert_prices(spec, cost, book.years)

    claims.head(100).to_csv(tmp_path / "tpl_claims.csv", index=False)  # only some of them
    assert load_spec(yaml.safe_load(starter_spec(str(source)))).policies.claim_count == "ClaimNb"


def test_a_where_and_derived_columns_that_are_given_come_before_the_guesses(book, init):
    count, cost = book.claims(0.1, 900)
    is_kept = np.arange(ROWS) % 3 > 0
    policies = book.table(
        line=np.where(is_kept, "motor", "home"), fortnights=book.years * 26, n=count, paid=cost
    )
    given = {
        "policies.where": "line = 'motor'",
        "policies.columns": {"exposure": "fortnights / 26", "area": "area = 'town'"},
    }
    spec = init(policies, overrides=given)
    assert spec["policies"]["exposure"] == "exposure"
    assert set(spec["factors"]) == {"age", "area"}
    assert_prices(spec, cost[is_kept], book.years[is_kept])
    with pytest.raises(InputError, match="where excludes all 6,000 rows"):
        init(policies, overrides={"policies.where": "line = 'Motor'"})


@pytest.mark.parametrize(("name", "full"), [("weeks_on_risk", 52), ("x", 52), ("exposure", 100)])
def test_exposure_in_weeks_or_percent(book, init, name, full):
    count, cost = book.claims(0.2, 900)
    length = np.ceil(book.years * full)
    spec = init(book.table(claims=count, paid=cost, **{name: length}))
    assert list(spec["factors"]) == ["age", "area"]
    assert_prices(spec, cost, length / full)


def test_premiums_and_what_is_earned_over_the_exposure_are_no_factors(book, init):
    count, cost = book.claims(0.1, 900)
    premium = book.random.lognormal(6, 0.7, ROWS).round(2)
    others = {"GWP": premium, "Prima": premium, "x": premium * book.years}
    others["Ejercicio"] = book.random.integers(21, 24, ROWS)
    spec = init(book.table(exposure=book.years, claims=count, paid=cost, **others))
    assert list(spec["factors"]) == ["age", "area"]


def test_claim_types_that_have_only_amounts(book, init):
    fire, theft = book.claims(0.05, 4000)[1], book.claims(0.1, 700)[1]
    policies = book.table(exposure=book.years, fire_paid=fire, theft_paid=theft)
    spec = init(policies.assign(total_paid=fire + theft))
    assert spec["policies"]["claim_types"] == {
        "fire": {"amount": "fire_paid"},
        "theft": {"amount": "theft_paid"},
    }
    assert_prices(spec, fire + theft, book.years)


def test_a_simulations_truth_is_no_factor(tmp_path):
    spec = sparkrate.simulate(3000, tmp_path)
    text = starter_spec(str(spec.parent / "policies"), auto=True)
    assert (
        yaml.safe_load(text)["factors"].keys() == yaml.safe_load(spec.read_text())["factors"].keys()
    )


def test_numbered_codes_get_groups_and_ranges(tmp_path):
    random = np.random.default_rng(0)
    postcode = random.integers(1000, 1400, ROWS)
    claims = random.poisson(np.where(postcode < 1100, 0.5, 0.1))
    pd.DataFrame({"postcode": postcode, "claims": claims}).to_csv(tmp_path / "a.csv", index=False)
    spec = yaml.safe_load(starter_spec(str(tmp_path / "a.csv"), auto=True))
    assert spec["factors"] == {
        "postcode": {"groups": "auto"},
        "postcode_range": {"column": "postcode", "bands": "auto"},
    }
    del spec["frequency"]["trees"]
    (factor,) = built(spec | {"cross_validation": False}).tariff.factors
    assert (factor.name, factor.cuts) == ("postcode_range", (1100,))
