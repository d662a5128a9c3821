"""Single quotes. test_agreement.py holds them to `score` on every family and premium option."""

import json
import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from datetime import date, datetime
from decimal import Decimal
from math import prod

import numpy as np
import pandas as pd
import pytest

import sparkrate
from sparkrate import InputError, Tariff
from tests.pricing.plain_book import BOOK, BY_PERIL, CLAIMS, built, plain_spec
from tests.support import portfolio, spec_for

POLICY = {"zone": "b", "born": "1990-05-17", "power": 80, "doors": 3, "excess": 0}


@pytest.fixture(scope="module")
def tariff():
    data = portfolio(1500).assign(
        born=lambda rows: [date(2025 - age, 1, 1) for age in rows.age],
        power=lambda rows: 40 + rows.id % 90,
        doors=lambda rows: rows.id.mod(3).map({0: "3", 1: "05", 2: "?"}),
        excess=0,
    )
    terms = ["zone", "age", "power", "doors"]
    spec = spec_for(
        policies={"columns": {"age": "years_between('2025-06-01', born)"}, "missing": ["?", "-1"]},
        # The group "a" has the name of a value that belongs to another group.
        factors={"zone": {"groups": {"a": ["b", "c"], "rest": ["a", "d"]}}, "doors": {}}
        | {"age": {"bands": [30, 60]}, "power": {"numeric": "log"}},
        frequency={"glm": {"terms": terms}},
        severity={"size": {"terms": ["zone"]}},
        premium={"deductible": "excess", "round_to": 0.01},
        cross_validation=False,
        adequacy=False,
    )
    return built(spec, data).tariff


WRITTEN = {
    "zone": ["a", " B ", "REST", "e", None, 1, "b\u00a0", "\ud83d"],
    "doors": [3, 3.0, "3.00", 5, "5", "05", "?", -1, None, np.nan, pd.NA, np.int8(3), True],
    "power": [
        *("80", " 80.5 ", "8e1", "1 000", "€80", "80,5", "n/a", "", -1, "-1", 0, 10**30, True),
        *(Decimal("80.10"), np.float32(80.1), float("inf"), "inf", None),
    ],
    "born": [
        *(date(1995, 6, 1), "1995-06-02", datetime(1995, 6, 2, 23), pd.Timestamp("1960-01-01")),
        *(np.datetime64("1995-06-02"), "2 Jun 1995", 19950602, "1995-02-30", pd.NaT, "?"),
    ],
    "excess": ["250", -5, None],
}


@pytest.mark.parametrize("field", WRITTEN)
def test_values_are_taken_as_score_takes_them(tariff, field):
    for value in WRITTEN[field] * 2:  # the second time, from what the tariff remembers
        policy = POLICY | {field: value}
        scored = tariff.score(pd.DataFrame([policy])).iloc[0]
        if scored.reject_reason:
            with pytest.raises(InputError, match=f'{scored.reject_reason}, where "{field}" is'):
                tariff.quote(policy)
        else:
            assert tariff.quote(policy) == pytest.approx(dict(scored[5:-1]), rel=1e-12), value


def test_each_side_of_a_cut_is_remembered_apart(tariff):
    born = ["1995-06-03", "1995-06-01", "1995-06-02", "1965-06-02", "1965-06-01", "1994-01-01"]
    policies = [POLICY | {"born": day} for day in born]
    expected = tariff.score(pd.DataFrame(policies)).frequency
    assert expected.nunique() == 3
    assert [tariff.quote(x)["frequency"] for x in policies] == pytest.approx(list(expected))


def test_a_groups_members_come_before_the_names_of_groups(tariff):
    levels = [tariff.quote(POLICY | {"zone": x}, explain=True)["levels"]["zone"] for x in "ab"]
    assert levels == ["rest", "a"]


def test_fields_may_differ_in_case_and_others_are_passed_over(tariff):
    policy = {f" {name.upper()}": value for name, value in POLICY.items()} | {"drivers": [1], 7: 0}
    assert tariff.quote(policy) == tariff.quote(pd.Series(POLICY)) == tariff.quote(POLICY)


@pytest.mark.parametrize(
    ("policy", "options", "message"),
    [
        ({"zones": "a"}, {}, 'no field .*"zone".*"born"'),
        (POLICY | {"zone": "rests"}, {}, 'Did you mean "rest"'),
        (POLICY | {"zone": ["a"]}, {}, 'field "zone" is not text'),
        (POLICY | {"zone": "a" * 70_000}, {}, '"zone" has a value of over 64 KB'),
        (POLICY | {"power": date(2020, 1, 1)}, {}, '"power" has dates, not numbers'),
        (POLICY | {"born": "soon"}, {}, '"born" is "soon". Give a date'),
        (POLICY | {"power": 9000}, {"out_of_range": "reject"}, "fitted from 40 to 129"),
        (POLICY, {"unseen_levels": "guess"}, "unseen_levels"),
        (POLICY, {"bonus_malus_level": 1}, "no bonus-malus scale"),
        (POLICY, {"bonus_malus_factor": 1.1}, "no effect for each policy"),
        ([POLICY], {}, "takes a dictionary"),
    ],
)
def test_bad_input_is_named(tariff, policy, options, message):
    with pytest.raises(InputError, match=message):
        tariff.quote(policy, **options)


def test_a_doubtful_price_gets_the_warning_of_score(tariff, caplog):
    (warning,) = tariff.quote(POLICY | {"power": 9000}, explain=True)["warnings"]
    assert "power far outside the fitted range" in warning
    assert warning in caplog.text


