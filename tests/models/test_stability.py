"""Relativities over the years, and a last year that is far below the others."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

from tests.pricing.plain_book import built

YEARS = [2021, 2022, 2023, 2024]


def book(rows=16_000, seed=0, alpha=None, times=lambda data: 1.0):
    random = np.random.default_rng(seed)
    data = pd.DataFrame(
        {
            "year": random.choice(YEARS, rows),
            "zone": random.choice(["a", "b", "c"], rows, p=[0.5, 0.3, 0.2]),
            "age": random.uniform(18, 80, rows),
            "exposure": np.minimum(random.uniform(0.01, 2, rows), 1),
        }
    )
    rate = 0.3 * data.zone.map({"a": 1, "b": 1.5, "c": 2}) * 0.99 ** (data.age - 50) * times(data)
    rate *= random.gamma(alpha, 1 / alpha, rows) if alpha else 1
    data["claims"] = random.poisson(rate * data.exposure)
    owner = np.repeat(np.arange(rows), data.claims)
    return data.assign(paid=np.bincount(owner, random.gamma(1.5, 600, len(owner)), rows))


def fitted(data, terms=("zone", "age"), policies=(), **sections):
    columns = {"exposure": "exposure", "claim_count": "claims", "claim_amount": "paid"}
    spec = {
        "name": "years",
        "policies": columns | dict(policies),
        "factors": {name: {"numeric": "linear"} if name == "age" else {} for name in terms},
        "frequency": {"count": {"terms": list(terms)}},
        "severity": {"size": {"terms": list(terms)}},
        "risk_classes": False,
    }
    return built(spec | sections, data)


def table(fit, name):
    return fit.tables[name].to_pandas()


def about_years(fit):
    return [own for own in fit.warnings if "years" in own]


@pytest.fixture(scope="module")
def shifted():
    """Zone b has 50% more claims in 2023."""
    data = book(times=lambda own: np.where((own.zone == "b") & (own.year == 2023), 1.5, 1))
    return data, fitted(data)


def test_a_planted_change_is_found_and_nothing_else(shifted):
    _, fit = shifted
    (warning,) = about_years(fit)
    assert warning.startswith("count: the relativities of zone differ between the years")
    assert '"b", 2023 is' in warning
    tests = table(fit, "stability").set_index(["model", "factor"])
    assert list(tests.index[tests.flagged]) == [("count", "zone")]
    assert 5 < tests.levels["count", "age"] <= 10
    ages = table(fit, "relativities_by_year").query("factor == 'age'").level
    assert ages.str.fullmatch(r"(<|>=) \d+|\[\d+, \d+\)").all()
    rows = table(fit, "relativities_by_year").query("model == 'count' and factor == 'zone'")
    by_year = rows.pivot_table("relativity", "year", "level")
    assert list(by_year.b / by_year.a) == pytest.approx([1.5, 1.5, 2.25, 1.5], rel=0.15)
    assert ((rows.lower < rows.relativity) & (rows.relativity < rows.upper)).all()


@pytest.mark.parametrize("model", ["count", "size"])
def test_the_drop_in_deviance_is_that_of_statsmodels(shifted, model):
    data, fit = shifted
    data = fit.tariff.score(data).query("claims > 0" if model == "size" else "claims >= 0")
    if model == "count":
        y, family = data.claims, sm.families.Poisson()
        options = {"offset": np.log(data.frequency * data.exposure)}
    else:
        y, family = data.paid / data.claims, sm.families.Gamma(sm.families.links.Log())
        options = {"offset": np.log(data.modelled_severity), "var_weights": data.claims}
    apart = pd.get_dummies(data.zone).join(pd.get_dummies(data.year, drop_first=True))
    paired = pd.get_dummies(data.zone + data.year.astype(str))
    small, large = (
        sm.GLM(y, x.to_numpy(float), family, **options).fit(tol=1e-12) for x in (apart, paired)
    )
    found = table(fit, "stability").set_index(["model", "factor"]).loc[model, "zone"]
    assert found.df == small.df_resid - large.df_resid
    assert found.deviance_change == pytest.approx(small.deviance - large.deviance, rel=1e-6)
    assert found.dispersion == pytest.approx(1 if model == "count" else 1 / 1.5, rel=0.08)


def test_stable_factors_have_uniform_p_values_under_overdispersion():
    data, random = book(12_000, alpha=0.3), np.random.default_rng(1)
    noise = {f"f{number}": random.integers(0, 4, len(data)) for number in range(30)}
    fit = fitted(data.assign(**noise), ["zone", *noise], severity={})
    tests = table(fit, "stability")
    assert tests.dispersion.min() > 1.8
    assert stats.kstest(tests.p_value, "uniform").pvalue > 0.05
    assert not tests.flagged.any()


def test_thousands_of_levels_are_joined():
    data = book(8000)
    data["town"] = np.where(data.zone == "c", "capital", data.index % 2000)
    frequency = {"count": {"terms": ["age"], "random": {"town": "gamma"}}}
    fit = fitted(data, ["age", "town"], frequency=frequency, severity={})
    rows = table(fit, "relativities_by_year").query("factor == 'town'")
    assert rows.level.iloc[0] == "capital"
    assert 10 < rows.level.nunique() <= 30
    assert rows.claims.sum() == data.claims.sum()


def test_the_year_may_be_any_that_the_spec_has(shifted):
    data, plain = shifted
    data = data.rename(columns={"year": "period"})
    assert "stability" not in fitted(data, ["zone"], severity={}).tables
    data["start"] = pd.to_datetime(data.period.astype(str) + "-03-01")
    data["end"] = data.start + pd.Timedelta(days=364)
    for options in (
        {"premium": {"year": "period"}},
        {"policies": {"period": {"year": "period"}}},
        {"policies": {"period": {"start": "start", "end": "end"}}},
    ):
        fit = fitted(data, severity={}, **options)
        assert fit.warnings == plain.warnings
        assert table(fit, "stability").f[0] == pytest.approx(table(plain, "stability").f[0])


LAST_YEAR = {"adequacy": False, "premium": {"year": "year"}}


def test_an_immature_year_is_a_warning_on_prices_until_it_has_factors():
    data = book(times=lambda own: np.where(own.year == 2024, 0.75, 1))
    data["paid"] *= np.where(data.year == 2024, 0.7, 1)
    trend = {"year": "year", "trend": {"frequency": "estimate"}, "rating_period": 2026}
    counts, sizes = about_years(fitted(data, adequacy=False, premium=trend))
    assert counts.startswith("count: the claim frequency of 2024 is 2")
    assert sizes.startswith("size: the mean claim size of 2024 is ")
    assert counts.effect == pytest.approx(0.25 / 4, abs=0.015)
    complete = {"year": "year", "development": {2024: {"count": 1}}}
    assert not about_years(fitted(data, adequacy=False, premium=complete))


def test_a_safer_mix_a_steady_fall_and_a_thin_year_are_not_immature():
    data = book()
    safer = data[(data.year < 2024) | (data.zone == "a")]
    falling = book(times=lambda own: 0.85 ** (own.year - 2021))
    thin = pd.concat([data.query("year < 2024"), data.query("year == 2024").head(12)])
    thin.loc[thin.year == 2024, ["claims", "paid"]] = [[1, 500.0]] + [[0, 0.0]] * 11
    for policies in (safer, falling, thin):
        assert not about_years(fitted(policies, **LAST_YEAR))


def test_a_last_year_without_any_claim():
    data = book(3000, times=lambda own: own.year < 2024)
    (warning,) = about_years(fitted(data))
    assert "of 2024 is 100% below" in warning


def test_a_year_that_cannot_be_read_does_not_stop_a_fit():
    data = book(2000)
    for policies in (
        data.assign(year="FY" + data.year.astype(str)),
        data.assign(Year=1, YEAR=2).drop(columns="year"),
    ):
        assert "stability" not in fitted(policies, ["zone"], severity={}).tables
