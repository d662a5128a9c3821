"""Every key of the spec has an effect, is refused, or gets a warning that it has none."""

import numpy as np
import pandas as pd
import pytest

import sparkrate
from sparkrate.spec.section import Section
from tests.pricing.plain_book import BOOK, BY_PERIL, CLAIMS, built, plain_spec

DATA = BOOK.assign(
    years=1.0,
    start="2023-01-01",
    end="2023-12-31",
    age=20 + BOOK.id % 7,
    fold=BOOK.id % 3,
    fleet=BOOK.id // 4,
    stamp=pd.Timestamp("2023-12-31 12:00", tz="UTC"),
)
DATES = {"policies.exposure": {"start": "start", "end": "end"}}
COLUMN = {"policies.exposure": {"column": "years"}}
CSV = {"policies.source": "book.csv"}
JOINED = {
    "policies": {"source": "book.parquet", "id": "id"},
    "claims": {"source": "claims.parquet", "amount": "paid"},
}
NO_SIZES = {"severity": {}}
NO_AMOUNTS = NO_SIZES | {"policies.claim_amount": None}
NO_COUNTS = {"frequency": {}, "severity.size.terms": ["region"]}
NO_TERMS = {"factors": {}, "frequency.count.terms": []}
NO_ID = {"policies.id": None}
AGE = {"factors.age": {"numeric": "linear"}, "frequency.count.terms": ["region", "age"]}
COST = {"burning_cost.cost": {"terms": []}}
TREND = {"premium.year": "year", "premium.rating_period": 2025}
TABLE = {"bonus_malus": {"transitions": [[0, 1], [0, 1]]}}
FOLDS = {"cross_validation": {"column": "fold"}}

