"""Quotes, SQL, the workbook and `score` give one price, for every family and premium option."""

from datetime import date, timedelta
from functools import cache

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import sparkrate
from sparkrate import InputError
from sparkrate.spec.premium import Premium
from sparkrate.stats.families import SECTIONS
from tests.pricing.plain_book import built
from tests.report.by_hand import Spreadsheet
from tests.support import portfolio
from tests.tariff.databases import QUICK_DIALECTS

ZONES = {"a": "O'Neil \\", "b": "-- /* ${spark.app.name}", "c": "Île\nde Ré", "d": "%s {0} *"}
ODD = 'fuel "${java:version}" `é`; --'
EXPENSES = {"expenses": {"per_policy": 25, "per_claim": 40, "share": 0.2}, "profit": 0.04}
CAPS = {"current": "now", "max_change": {"up": 0.1, "down": 0.05}}
FACTORS = {
    "zone": {},
    "area": {"column": "zone", "groups": {"town": [ZONES["a"], ZONES["b"]]}},
    "fuel": {"column": ODD},
    "make": {},
    "age": {"spline": 5},
    "band": {"column": "age", "bands": [30, 60]},
    "power": {"numeric": "log"},
    "size": {"column": "power", "numeric": "linear"},
}


def by_type(frequencies, severities):
    """A claim type for each pair of models, so that one tariff has many families."""
    kinds = [f"kind{letter}" for letter in "abcdefgh"[: len(frequencies)]]
    return {
        section: {
            f"{section} {kind}": {"terms": ["fuel"], "claim_type": kind} | model
            for kind, model in zip(kinds, models, strict=True)
        }
        for section, models in (("frequency", frequencies), ("severity", severities))
    }


def families(*names):
    return [{"family": name} for name in names]


CASES = {
    "curves, a discount and caps": {
        "frequency": {"glm": {"terms": ["age", "power", "zone", "area:fuel", "age:size"]}},
        "severity": {"size": {"terms": ["band", "fuel:power"]}},
        "premium": EXPENSES
        | CAPS
        | {"minimum": 400.02, "round_to": 0.05, "rebalance": True}
        | {"no_claims_discount": "bonus", "fixed": {"fuel": {"petrol": 0.9}}}
        | {"deductible": "excess", "large_loss_cap": 4000},
        "scoring": {"out_of_range": "reject"},
    },
    "counts, links and covers": by_type(
        families("quasi_poisson", "negative_binomial", "poisson_inverse_gaussian", "binomial")
        + families("poisson_lognormal"),
        [
            {"family": "gamma", "link": "inverse", "terms": ["fuel", "size"]},
            {"family": "gaussian", "link": "identity", "terms": ["band"]},
            *families("inverse_gaussian", "lognormal"),
            {"family": "quantile", "tau": 0.7, "bootstrap": 0},
        ],
    )
    | {
        "premium": EXPENSES
        | {"cover": {"kinda": "plan <> 'basic'"}, "deductible": {"kinda": "excess", "kindb": 50}},
        "scoring": {"unseen_levels": "base", "out_of_range": "hold"},
    },
    "zeros and heavy tails": by_type(
        [
            {"family": "zip", "zero_terms": ["band"]},
            {"family": "zinb"},
            {"family": "hurdle_poisson", "zero_terms": ["power"]},
            {"family": "hurdle_negative_binomial"},
        ],
        [{"family": "burr", "shape_terms": ["fuel"]}, *families("gb2", "gamma", "gamma")],
    )
    | {"premium": {"round_to": 0.01}},
    "a burning cost, a trend and a scale": {
        "frequency": {"glm": {"terms": ["band"], "random": {"make": "gamma"}}},
        "burning_cost": {"cost": {"power": 1.5, "terms": ["area", "power"]}},
        "bonus_malus": {"levels": 4},
        "premium": EXPENSES
        | CAPS
        | {"route": "burning_cost", "experience": "scale"}
        | {"year": "year", "trend": {"severity": 0.05}, "rating_period": 2026, "smooth": True}
        | {"deductible": "excess"},
        "scoring": {"zero_prices": "reject"},
    },
    "a search, with a surface and zones": {
        "factors": {
            "age": {"bands": "auto"},
            "make": {"groups": "auto"},
            "zone": {"groups": {"town": [ZONES["a"]], "land": [ZONES["b"]]}, "others": "land"},
            "map": {"latitude": "north", "longitude": "east"},
            "ring": {"latitude": "north", "longitude": "east", "zones": 3},
        },
        "frequency": {"glm": {"terms": ["age", "make", "zone", "map"], "interactions": "auto"}},
        "severity": {"size": {"terms": ["ring"]}},
        "premium": EXPENSES,
    },
    "each fleet's own effect": {
        "frequency": {"glm": {"terms": ["band"], "random": {"fleet": "gamma"}}},
        "severity": {"size": {"terms": []}},
        "premium": EXPENSES | {"experience": "credibility"},
    },
}
# Each changes one policy. The workbook is given only those that one would type into a cell.
TYPED_IN = [
    *({"zone": ZONES["c"].upper()}, {"zone": f"  {ZONES['a'].lower()} "}, {"zone": "town"}),
    *({"zone": "unseen"}, {"make": "new"}, {"make": None}, {ODD: None}, {"fleet": -7}),
    *({"born": None}, {"born": date(1995, 1, 1)}, {"born": date(1995, 1, 2)}, {"born": "soon"}),
    *({"power": 0}, {"power": None}, {"power": "n/a"}, {"plan": None}, {"plan": "basic"}),
    *({"excess": 1500}, {"excess": 0}, {"now": None}, {"now": 0}, {"now": 10}, {"now": 9000}),
    *({"north": 53.0}, {"north": None}, {"north": 4.0, "east": 51.0}, {"north": 0, "east": 0}),
]
MESSY = [
    *({"zone": "I\u0302le de\u00a0Re\u0301"}, {"make": "7.0"}, {"make": "07"}, {"fleet": "3.0"}),
    *({"born": "2 Jan 1995"}, {"born": "1995-02-30"}, {"born": "?"}, {"born": date(1, 1, 1)}),
    *({"power": " 1e2 "}, {"power": "1 000"}, {"power": -5}, {"power": 1e-20}, {"power": "?"}),
    *({"excess": None}, {"excess": -1}, {"excess": "€250"}, {"excess": 1e30}, {"now": "soon"}),
    *({"bonus": None}, {"bonus": "35%"}, {"bonus": 140}, {"now": -4}),
]


