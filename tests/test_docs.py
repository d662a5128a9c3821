"""The manual's examples run, and it leaves no key of the spec out."""

import re
from textwrap import dedent

import yaml

from sparkrate.spec import model
from sparkrate.spec.load import load_spec
from tests.support import ROOT


def examples(page, language):
    return [
        dedent(code)
        for code in re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(), re.S)
    ]


def test_the_python_examples_run(spark, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for code in examples("docs/usage.md", "python"):
        exec(code, {})
    assert "(Intercept)" in capsys.readouterr().out


def test_the_readmes_spec_loads():
    (text,) = examples("README.md", "yaml")
    assert list(load_spec(yaml.safe_load(text)).candidates) == ["glm", "zip", "hglm"]


def test_every_key_is_in_the_reference():
    words = set(
        re.findall(
            r"\w+", " ".join(re.findall(r"`+([^`]+)`+", (ROOT / "docs/spec.md").read_text()))
        )
    )
    sections = [
        each
        for each in vars(model).values()
        if isinstance(each, type) and issubclass(each, model.Section)
    ]
    keys = {field.alias or name for each in sections for name, field in each.model_fields.items()}
    assert keys - words == {"path"}  # which a plain value stands for