# By key: a value, a change to the spec under which it is idle, and one under which it acts.
CAN_BE_IDLE = {
    "Input.format": ("policies.format", "parquet", {"policies.source": None}, {}),
    "Input.sheet": ("policies.sheet", "Sheet1", CSV, {"policies.source": "book.xlsx"}),
    "Input.delimiter": ("policies.delimiter", ",", {}, CSV),
    "Input.encoding": ("policies.encoding", "utf-8", {}, CSV),
    "Input.multiline": ("policies.multiline", True, {}, CSV),
    "Input.decimal": ("policies.decimal", ".", NO_TERMS, CSV),
    "Input.dates": ("policies.dates", "day_first", CSV, DATES),
    "Input.time_zone": (
        *("policies.time_zone", "Europe/Paris", DATES),
        {"policies.exposure": {"start": "start", "end": "stamp"}},
    ),
    "Input.missing": ("policies.missing", ["trade"], {}, {"factors.use": {}}),
    "Input.percent": ("policies.percent", ["age"], {}, AGE),
    "Input.columns": ("policies.columns", {"age": "age + 1"}, {}, AGE),
    "Policies.period": (
        *("policies.period", {"start": "start", "end": "end"}, {}),
        {"premium.cohort": "underwriting"},
    ),
    "Policies.duplicates": ("policies.duplicates", "keep", NO_ID, {}),
    "Exposure.end_included": ("policies.exposure.end_included", False, COLUMN, DATES),
    "Exposure.days_per_year": ("policies.exposure.days_per_year", 365, COLUMN, DATES),
    "ClaimsSpec.type": (
        *("claims.type", "peril", JOINED),
        JOINED | {"premium.large_loss_cap": {"injury": 500}},
    ),
    "Rejects.nil_claims": ("rejects.nil_claims", "reject", NO_AMOUNTS, {}),
    "Rejects.negative_claims": ("rejects.negative_claims", "reject", NO_AMOUNTS, {}),
    "Rejects.max_amount_share": ("rejects.max_amount_share", 0, NO_AMOUNTS, {}),
    "Rejects.missing_amounts": ("rejects.missing_amounts", "modelled", NO_SIZES, {}),
    "Rejects.rounded_ids": ("rejects.rounded_ids", "fail", NO_ID, {}),
    "Spec.factors": ("factors.use", {}, {}, {"severity.size.terms": ["use"]}),
    "FactorSpec.groups": (
        *("factors.region.groups", {"home": ["north"]}),
        *({"factors.region.column": "use"}, {}),
    ),
    "FactorSpec.control": (
        *("factors.use.control", "home", {"prediction": True}),
        {"severity.size.terms": ["use"]},
    ),
    "FactorSpec.without_claims": (
        *("factors.age.without_claims", "pool", AGE),
        AGE | {"factors.age": {}},
    ),
    "FactorSpec.least_exposure": (
        *("factors.age.least_exposure", 0.1, AGE),
        AGE | {"factors.age": {"bands": "auto"}},
    ),
    "Candidate.interactions": ("frequency.count.interactions", "auto", {}, AGE),
    "Candidate.link": ("severity.size.link", "log", {"severity.size.family": "gb2"}, {}),
    "Candidate.select": (
        *("frequency.count.select", "forward"),
        *(NO_TERMS | {"cross_validation": True}, {"cross_validation": True}),
    ),
    "Candidate.search_zero_terms": (
        *("frequency.count.search_zero_terms", False, {}),
        {"frequency.count.family": "zip"},
    ),
    "PenaltySpec.terms": (
        *("frequency.count.penalty.terms", ["region", "age"]),
        AGE | {"frequency.count.penalty": {"kind": "fused", "strength": 1}},
        AGE | {"frequency.count.penalty": {"kind": "ridge", "strength": 1}},
    ),
    "CrossValidation.folds": ("cross_validation.folds", 3, FOLDS, {}),
    "CrossValidation.seed": ("cross_validation.seed", 1, FOLDS, {}),
    "CrossValidation.metric": ("cross_validation.metric", "pinball", NO_SIZES, {}),
    "CrossValidation.tau": ("cross_validation.tau", 0.9, NO_SIZES, {}),
    "CrossValidation.rule": (
        *("cross_validation.rule", "one_standard_error", {}),
        {"frequency.flat": {"terms": []}},
    ),
    "Spec.risk_classes": ("risk_classes", {"count": 3}, NO_COUNTS, {}),
    "ScaleRules.claim_free": ("bonus_malus.claim_free", -1, TABLE, {}),
    "ScaleRules.per_claim": ("bonus_malus.per_claim", "top", TABLE, {}),
    "BonusMalus.year": ("bonus_malus.year", "year", NO_ID, {}),
    "Credibility.estimator": (
        *("credibility.estimator", "buhlmann_gisler"),
        *({"credibility.groups": ["id"]}, {"credibility.groups": ["fleet", "id"]}),
    ),
    "Premium.route": ("premium.route", "frequency_severity", {}, COST),
    "Premium.large_loss_cap": ("premium.large_loss_cap", 500, NO_SIZES, {}),
    "Premium.deductible": ("premium.deductible", 50, NO_SIZES, {}),
    "Premium.experience": ("premium.experience", "none", {}, {"credibility.groups": ["id"]}),
    "ToUltimate.amount": (
        *("premium.development.2023.amount", 1.2),
        *(NO_AMOUNTS | {"premium.year": "year"}, {"premium.year": "year"}),
    ),
    "Trend.frequency": ("premium.trend.frequency", 0.1, TREND | NO_COUNTS, TREND),
    "Trend.severity": ("premium.trend.severity", 0.1, TREND | NO_SIZES, TREND),
    "Trend.burning_cost": ("premium.trend.burning_cost", 0.1, TREND | NO_SIZES, TREND),
    "Prediction.neighbours": ("prediction.neighbours", 50, {"prediction.methods": "compound"}, {}),
    "Prediction.ordinal": ("prediction.ordinal", "region", {"prediction.methods": "compound"}, {}),
    "Scoring.unseen_levels": ("scoring.unseen_levels", "base", NO_TERMS, {}),
    "Scoring.out_of_range": ("scoring.out_of_range", "hold", {}, AGE),
    "Drift.max_psi": ("scoring.drift.max_psi", 0.1, NO_TERMS, {}),
    "Drift.max_unseen_share": ("scoring.drift.max_unseen_share", 0.1, NO_TERMS, {}),
    "Drift.max_frequency_change": ("scoring.drift.max_frequency_change", 0.1, NO_COUNTS, {}),
    "Drift.max_premium_change": ("scoring.drift.max_premium_change", 0.1, NO_SIZES, {}),
    "Monitoring.premium": ("monitoring.premium", "years", NO_SIZES, {}),
    "Engine.cache": ("engine.cache", False, {"engine.mode": "driver"}, {}),
    "Engine.scratch": ("engine.scratch", "work", {"engine.mode": "driver"}, {}),
}

