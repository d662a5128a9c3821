"""The report, its charts, notebook displays and listings."""

import html
import json
import os
import re
import shutil

import numpy as np
import pytest

import sparkrate
from sparkrate import InputError
from sparkrate.api.run import stored_run
from sparkrate.report import report_data
from sparkrate.report.charts import CHARTS
from sparkrate.report.model_comparison import TargetComparison
from sparkrate.report.sections import risks, terms
from sparkrate.store import without_spark
from sparkrate.terminal import listing
from tests.report.browser import browse, needs_browser
from tests.report.conftest import ODD_FACTOR, ODD_LEVELS
from tests.support import ROOT, portfolio, spec_for

# Those that the run must have, and that are listed in an order.
TABLES = (
    *("bonus_malus", "bonus_malus_efficiency", "bonus_malus_levels", "bonus_malus_scales"),
    *("claim_counts", "coefficients", "covariances", "curves", "cv_scores", "double_lift"),
    *("impact_changes", "impact_segments", "lift", "loadings", "models", "one_way"),
    *("prediction_coverage", "prediction_intervals", "premium_steps", "quantile_residuals"),
    *("random_effects", "rejects", "residuals", "risk_classes", "routes", "term_tests"),
)
# Runs in a page that frames the report, since the report itself allows no script.
SURVEY = """
const page = frames[0].document, all = css => [...page.querySelectorAll(css)];
const within = (a, b) => a.left > b.left - 2 && a.right < b.right + 2
    && a.top > b.top - 2 && a.bottom < b.bottom + 2;
const box = each => each.getBoundingClientRect();
document.querySelector("pre").textContent = JSON.stringify({
    injected: all("script, b, i, u, r").length,
    requests: frames[0].performance.getEntriesByType("resource").length,
    overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
    dead_links: all("nav a").filter(a => !page.querySelector(a.hash)).length,
    cut_off: all("svg text").filter(t => !within(box(t), box(t.closest("svg"))))
        .map(t => t.textContent),
    charts: all("figure").map(f => [box(f.firstChild).height,
        f.querySelector("figcaption")?.textContent]),
    paired: all(".half + .half").some(f => box(f).top == box(f.previousElementSibling).top),
    labels: all("svg text").map(t => t.textContent),
});
"""


@pytest.fixture(scope="module")
def report(run, tmp_path_factory):
    return run.report(tmp_path_factory.mktemp("page") / "report.html")


def sections(path):
    return re.findall(r"<h2><span>A?\d+</span> (.*?)</h2>", path.read_text())


def line(figure, label):
    return next(line for line in figure.axes[0].lines if line.get_label().startswith(label))


def test_the_tariff_comes_first_and_the_diagnostics_last(report):
    expected = [
        *("The tariff", "The premium", "The change in premiums", "Data", "Choice of models"),
        *("Rating factors", "Validation", "Residuals", "Risk classes", "Experience rating"),
        *("Prediction", "About this run"),
    ]
    assert [title for title in sections(report) if title in expected] == expected
    text = html.unescape(report.read_text())
    assert re.search(r"Frequency: _<u>glm.*\s+<p>It leads flat by 4\.\d% in 3-fold", text)
    for part in ("negative exposure", "the 500 levels", "make has 500 levels", "Double lift"):
        assert part in text
    assert report.stat().st_size < 5e6


@needs_browser
def test_in_a_browser(report, tmp_path):
    frame = f'<iframe width=900 src="{report.as_uri()}" onload="survey()"></iframe>'
    (tmp_path / "frame.html").write_text(
        f"<pre></pre><script>function survey() {{{SURVEY}}}</script>{frame}"
    )
    shown = browse(tmp_path / "frame.html", "--dump-dom")
    found = json.loads(html.unescape(re.search("<pre>(.*?)</pre>", shown, re.S)[1]))

    assert [found[key] for key in ("injected", "requests", "overflow", "dead_links")] == [0] * 4
    assert found["cut_off"] == []
    assert found["paired"]
    assert len(found["charts"]) > 25
    assert all(height > 200 for height, _ in found["charts"])
    captions = [caption for _, caption in found["charts"] if caption]
    assert len(set(captions)) == len(captions) > 15
    assert {"=1+1", "$x^$", "<r>*</r>", ODD_FACTOR} < set(found["labels"])