@cache
def book():
    data, random = portfolio(1200, fleet_alpha=1), np.random.default_rng(3)
    return pd.DataFrame(
        {
            **data[["id", "fleet"]],
            "zone": data.zone.map(ZONES),
            ODD: data.fuel,
            "make": (data.fleet % 40).astype(str),
            "born": [
                None if number % 25 == 24 else date(2025, 1, 1) - timedelta(365 * age + 30)
                for number, age in enumerate(data.age)
            ],
            "power": random.uniform(30, 200, len(data)).round(1),
            "plan": np.where(data.id % 5 == 4, "basic", "full"),
            "excess": random.choice([100, 300], len(data)),
            "bonus": random.choice([0, 20, 45], len(data)),
            "now": random.uniform(600, 1600, len(data)).round(2),
            "year": 2023 + data.id % 2,
            "north": (50 + data.fleet % 40 / 20).round(2),
            "east": random.uniform(-1, 2, len(data)).round(2),
        }
    )


def claims_for(sections):
    data, random, claims = book(), np.random.default_rng(4), []
    risk = random.gamma(1.5, 1 / 1.5, len(data))[data.fleet] * (0.8 + data.fleet % 40 / 50)
    for model in sections["frequency"].values():
        if "map" in model["terms"]:
            risk = risk * np.exp(-data.east.to_numpy() / 2) * np.where(data.fleet % 2, 0.4, 1.6)
        counts = random.poisson(0.9 * risk) * (random.random(len(data)) < 0.7)
        counts = counts.clip(max=1) if model.get("family") == "binomial" else counts
        counts *= (data.plan == "full") | (model.get("claim_type") != "kinda")
        ids = np.repeat(data.id, counts)
        paid = 900 * np.exp(random.logistic(0, 0.3, len(ids)))
        if "map" in model["terms"]:
            paid *= np.exp(data.east[ids].to_numpy() / 3)
        claims.append(pd.DataFrame({"id": ids, "paid": paid, "kind": model.get("claim_type")}))
    return pd.concat(claims, ignore_index=True)


@pytest.fixture(scope="module")
def priced(tmp_path_factory):
    return cache(lambda case: tariff_and_scores(CASES[case], tmp_path_factory.mktemp("run")))


