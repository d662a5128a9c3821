"""The reference's examples run, and the manual's links lead somewhere."""

import re
from textwrap import dedent

from tests.support import ROOT

PAGES = [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/**/*.md"))]


def examples(page, language):
    return [
        dedent(code)
        for code in re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(), re.S)
    ]


def test_the_references_python_examples_run(spark, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for page in sorted(ROOT.glob("docs/reference/*.md")):
        for code in examples(page, "python"):
            exec(code, {})
    assert "(Intercept)" in capsys.readouterr().out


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