def test_a_run_of_format_1_and_its_score(command, tmp_path):
    shutil.unpack_archive(ROOT / "tests" / "stored" / "format-1.tar.xz", tmp_path)
    spec, page = tmp_path / "spec.yaml", tmp_path / "report.html"
    assert command("report", spec, "--to", page)[0] == 0
    assert sections(page)[-4:-1] == ["Rating factors", "Risk classes", "Experience rating"]
    run = sparkrate.open_run(spec)
    assert line(run.chart("relativities", "zone"), "model").get_ydata() == pytest.approx([1, 3])
    assert "south" in run.tariff._repr_html_()
    scored = sparkrate.open_run(spec, kind="score")
    assert command("report", spec, "--to", page, "--run", scored.run_id)[0] == 0
    assert sections(page)[-2:] == ["Data", "About this run"]
    assert "The tariff" not in sections(page)
    assert command("report", spec, "--to", tmp_path / "report.pdf")[0] == 2


def test_a_run_with_few_parts(spark, tmp_path):
    severity = {"size": {"terms": ["fuel"], "link": "identity"}}
    spec = spec_for(output=tmp_path, frequency={}, severity=severity, adequacy=False)
    run = sparkrate.fit(spec, policies=portfolio(500))
    page = run.report(tmp_path / "report.html")
    expected = ["The tariff", "Data", "Choice of models", "Rating factors", "About this run"]
    assert [title for title in sections(page) if title != "Warnings"] == expected
    assert "It gives no premium, since it has no model of how often" in page.read_text()
    assert "are added to the base" in page.read_text()
    for name in CHARTS.keys() - {"relativities"}:
        with pytest.raises(InputError, match=r"has no"):
            run.chart(name)


def test_charts_show_the_data(run, policies):
    used = policies[policies.exposure >= 0]
    totals = used.groupby("zone")[["claim_count", "exposure"]].sum()
    figure = run.chart("relativities", ODD_FACTOR)
    levels = sorted(ODD_LEVELS.values())
    rates = (totals.claim_count / totals.exposure)[levels]
    assert line(figure, "one-way").get_ydata() == pytest.approx(rates / rates[ODD_LEVELS["a"]])
    assert [bar.get_height() for bar in figure.axes[1].patches] == pytest.approx(
        list(totals.exposure[levels])
    )
    actual = line(run.chart("actual_expected", ODD_FACTOR), "actual").get_ydata()
    assert actual == pytest.approx(rates)
    figure.savefig(os.devnull, format="png")  # "$x^$" would fail as mathematics
    assert "&lt;r&gt;" in figure._repr_html_()


def test_mistaken_charts(run):
    for arguments, message in {
        ("lorentz",): 'Did you mean "lorenz"',
        ("relativities",): "Name a factor",
        ("relativities", "agge"): 'Did you mean "age"',
        ("lift", None, "flatt"): 'Did you mean "flat"',
        ("lift", "age"): "takes no factor",
    }.items():
        with pytest.raises(InputError, match=message):
            run.chart(*arguments)


def test_past_the_budget_less_is_read_and_drawn(run, monkeypatch):
    ranking = stored_run(run).rows("risk_classes").to_pandas()
    monkeypatch.setattr(report_data, "MOST_VALUES", 1000)
    *_, profiles = risks.classes(report_data.ReportData(stored_run(run)))
    ends = ranking.frequency.max(), ranking.frequency.min()
    assert "need not occur in the portfolio" in profiles.caption
    assert profiles.rows[-1] == ("frequency", *(f"{end:.4f}" for end in ends))

    monkeypatch.undo()
    monkeypatch.setattr(terms, "MOST_FACTOR_CHARTS", 1)
    kinds = [
        type(element).__name__ for element in terms.factors(report_data.ReportData(stored_run(run)))
    ]
    assert (kinds[0], kinds.count("Picture"), kinds.count("Heading")) == ("str", 1, 5)


