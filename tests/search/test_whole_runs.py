"""A searched tariff through the commands, Delta and both modes."""

import numpy as np
import pandas as pd
import pytest
import yaml

import sparkrate
from benchmarks import planted
from sparkrate.spec.load import load_spec
from tests.delta_tables import read_delta
from tests.pricing.plain_book import built

DATA = planted.policies(12_000, seed=6).drop(columns=["true_frequency", "true_size", "dealer"])
DATA.loc[::50, "age"], DATA.loc[::70, ["lat", "long"]] = np.nan, 0
FEW = {name: planted.FACTORS[name] for name in ("age", "value", "make", "fuel", "area")}


def test_the_spec_of_init_runs_and_its_plain_form_gives_the_same_prices(
    tmp_path, monkeypatch, command
):
    monkeypatch.chdir(tmp_path)
    DATA.to_csv("book.csv", index=False)
    assert command("init", "book.csv", "--auto", "--to", "auto.yaml")[0] == 0
    spec = load_spec("auto.yaml")
    assert spec.factors["location"].coordinates == ("lat", "long")
    assert (spec.factors["age"].bands, spec.factors["make"].groups) == ("auto", "auto")
    assert spec.frequency["trees"].is_challenger

    status, output, errors = command("fit", "auto.yaml", "--set", "cross_validation.folds=2")
    assert status == 0, errors
    assert "Searching glm for interactions" in errors
    assert "location: 172 rows at 0, 0 or far from all the others" in output
    searched = sparkrate.open_run("auto.yaml")
    assert command("score", "auto.yaml")[0] == 0
    scores = (
        read_delta(tmp_path / "out/book/scores").to_pandas().sort_values("id", key=pd.to_numeric)
    )
    assert scores.premium.to_numpy() == pytest.approx(searched.tariff.score(DATA).premium)

    assert command("export", "auto.yaml", "--to", "plain.yaml")[0] == 0
    plain = yaml.safe_load((tmp_path / "plain.yaml").read_text())
    assert "auto" not in str([plain[key] for key in ("factors", "frequency", "severity")])
    again = sparkrate.fit(plain | {"cross_validation": False}).tariff.score(DATA)
    assert again.premium.to_numpy() == pytest.approx(scores.premium, rel=0.02)
    with pytest.raises(sparkrate.InputError, match="is no spec that was written out"):
        searched.write_spec("auto.yaml")


def test_a_plain_spec_without_a_surface_repeats_the_tariff_exactly(tmp_path):
    factors = {name: own for name, own in FEW.items() if name != "area"}
    models = {
        "frequency": {"glm": {"terms": list(factors), "interactions": "auto"}},
        "severity": {"gamma": {"terms": ["age", "make"]}},
    }
    spec = planted.spec(factors=factors, output=str(tmp_path), cross_validation=False, **models)
    run = sparkrate.fit(spec, policies=DATA)
    again = built(run.write_spec(tmp_path / "plain.yaml"), DATA).tariff
    new = DATA.assign(make=DATA.make.mask(DATA.id % 9 == 0, "a new make"))
    before, after = (tariff.score(new).premium.to_numpy() for tariff in (run.tariff, again))
    assert np.isfinite(before).all()
    assert after == pytest.approx(before, rel=1e-6)

    path = run.write_spec(tmp_path / "plain.yaml")  # which is still as it was written
    path.write_text(path.read_text().replace("bands: [", "bands: [1, "))
    with pytest.raises(sparkrate.InputError, match="has been edited since"):
        run.write_spec(path)


def test_both_modes_find_the_same_tariff_and_errors(spark):
    def fitted(mode, policies):
        frequency = {"glm": {"terms": list(FEW), "interactions": 1}}
        spec = planted.spec(factors=FEW, frequency=frequency, cross_validation={"folds": 2})
        spec |= {"engine": {"mode": mode}, "adequacy": False, "risk_classes": False}
        spec["severity"] = {"size": {"terms": ["age"]}}  # whose folds make passes to set up
        return built(spec, policies)

    here, there = fitted("driver", DATA), fitted("distributed", DATA.sample(frac=1, random_state=0))
    assert there.mode == "distributed"
    assert [own.levels for own in there.tariff.factors] == [f.levels for f in here.tariff.factors]
    rates = [fit.tariff.score(DATA).frequency.to_numpy() for fit in (here, there)]
    assert rates[1] == pytest.approx(rates[0], rel=1e-5)
    maps = [fit.tables["maps"]["expected"].to_pylist() for fit in (here, there)]
    assert maps[1] == pytest.approx(maps[0], rel=1e-5)
    errors = [fit.tables["cv_scores"]["deviance"].to_pylist() for fit in (here, there)]
    assert errors[1] == pytest.approx(errors[0], rel=1e-6)


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"factors.age.bands": "automatic"}, "factors.age.bands"),
        ({"factors.area": {"latitude": "lat"}}, "both latitude and longitude"),
        ({"factors.area.base": 1}, "a surface takes no base"),
        ({"factors.area.longitude": "lng"}, 'no column "lng"'),
        ({"factors.make.others": "rest"}, "not under groups"),
        ({"frequency.searched.select": "forward"}, "selects and shrinks its terms already"),
        ({"frequency.searched.monotone.make": "increasing"}, "has no order"),
        ({"frequency.searched.fixed.age": {30: 1.2}}, "the search decides the levels"),
        ({"frequency.searched.terms": ["area", "fuel", "area:fuel"]}, "without a surface"),
        ({"frequency.searched.shrink.age": 0.1}, "the search sets that"),
        (
            {"frequency.searched.terms": ["age"], "premium.fixed.make": {"make 1": 2}},
            'no model has "make" in its terms',
        ),
        ({"severity.size": {"terms": ["age"], "link": "identity"}}, "with the log link"),
    ],
)
def test_what_a_search_cannot_do_is_refused(overrides, message):
    spec = planted.spec(factors=FEW, frequency={"searched": {"terms": list(FEW)}})
    with pytest.raises(sparkrate.InputError, match=message):
        sparkrate.check(spec, policies=DATA, overrides=overrides)
