"""A claim type is fitted on, and charged to, only the policies that hold it."""

import numpy as np
import pandas as pd
import pytest

import sparkrate
from sparkrate import InputError, Tariff
from sparkrate.portfolio import matching
from tests.portfolio.books import book, premiums, record, saved, shares, spec_of, table
from tests.report.by_hand import calculate, price, read_tables
from tests.support import read

NO_COLUMNS = {"claim_count": None, "claim_amount": None}
TYPES = {
    "damage": {"count": "claims", "amount": "paid"},
    "glass": {"count": "glass", "amount": "glass_paid"},
}
NOT_HELD = "claim of a type that its policy does not hold"
QUOTES = pd.DataFrame({"area": ["north", "north", "south", "south"], "plan": ["full", "basic"] * 2})
# Damage is 0.1 a year at 1,000. Glass, at 250, is 0.2 in the north and 0.4 in the south.
FREQUENCIES, PREMIUMS = [0.3, 0.1, 0.5, 0.1], [150, 100, 200, 100]


def covered():
    """Of 200 policies in each area, 160 hold glass in the north and 40 in the south."""
    data, place = book(), np.arange(400) % 200
    holds = place < np.repeat([160, 40], 200)
    glass = (place % 5 < np.repeat([1, 2], 200)) * 1.0
    paid = glass * np.where(place % 10 < 5, 100, 400)
    return data.assign(
        plan=np.where(holds, "full", "basic"),
        glass=np.where(holds, glass, np.nan),
        glass_paid=np.where(holds, paid, np.nan),
    )


def with_cover(folder, data=None, premium=(), policies=(), **sections):
    return spec_of(
        folder,
        covered() if data is None else data,
        policies={"claim_types": TYPES, **NO_COLUMNS, **dict(policies)},
        premium={"cover": {"glass": "plan = 'full'"}, **dict(premium)},
        **sections,
    )


def as_file(spec, data, folder):
    claims = [
        data.loc[data[own["count"]] > 0, ["policy"]].assign(peril=kind, paid=data[own["amount"]])
        for kind, own in TYPES.items()
    ]
    source = saved(pd.concat(claims), folder / "claims.csv")
    del spec["policies"]["claim_types"]
    return spec | {"claims": {"source": source, "amount": "paid", "type": "peril"}}


def expected(data):
    return data.merge(QUOTES.assign(premium=PREMIUMS), how="left").premium.to_numpy()


@pytest.mark.parametrize("has_file", [False, True])
def test_only_holders_pay_for_a_cover(tmp_path, has_file):
    spec = with_cover(
        tmp_path, adequacy=True, cross_validation={"folds": 3}, risk_classes={"count": 3}
    )
    spec = as_file(spec, covered(), tmp_path) if has_file else spec
    run = sparkrate.fit(spec)
    assert record(run)["warnings"] == []
    scores = Tariff.from_json(run.tariff.to_json()).score(QUOTES)
    assert list(scores.frequency) == pytest.approx(FREQUENCIES)
    assert list(scores.premium) == pytest.approx(PREMIUMS)
    assert list(scores.risk_class) == [2, 3, 1, 3]
    assert premiums(spec).to_numpy() == pytest.approx(expected(covered()))
    assert list(table(run, "loadings").balance) == pytest.approx([1, 1])
    ranking = table(run, "risk_classes").sort_values("rank")
    assert list(ranking.frequency) == pytest.approx([0.1, 0.1, 0.3, 0.5])
    assert list(ranking.exposure) == [40, 160, 160, 40]
    sparkrate.open_run(spec).report(tmp_path / "report.html")
    assert "(glass cover)" in (tmp_path / "report.html").read_text()


def test_a_burning_cost_goes_by_cover(tmp_path):
    cost = {"cost": {"terms": ["area"], "power": 1.5}}
    run = sparkrate.fit(with_cover(tmp_path, burning_cost=cost, premium={"route": "burning_cost"}))
    assert list(run.tariff.score(QUOTES).premium) == pytest.approx(PREMIUMS)
    routes = table(run, "routes")
    assert list(routes.observed) == pytest.approx([130, 130])
    assert list(routes.predicted) == pytest.approx([130, 130], rel=0.02)


def test_smoothing_keeps_each_cover_apart(tmp_path):
    data = covered().assign(off=0.2)
    tariff = sparkrate.fit(with_cover(tmp_path, data, {"no_claims_discount": "off"})).tariff
    scores = Tariff.from_json(tariff.to_json()).score(QUOTES.assign(off=0.2))
    assert list(scores.payable_premium) == pytest.approx(PREMIUMS)
    fixed = {"fixed": {"area": {"south": 1.5}}}
    scores = sparkrate.fit(with_cover(tmp_path, premium=fixed)).tariff.score(QUOTES)
    damage, glass = 40_000 / (200 + 1.5 * 200), 12_000 / (160 + 1.5 * 40)
    assert list(scores.premium) == pytest.approx(
        np.outer([1, 1.5], [damage + glass, damage]).ravel()
    )