def tariff_and_scores(sections, folder):
    """A tariff, some policies, and their scores."""
    claims = claims_for(sections)
    has_discount = "no_claims_discount" in sections["premium"]
    spec = {
        "name": "it's -- a\n${test} \\",
        "policies": {"id": "id", "missing": ["?"], "percent": ["bonus"] if has_discount else []}
        | {"columns": {"age": "years_between('2025-01-01', born)"}},
        "claims": {"amount": "paid"} | ({"type": "kind"} if claims.kind.any() else {}),
        "factors": FACTORS,
        "cross_validation": False,
        "adequacy": False,
    } | sections
    if sections["premium"].get("experience") == "credibility":  # the run's tables have the effects
        spec["output"] = folder
        tariff = sparkrate.fit(spec, policies=book(), claims=claims).tariff
    else:
        tariff = built(spec, book(), claims).tariff
    plain = book().head(12).to_dict("records")
    changes = [*[{}] * len(plain), *TYPED_IN, *MESSY]
    policies = [plain[n % 4 if own else n] | own | {"id": n} for n, own in enumerate(changes)]
    return tariff, policies, tariff.score(as_table(policies).to_pandas())


def as_table(policies):
    """A column that has values of several types is text."""
    columns = {}
    for name in policies[0]:
        values = [policy[name] for policy in policies]
        is_mixed = any(isinstance(value, str) for value in values)
        columns[name] = [x if x is None or not is_mixed else str(x) for x in values]
    return pa.table(columns)


def by_quotes(tariff, policies):
    for policy in policies:
        try:
            yield tariff.quote(policy) | {"reject_reason": None}
        except InputError as error:
            yield {"reject_reason": str(error).split(": ")[1].split(", where")[0]}


def by_workbook(tariff, policies, scores, folder):
    sheet = Spreadsheet(tariff.export(folder / "tariff.xlsx"))
    assert "age" not in sheet.yellow
    assert isinstance(sheet.calculate({})["premium"], float)
    for policy, (_, scored) in zip(policies[: -len(MESSY)], scores.iterrows(), strict=False):
        entries = {factor.name: policy.get(factor.column) for factor in tariff.factors}
        entries |= dict.fromkeys(["deductible", "deductible_kinda"], policy["excess"])
        entries |= {"current_premium": policy["now"]}
        if tariff.own_effects:
            entries["experience"] = scored.bonus_malus_factor
        figures = sheet.calculate(entries | policy)
        names = {"premium", "payable_premium", "uncapped_premium", "frequency"} & figures.keys()
        yield {name: figures[name] for name in names}


WAYS = [(case, way) for case in CASES for way in ("quote", "workbook", *QUICK_DIALECTS)]
WAYS += [] if "spark" in QUICK_DIALECTS else [("curves, a discount and caps", "spark")]
WAYS = [pytest.param(*own, marks=pytest.mark.spark) if "spark" in own else own for own in WAYS]


@pytest.mark.parametrize(("case", "way"), WAYS)
def test_every_way_gives_the_price_of_score(priced, case, way, database, tmp_path):
    tariff, policies, scores = priced(case)
    assert 0 < scores.reject_reason.notna().mean() < 0.5
    if way == "quote":
        found = pd.DataFrame(by_quotes(tariff, policies))
    elif way == "workbook":
        found = pd.DataFrame(by_workbook(tariff, policies, scores, tmp_path))
        found = found.apply(pd.to_numeric, errors="coerce")
        found = found.where(found.premium.notna())
        # It says nothing of doubtful prices.
        is_priced = scores.reject_reason.str.contains("far outside|zero", na=False)
        scores = scores[: len(found)][~is_priced[: len(found)]][found.columns]
        found = found.loc[scores.index]
    else:
        statement = tariff.export(tmp_path / "tariff.sql", way).read_text("utf-8")
        found = database(way)(statement, as_table(policies))
        assert list(found.zone) == list(scores.zone)
    for name in scores.columns.difference(policies[0]):
        if name == "reject_reason":
            assert list(found[name]) == list(scores[name])
        else:
            np.testing.assert_allclose(
                found[name].astype(float), scores[name], rtol=1e-9, atol=1e-9, err_msg=name
            )


def test_the_searched_case_has_what_it_is_named_for(priced):
    tariff = priced("a search, with a surface and zones")[0]
    assert {"make", "map", "ring"} <= {factor.name for factor in tariff.factors}


def test_the_cases_have_every_family_and_premium_option():
    models = [m for case in CASES.values() for s in SECTIONS for m in case.get(s, {}).values()]
    defaults = {families[0].name for families in SECTIONS.values()}
    used = {model.get("family") for model in models} | defaults
    assert {family.name for families in SECTIONS.values() for family in families} <= used
    # These change what is fitted or compared, and no step of a policy's price.
    of_the_fit = {"cohort", "current_run", "development"}
    keys = {key for case in CASES.values() for key in case["premium"]}
    assert keys | of_the_fit == set(Premium.model_fields)