def test_the_explanation_by_hand():
    premium = {"expenses": {"per_policy": 30, "share": 0.25}, "minimum": 250}
    book = BOOK.assign(paid=BOOK.paid * np.where(BOOK.region == "south", 2, 1))
    tariff = built(plain_spec(premium, severity={"size": {"terms": ["region"]}}), book).tariff
    north, south = (tariff.quote({"region": x}, explain=True) for x in ("north", "South"))
    assert south["levels"] == {"region": "south"}
    assert south["relativities"]["severity"] == pytest.approx({"region": 2})
    for name, figure in {"frequency": 0.2, "severity": 1200, "gross_premium": 240}.items():
        product = south["base_rates"][name] * prod(south["relativities"][name].values())
        assert product == pytest.approx(figure)
    steps = {"risk_premium": 120, "gross_premium": 120, "with_fixed_expenses": 150}
    steps |= {"loaded_premium": 200, "with_minimum": 250, "premium": 250}
    assert north["steps"] == pytest.approx(steps)
    assert json.loads(json.dumps(north)) == north


def test_experience_is_looked_up_or_given(tmp_path):
    spec = spec_for(
        output=tmp_path,
        frequency={"glm": {"terms": ["zone"], "random": {"fleet": "gamma"}}},
        bonus_malus={"levels": 4},
        cross_validation=False,
        adequacy=False,
    )
    data = portfolio(1000, fleet_alpha=2)
    tariff = sparkrate.fit(spec | {"factors": {"zone": {}}}, policies=data).tariff
    policies, effect = data.head(5), "bonus_malus_factor"
    expected = tariff.score(policies)[effect]
    assert expected.nunique() > 1
    assert [tariff.quote(x)[effect] for x in policies.to_dict("records")] == list(expected)
    assert tariff.quote({"zone": "a"})[effect] == 1

    alone = Tariff.from_json(tariff.to_json())
    with pytest.raises(InputError, match="random_effects table"):
        alone.quote({"zone": "a", "fleet": 1})
    quote = alone.quote({"zone": "a", "fleet": 1}, bonus_malus_factor=1.2, bonus_malus_level=3)
    assert (quote[effect], quote["bonus_malus_level"]) == (1.2, 3)
    with pytest.raises(InputError, match="whole number from 0 to 3"):
        alone.quote({"zone": "a"}, bonus_malus_level=-1)


def test_a_cover_that_depends_on_a_missing_value_gets_a_warning(caplog):
    spec = plain_spec({"cover": {"glass": "plan = 'full'"}}, **BY_PERIL)
    tariff = built(spec, BOOK.assign(plan="full"), CLAIMS).tariff
    policies = pd.DataFrame({"region": "north", "plan": ["full", "basic", None]})
    assert list(tariff.score(policies[:2]).premium) == pytest.approx([130, 120])
    assert "missing value" not in caplog.text
    assert tariff.score(policies).premium[2] == pytest.approx(120)
    assert '1 row with a missing value in "plan", on which the cover for glass' in caplog.text
    assert tariff.quote({"region": "north", "plan": None}, explain=True)["warnings"]


@pytest.mark.parametrize(
    ("sql", "holders"),
    [
        ("x > 1", [2, 3]),
        ("x >= 1 and not x = 2", [1, 3]),
        ("x < 1 or x <> x or x * 2 > 5", [0, 3]),
        ("x <= 1 or x = 3", [0, 1, 3]),
        ("case when x > 2 then 1 when x > 0 then 0 else 5 end > 0 and x >= 0", [0, 3]),
    ],
)
def test_a_cover_that_depends_on_a_number(sql, holders):
    tariff = built(
        plain_spec({"cover": {"glass": sql}}, **BY_PERIL), BOOK.assign(x=3), CLAIMS
    ).tariff
    for x in [0, 1, 2, 3, None] * 2:
        quote = tariff.quote({"region": "north", "x": x}, explain=True)
        assert quote["premium"] == pytest.approx(130 if x in holders else 120)
        assert bool(quote["warnings"]) == (x is None)


def test_threads_share_a_tariff_that_can_still_be_pickled(tariff):
    policies = [POLICY | {"power": 40 + n % 50, "zone": "abcd"[n % 4]} for n in range(200)]
    expected = list(tariff.score(pd.DataFrame(policies)).premium)
    tariff.quote(POLICY)
    shared = pickle.loads(pickle.dumps(tariff))
    with ThreadPoolExecutor(8) as threads:
        assert [quote["premium"] for quote in threads.map(shared.quote, policies)] == expected


def test_a_quote_imports_neither_spark_nor_the_slow_parts_of_scipy(tariff):
    program = (
        "import sys, sparkrate; tariff = sparkrate.Tariff.from_json(sys.stdin.read()); "
        f"print(tariff.quote({POLICY!r})['premium'], "
        "*{'pyspark', 'scipy.special', 'scipy.sparse'} & set(sys.modules))"
    )
    printed = subprocess.check_output(
        [sys.executable, "-c", program], input=tariff.to_json(), text=True
    )
    assert printed.split() == [str(tariff.quote(POLICY)["premium"])]


def test_a_stored_run_is_opened_without_pandas(tmp_path):
    spec = spec_for(output=str(tmp_path))
    finished = sparkrate.fit(spec, policies=portfolio(300))._stored.record["finished_at"]
    program = (
        f"import sys, sparkrate; run = sparkrate.open_run({spec!r}); run.tariff; "
        "print(run._stored.record['finished_at'].timestamp(), 'pandas' in sys.modules)"
    )
    printed = subprocess.check_output([sys.executable, "-c", program], text=True)
    assert printed.split() == [str(finished.timestamp()), "False"]
