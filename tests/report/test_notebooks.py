"""The notebooks run, and show what their text says.

Their cells run in this process, which spares each a start of Spark.
"""

import ast
import json
import re
import shutil

import pytest

from tests.support import ROOT, SHARED


@pytest.fixture
def execute(spark, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(name):
        notebook, names = json.loads((ROOT / "notebooks" / f"{name}.ipynb").read_text()), {}
        for cell in [cell for cell in notebook["cells"] if cell["cell_type"] == "code"]:
            code = ast.parse("".join(cell["source"]))
            last = code.body.pop() if isinstance(code.body[-1], ast.Expr) else None
            exec(compile(code, name, "exec"), names)
            shown = last and eval(ast.unparse(last), names)
            if hasattr(shown, "_repr_html_"):
                assert shown._repr_html_()
        return names

    return run


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_the_saved_outputs_are_of_one_clean_run(path):
    """`make notebooks` saves them."""
    cells = [cell for cell in json.loads(path.read_text())["cells"] if cell["cell_type"] == "code"]
    assert [cell["execution_count"] for cell in cells] == list(range(1, len(cells) + 1))
    outputs = [output for cell in cells for output in cell["outputs"]]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    for output in outputs:
        assert output["output_type"] != "error"
        assert output.get("name") != "stderr"
        output.get("data", {}).pop("image/png", None)
        text = json.dumps(output)
        assert "stand-in" not in text, "It ran without the public portfolios."
        assert not re.search(r"""[\s"'(>]/\w[\w.-]*/""", text), "It shows an absolute path."
    assert path.stat().st_size < 250_000


def test_a_first_tariff(execute):
    names = execute("first_tariff")
    assert names["run"].tariff.model == "searched"
    assert names["by_class"].frequency.corr(names["by_class"].true_frequency) > 0.99
    assert (names["folder"] / "tariff.xlsx").exists()


def test_experience_rating(execute):
    names = execute("experience_rating")
    assert names["run"].tariff.model == "by_policy"
    found = names["by_claims"]
    assert list(found.with_history) == pytest.approx(list(found.truth), rel=0.1)


def test_the_papers(execute, tmp_path, monkeypatch):
    """With a stand-in for the Swedish cells, since all 2,182 take long."""
    monkeypatch.setenv("SPARKRATE_DATA", str(tmp_path))
    if is_public := (motorcycles := SHARED / "data" / "motorcycle.csv.gz").exists():
        shutil.copy(motorcycles, tmp_path)
    names = execute("papers")
    slides = names["scale"].drop(3)  # which they misprint
    assert list(slides.relativity) == pytest.approx(list(slides.slides), abs=0.003)
    assert names["intervals"].coverage.between(0.8, 1).all()
    if is_public:
        assert (names["counts"].ours - names["counts"].paper).abs().max() < 0.05
        base = names["sizes"].iloc[0]
        for model in ("gamma", "quantile"):
            assert base[f"{model}, ours"] == pytest.approx(base[f"{model}, paper"], rel=0.02)


def test_monitoring(execute, tmp_path, monkeypatch):
    """On the stand-in, whose claims do not change over the years."""
    monkeypatch.setenv("SPARKRATE_DATA", str(tmp_path))
    names = execute("monitoring")
    assert "Claims agree with the tariff" in names["run"]._repr_html_()
    assert "Against the other tariff" in (names["folder"] / "monitoring.html").read_text()