def comparison_of(metric, errors, spread, parameters=(5, 3)):
    common = {"converged": True, "folds": 5, "gap_std_error": spread}
    candidates = [
        common | {"model": name, metric: error, "free_parameters": size}
        for name, error, size in zip("ab", errors, parameters, strict=True)
    ]
    return TargetComparison("frequency", metric, candidates)


@pytest.mark.parametrize(
    ("metric", "errors", "spread", "finding", "verdict"),
    [
        (
            "deviance",
            (0.99, 1.0),
            0.002,
            "1% in 5-fold cross-validated deviance, or 5.0",
            "1% worse",
        ),
        # t(4) needs 2.78
        ("deviance", (0.99, 1.0), 0.004, "may be chance", "1% worse, perhaps by chance"),
        ("deviance", (0.99, 1.0), 0.011, "set cross_validation.rule to one_standard_error", "tie"),
        ("deviance", (0.48, 0.48000038), 1e-8, "It ties with b", "tie"),
        ("deviance", (0.48, 0.48002), 1e-6, "by under 0.01% in", "under 0.01% worse"),
        ("log_likelihood", (-0.9, -1.0), 0.01, "a clear lead", "10% worse"),
        ("aic", (100.0, 101.5), None, "b is simpler, with 3 parameters against 5.", "tie"),
        ("aic", (100.0, 103.5), None, "3.5 points in AIC: a clear lead", "3.5 points worse"),
    ],
)
def test_the_finding(metric, errors, spread, finding, verdict):
    comparison = comparison_of(metric, errors, spread)
    assert finding in comparison.finding
    assert comparison.verdict(comparison.candidates[1]) == verdict


def test_a_simpler_model_that_the_rule_took_is_said_to_tie():
    comparison = comparison_of("deviance", (1.0, 0.99), 0.011, parameters=(3, 5))
    assert comparison.finding.endswith("It is the simplest, with 3 parameters against 5.")
    assert (
        "ties with b. They predict equally well, and a is the simpler" in comparison.in_plain_words
    )


def test_notebook_displays(run, policies):
    model = sparkrate.fit_model(policies, ["zone"], exposure="exposure", adequacy=True)
    assert "_&lt;u&gt;glm" in run._repr_html_()
    for shown in (run.tariff, model, model.chart("actual_expected")):
        assert "&lt;r&gt;*" in shown._repr_html_()
        assert "<script" not in shown._repr_html_()
    drawn = line(model.chart("relativities"), "model").get_ydata()
    assert np.array_equal(drawn, np.exp(model.coefficients.estimate[1:]))


def test_every_table_is_listed_in_order(spark, run, spec, command, monkeypatch):
    stored = stored_run(run)
    for name in TABLES:
        assert {key.lstrip("-") for key in listing._ORDER[name]} <= set(stored.columns[name])
    with monkeypatch.context() as patch:
        patch.delattr(type(stored), "frame")  # which alone starts Spark
        for name in run.table_names:
            assert command("show", spec, name, "--limit", 3)[0] == 0
    here, count = listing.first_rows(stored, "residuals", 5)
    distances = here["cooks_distance"].to_pylist()
    assert distances == sorted(distances, reverse=True)
    monkeypatch.setattr(without_spark, "is_available", lambda: False)
    by_spark, same = listing.first_rows(stored, "residuals", 5)
    assert (by_spark.to_pylist(), same) == (here.to_pylist(), count)
    assert max(map(len, command("show", spec)[1].split("Tables")[-1].splitlines()[1:])) <= 100