@pytest.mark.parametrize("smooth", [False, True])
def test_a_deductible_of_a_cover_and_the_exports(tmp_path, smooth):
    data = covered().assign(excess=lambda rows: np.where(rows.plan == "full", 0, np.nan))
    premium = {"deductible": {"glass": "excess"}, "smooth": smooth, "expenses": {"per_claim": 10}}
    tariff = sparkrate.fit(with_cover(tmp_path, data, premium)).tariff
    quotes = QUOTES.assign(excess=[200, None, 0, None])
    # Half of the glass claims are of 400, and the others fall below a deductible of 200.
    right = [100 + 0.2 * 100 + 2, 101, 200 + 5, 101]
    assert list(tariff.score(quotes).premium) == pytest.approx(right)
    workbook = tariff.export(tmp_path / "tariff.xlsx")
    for quote, premium in zip(quotes.fillna(0).itertuples(), right, strict=True):
        entries = {"area": quote.area, "(glass cover)": str(quote.plan == "full").lower()}
        entries["deductible_glass"] = quote.excess
        assert price(read_tables(workbook), entries)["premium"] == pytest.approx(premium)
        assert calculate(workbook, entries | {"plan": quote.plan})["premium"] == pytest.approx(
            premium
        )
    assert any("plan = 'full'" in row["description"] for row in read_tables(workbook)["about"])


@pytest.mark.parametrize("form", ["columns", "file", "shuffled file"])
def test_a_claim_without_its_cover_is_rejected(tmp_path, monkeypatch, form):
    monkeypatch.setattr(matching, "fits_every_task", lambda *_, **__: form != "shuffled file")
    data = covered()
    data.loc[[183, 184], ["glass", "glass_paid"]] = [
        1,
        900,
    ]  # the first also has a claim for damage
    spec = with_cover(tmp_path, data)
    run = sparkrate.fit(spec if form == "columns" else as_file(spec, data, tmp_path))
    assert (shares(run, "rows"), shares(run, "claims")) == ((400, 400, 0, 0), (90, 88, 2, 0))
    assert shares(run, "amount") == (53_800, 52_000, 1_800, 0)
    assert list(table(run, "rejects").reason) == [NOT_HELD] * 2
    assert any(NOT_HELD in text for text in record(run)["warnings"])
    assert list(run.tariff.score(QUOTES).premium) == pytest.approx(PREMIUMS)


def test_a_cover_that_all_fitted_policies_hold_can_be_left_out_of_a_quote(tmp_path):
    tariff = sparkrate.fit(with_cover(tmp_path, covered().query("plan == 'full'"))).tariff
    quotes = pd.DataFrame({"area": "south", "plan": ["full", "basic", None]})
    assert list(tariff.score(quotes).premium) == pytest.approx([200, 100, 100])


@pytest.mark.parametrize(
    ("cover", "message"),
    [
        ({"glass": "plan = 'Full'", "damage": "false"}, "cover.glass: the cover matches no row"),
        ({"glas": "true"}, 'Did you mean "glass"'),
        ({"glass": "plna = 'full'"}, r'premium\.cover\.glass names\. Did you mean "plan"'),
        ({"glass": "years + 1"}, r"premium\.cover\.glass: it needs true or false"),
        ({"glass": "plan"}, "cannot be read as true or false.*x = 'full'"),
    ],
)
def test_mistakes_in_a_cover(tmp_path, cover, message):
    with pytest.raises(InputError, match=message):
        read(with_cover(tmp_path, covered().query("plan == 'full'"), {"cover": cover}))


@pytest.mark.parametrize("has_file", [False, True])
@pytest.mark.parametrize("premium", [{}, {"smooth": True, "current": "years"}])
def test_a_cover_that_matches_no_row_is_charged_to_nobody(tmp_path, has_file, premium):
    data = covered().fillna(0)
    spec = with_cover(tmp_path, data, {"cover": {"glass": "plan = 'Full'"}, **premium})
    spec = as_file(spec, data, tmp_path) if has_file else spec
    rejected, unmatched = record(sparkrate.fit(spec))["warnings"][:2]
    assert NOT_HELD in rejected
    assert unmatched.startswith("premium.cover.glass: the cover matches no row")
    assert unmatched in sparkrate.check(spec)
    assert premiums(spec).to_numpy() == pytest.approx([100] * 400)
    with pytest.raises(InputError, match=NOT_HELD):
        sparkrate.check(spec | {"rejects": {"max_share": 0.05}})


