"""Each guide's opening example runs as it is written, and prints what the guide shows.

The opening example is a page's first section. In it, a block with a `title` is a file to save,
`sh` and `python` blocks are run, and a `text` block is part of what was printed before it.
"""

import re
import shlex

import numpy as np
import pandas as pd
import pytest

from tests.support import ROOT

NOT_GUIDES = {"architecture.md", "performance.md"}
README = ROOT / "README.md"
GUIDES = [
    ROOT / path
    for path in re.findall(
        r"\]\((docs/.*?)\)", README.read_text().split("| guide |")[1].split("\n\n")[0]
    )
]
BLOCK = re.compile(r'^```(\w+)(?: title="(.*?)")?\n(.*?)^```', re.S | re.M)


def opening_blocks(page):
    return BLOCK.findall(page.read_text().split("\n## ")[1])


def wording(text):
    """Leaves out figures and layout, which may differ between versions of the libraries."""
    return " ".join(re.sub(r"[-+]?\d[\d,.]*|─+", " ", text).split())


@pytest.fixture
def follow(tmp_path, monkeypatch, command, capsys):
    """Follows a page's opening example in an empty folder, and returns what it printed."""
    monkeypatch.chdir(tmp_path)

    def run(page):
        printed, names = "", {}
        for language, title, text in opening_blocks(page):
            if title:
                (tmp_path / title).write_text(text)
            elif language == "sh":
                for line in text.splitlines():
                    program, *arguments = shlex.split(line, comments=True)
                    assert program == "sparkrate"
                    status, output, errors = command(*arguments)
                    assert status == 0, errors
                    printed += output
            elif language == "python":
                exec(text, names)
                printed += capsys.readouterr().out
            else:
                assert language == "text"
                for line in text.splitlines():
                    assert wording(line) in wording(printed)
        return printed

    return run


def test_the_readme_lists_every_guide():
    pages = {page for page in ROOT.glob("docs/*.md") if page.name not in NOT_GUIDES}
    assert pages == set(GUIDES)


@pytest.mark.parametrize("page", GUIDES, ids=lambda page: page.stem)
def test_the_opening_example_runs(page, follow):
    assert follow(page)


def test_the_readme_goes_from_two_files_to_a_quote(follow, tmp_path):
    """On a small random portfolio with mtpl2's columns, in which a year costs 200 on average."""
    random, rows = np.random.default_rng(0), 3000
    exposure = random.choice([0.5, 1.0], rows)
    policies = pd.DataFrame(
        {
            "IDpol": np.arange(rows) + 1,
            "ClaimNb": random.poisson(0.2 * exposure),
            "Exposure": exposure,
            "DrivAge": random.integers(18, 80, rows),
            "VehGas": random.choice(["Regular", "Diesel"], rows),
        }
    )
    claims = pd.DataFrame({"IDpol": policies.IDpol.repeat(policies.ClaimNb)})
    claims["ClaimAmount"] = random.gamma(4, 250, len(claims)).round(2)
    policies.to_csv(tmp_path / "mtpl2_policies.csv.gz", index=False)
    claims.to_csv(tmp_path / "mtpl2_claims.csv.gz", index=False)

    premium = float(follow(README).splitlines()[-1])
    assert premium == pytest.approx(200, rel=0.15)
    assert (tmp_path / "report.html").exists()
