"""The manual's examples run, and it leaves no key of the spec out."""

import re
from textwrap import dedent

import yaml

from sparkrate.spec.load import load_spec
from sparkrate.spec.section import Section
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


def sections_under(parent):
    for section in parent.__subclasses__():
        yield section
        yield from sections_under(section)


def test_every_key_is_in_the_manual():
    manual = " ".join(page.read_text() for page in (ROOT / "docs").glob("*.md"))
    words = set(re.findall(r"\w+", " ".join(re.findall(r"`+([^`]+)`+", manual))))
    fields = (each for section in sections_under(Section) for each in section.model_fields.items())
    keys = {field.alias or name for name, field in fields}
    assert keys - words <= {"path"}  # which a plain value stands for
