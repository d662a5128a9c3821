"""The manual's examples run, and its links lead somewhere."""

import re
import shlex
from textwrap import dedent

import yaml

from sparkrate.spec.load import load_spec
from tests.support import ROOT

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]


def examples(page, language):
    return [
        dedent(code)
        for code in re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(), re.S)
    ]


def test_the_python_examples_run(spark, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for page in PAGES:
        for code in examples(page, "python"):
            exec(code, {})
    assert "(Intercept)" in capsys.readouterr().out
    assert (tmp_path / "driver_age.png").exists()


def test_the_tutorial_runs(spark, tmp_path, monkeypatch, command):
    monkeypatch.chdir(tmp_path)
    for language, code in re.findall(
        r"```(sh|yaml)\n(.*?)```", (ROOT / "docs/tutorial.md").read_text(), re.S
    ):
        if language == "yaml":
            (tmp_path / "motor.yaml").write_text(code)
            continue
        for line in code.splitlines():
            status, output, errors = command(*shlex.split(line)[1:])
            assert status == 0, errors
    assert re.search(r"score-2027-01-01.*complete", output)
    assert (tmp_path / "report.html").exists()


def test_links_lead_somewhere():
    def anchors(page):
        titles = re.findall(r"^#+ (.*)", page.read_text(), re.M)
        return {re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles}

    broken = []
    for page in PAGES:
        for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / path if path else page
            if not target.exists() or (anchor and anchor not in anchors(target)):
                broken.append((page.name, path, anchor))
    assert broken == []


def test_the_readmes_spec_loads():
    (text,) = examples("README.md", "yaml")
    assert list(load_spec(yaml.safe_load(text)).candidates) == ["glm", "zip", "hglm", "gamma"]