def test_experience_impact_and_prediction_go_by_cover(tmp_path):
    """Policies that hold nothing change no other policy's figures."""
    random, data = np.random.default_rng(3), pd.concat([covered()] * 4, ignore_index=True)
    effect = np.tile(random.gamma(1, 1, 400), 4)
    data["claims"] = random.poisson(0.3 * effect)
    data["glass"] = random.poisson(0.6 * effect) * (data.plan == "full")
    data["paid"], data["glass_paid"] = (
        data[name] * random.gamma(2, size, 1600) for name, size in (("claims", 500), ("glass", 99))
    )
    data = data.assign(year=np.repeat(range(2020, 2024), 400), written=400)
    idle = data.head(300).assign(policy=range(1000, 1300), plan="none", claims=0, glass=0)
    found = []
    for rows in (data, pd.concat([data, idle.assign(paid=0, glass_paid=0)])):
        premium = {"cover": {"glass": "plan = 'full'", "damage": "plan <> 'none'"}}
        spec = with_cover(
            tmp_path,
            rows,
            premium | {"current": "written"},
            bonus_malus=True,
            credibility={"groups": ["policy"]},
            prediction={"methods": "compound"},
            cross_validation={"folds": 3},
        )
        run = sparkrate.fit(spec)
        scores = table(sparkrate.score(spec), "scores").drop_duplicates("policy")
        found.append((run, scores.set_index(scores.policy.astype(int)).sort_index()))
    (_, scores), (run, with_idle) = found
    columns = ["frequency", "premium", "bonus_malus_factor", "bonus_malus_relativity"]
    assert with_idle[columns].head(400).to_numpy() == pytest.approx(scores[columns].to_numpy())
    assert (with_idle.premium.tail(300) == 0).all()
    assert (with_idle.risk_class.tail(300) == with_idle.risk_class.max()).all()
    effects = table(run, "random_effects").query("model == 'credibility'")
    assert effects.expected.sum() == pytest.approx(data.claims.sum() + data.glass.sum())
    segments = table(run, "impact_segments").set_index(["factor", "level"])
    assert segments.new_premium["(damage cover)", "false"] == 0
    intervals = table(run, "prediction_intervals")
    assert list(intervals.upper > 0) == [True] * 4  # and none for the two cells that hold nothing
    assert set(table(run, "prediction_coverage").query("size == 'all'").cells) == {4}


@pytest.mark.parametrize("has_file", [False, True])
def test_claims_without_amounts_count_at_the_size_of_their_own_type(tmp_path, has_file):
    data = covered().assign(written=100)
    # Whole runs of twenty lose their amounts, which leaves each type's mean size as it was.
    data.loc[data.index < 40, "glass_paid"] = np.nan
    data.loc[data.index >= 360, "paid"] = np.nan
    spec = with_cover(
        tmp_path, data, {"current": "written"}, rejects={"missing_amounts": "modelled"}
    )
    run = sparkrate.fit(as_file(spec, data, tmp_path) if has_file else spec)
    segments = table(run, "impact_segments")
    assert list(segments.new_loss_ratio) == pytest.approx([1] * 5)


def test_the_column_that_decides_a_cover_can_be_a_factor(tmp_path):
    run = sparkrate.fit(with_cover(tmp_path, factors={"area": {}, "plan": {}}))
    assert not [warning for warning in run.warnings if "pooled" in warning]


@pytest.mark.parametrize(
    ("cover", "key"),
    [
        ({"glass": "plan = 'full'"}, None),
        ({"glass": "plan = 'basic'"}, "premium.cover.glass"),
        ({}, "premium.cover.glass"),
        ({"glass": "plan = 'full'", "damage": "area = 'north'"}, "premium.cover.damage"),
    ],
)
def test_a_score_warns_of_a_cover_that_has_changed_since_the_fit(tmp_path, cover, key):
    sparkrate.fit(spec := with_cover(tmp_path))
    run = sparkrate.score(spec | {"premium": {"cover": cover}})
    assert [warning.split(":")[0] for warning in run.warnings] == ([key] if key else [])
    assert table(run, "scores").premium.mean() == pytest.approx(130)


def test_every_key_for_raw_files_on_spark(tmp_path, spark):
    data = covered().assign(days=365, product="motor", area=lambda rows: rows.area + " 1")
    others = data.head(50).assign(product="home", days=-1)
    data = pd.concat([others, data, data.head(20).assign(area="east 1")], ignore_index=True)
    keys = {
        "exposure": {"column": "days", "unit": "days", "days_per_year": 365},
        "columns": {"area": "split_part(area, ' ', 1)"},
        "where": "product = 'motor'",
        "duplicates": "first",
    }
    spec = with_cover(tmp_path, data, policies=keys, engine={"mode": "distributed"})
    frame = spark.createDataFrame(data)
    run = sparkrate.fit(spec, policies=frame)
    assert shares(run, "rows") == (470, 400, 20, 50)
    assert set(table(run, "rejects").area) == {"east 1"}
    assert premiums(spec).to_numpy() == pytest.approx(expected(covered()))
    quotes = spark.createDataFrame(QUOTES.assign(area=QUOTES.area + " 2"))
    assert [row.premium for row in run.tariff.score(quotes).collect()] == pytest.approx(PREMIUMS)