# These act in every spec that accepts them; where they could not, the spec is refused.
ALWAYS_ACT = {
    "Spec": "name output policies claims rejects frequency severity burning_cost cross_validation "
    "adequacy bonus_malus credibility premium prediction scoring monitoring engine",
    "Output": "path schema views",
    "Location": "path table",
    "Input": "source where",
    "Policies": "id exposure claim_count claim_amount claim_types",
    "Exposure": "column unit start end",
    "Period": "start end year",
    "ClaimType": "count amount",
    "ClaimsSpec": "policy amount date",
    "Rejects": "max_share",
    "FactorSpec": "column bands numeric spline base others latitude longitude zones",
    "Candidate": "family terms zero_terms shape_terms offset fixed monotone penalty random power "
    "tau claim_free bootstrap claim_type max_iterations learner max_rows shrink",
    "SeverityCandidate": "family",
    "BurningCostCandidate": "family",
    "PenaltySpec": "kind strength",
    "CrossValidation": "column time",
    "RiskClasses": "count method",
    "ScaleRules": "levels start first_claim transitions relativities",
    "BonusMalus": "name heterogeneity years compare",
    "Credibility": "groups within_variance collective level",
    "Premium": "cohort year trend rating_period no_claims_discount smooth fixed expenses profit "
    "minimum round_to current current_run rebalance cover development max_change",
    "MaxChange": "up down",
    "ToUltimate": "count",
    "RatingPeriod": "start end",
    "Expenses": "per_policy per_claim share",
    "Prediction": "level methods",
    "Scoring": "where zero_prices drift",
    "Monitoring": "where period significance max_deviation",
    "Engine": "mode",
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("books")
    DATA.to_parquet(folder / "book.parquet")
    DATA.to_csv(folder / "book.csv", index=False)
    DATA.drop(columns="stamp").to_excel(folder / "book.xlsx", index=False)
    CLAIMS.to_parquet(folder / "claims.parquet")
    return folder


@pytest.fixture
def warnings_with(folder, monkeypatch):
    monkeypatch.chdir(folder)

    def check(overrides):
        spec = plain_spec({}, factors={"region": {}})
        overrides = {"policies.source": "book.parquet"} | overrides
        given = DATA if overrides["policies.source"] is None else None
        return sparkrate.check(spec, policies=given, overrides=overrides)

    return check


def keys_under(parent):
    for section in parent.__subclasses__():
        if section.__module__.startswith("sparkrate."):
            own = (name for name in section.__annotations__ if name in section.model_fields)
            yield from (f"{section.__name__}.{section.model_fields[n].alias or n}" for n in own)
            yield from keys_under(section)


def test_every_key_has_a_decision():
    """A new key goes in one of the two tables, and if it can be idle, in spec/idle_keys.py."""
    acting = [f"{section}.{key}" for section, keys in ALWAYS_ACT.items() for key in keys.split()]
    assert sorted([*acting, *CAN_BE_IDLE]) == sorted(keys_under(Section))


@pytest.mark.parametrize("name", CAN_BE_IDLE)
def test_a_key_is_named_in_a_warning_just_where_it_is_idle(name, warnings_with):
    key, value, idle, acting = CAN_BE_IDLE[name]
    assert [own for own in warnings_with(idle | {key: value}) if own.startswith(key)]
    assert not [own for own in warnings_with(acting | {key: value}) if key in own]


def test_a_fit_and_a_single_model_warn_as_check_does():
    spec = plain_spec({}, policies={"claim_count": "claims", "claim_amount": "paid", "sheet": "A"})
    assert {own.partition(" has no effect")[0] for own in built(spec, BOOK).warnings} >= {
        *("policies.sheet", "factors.use")
    }
    model = sparkrate.fit_model(BOOK, ["region"], claim_count="claims", link="log")
    assert [own.split(",")[0] for own in model.warnings] == ["frequency.poisson.link has no effect"]


def test_keys_for_the_specs_own_file_stay_quiet_for_another_source(folder):
    spec = plain_spec({}, factors={"region": {}})
    spec["policies"] |= {"source": str(folder / "book.csv"), "delimiter": ",", "missing": "?"}
    assert sparkrate.check(spec, policies=DATA) == []


def test_groups_take_numbers_as_r_writes_them_and_say_what_they_miss():
    policies = BOOK.assign(limit=np.resize(["20000"] * 10 + ["3e+05"] * 5 + ["5e+05"] * 5, 400))

    def fitted(**groups):
        factors, frequency = {"limit": {"groups": groups}}, {"count": {"terms": ["limit"]}}
        spec = plain_spec({}, factors=factors, frequency=frequency, risk_classes=False)
        return built(spec, policies)

    fit = fitted(high=[300000, 500000])
    assert (fit.tariff.factors[0].levels, fit.warnings) == (("20000", "high"), [])
    (warning,) = fitted(high=[300000, 500000], top=[900000]).warnings
    assert warning.startswith("factors.limit.groups.top: the group matches no row.")
    (warning,) = fitted(high=[300000, 50000]).warnings
    assert warning.startswith('factors.limit.groups.high: "50000" matches no row.')
    assert 'Did you mean "500000"?' in warning


@pytest.mark.parametrize("place", ["premium", "frequency.count"])
def test_a_fixed_level_that_matches_no_row(place):
    policies = BOOK.assign(zone=np.resize(["a"] * 30 + ["b"] * 10, 400))

    def fitted(**levels):
        fixed, count = {"fixed": {"zone": levels}}, {"terms": ["zone", "region", "zone:region"]}
        premium, count = (fixed, count) if place == "premium" else ({}, count | fixed)
        factors = {"zone": {}, "region": {}}
        spec = plain_spec(premium, factors=factors, frequency={"count": count}, risk_classes=False)
        return built(spec, policies)

    fit = fitted(b=1.5, c=3)
    (warning,) = set(fit.warnings) - set(fitted(b=1.5).warnings)
    assert warning.startswith(f'{place}.fixed.zone: the level "c" matches no row')
    a, b = (fit.tariff.score(policies.assign(zone=zone)).premium.to_numpy() for zone in "ab")
    assert b == pytest.approx(1.5 * a)


def test_a_claim_type_that_matches_no_row():
    types = {
        "hail": {"count": "none", "amount": "nil"},
        "rest": {"count": "claims", "amount": "paid"},
    }
    spec = plain_spec({}, policies={"claim_types": types}, factors={"region": {}})
    policies = BOOK.assign(none=0, nil=0.0)
    (warning,) = sparkrate.check(spec, policies=policies)
    assert warning.startswith("policies.claim_types.hail: no row has a claim")
    fit = built(spec, policies)
    assert warning in fit.warnings
    assert fit.tariff.score(BOOK).premium.tolist() == pytest.approx([120] * 400)

    spec = plain_spec({"large_loss_cap": {"hail": 10}}, **BY_PERIL)
    with pytest.raises(sparkrate.InputError, match='no claim of type "hail"'):
        sparkrate.check(spec, policies=BOOK, claims=CLAIMS)


@pytest.mark.parametrize("marker", ["n/a", "-1", "9999-12-31", "unknown"])
def test_only_the_missing_marker_that_is_not_there_is_named(marker):
    policies = DATA.astype({"paid": str})
    policies.loc[1, ["paid", "age", "end", "region"]] = "n/a", -1, "9999-12-31", " unknown "
    overrides = AGE | DATES | {"policies.missing": ["n/a", "9999-12-31", marker, "N.A."]}
    overrides["policies.missing"] = list(dict.fromkeys(overrides["policies.missing"]))
    found = sparkrate.check(plain_spec({}), policies=policies, overrides=overrides)
    (warning,) = (own for own in found if own.startswith("policies.missing"))
    assert warning.startswith('policies.missing: "N.A." matches no value')
