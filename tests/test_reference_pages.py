"""The reference pages of the manual agree with the code."""

import runpy

from sparkrate.spec.descriptions import descriptions_of
from sparkrate.spec.model import Spec
from sparkrate.spec.schema import json_schema
from sparkrate.spec.section import Section
from tests.support import ROOT

REFERENCE = ROOT / "docs" / "reference"


def sections_under(parent):
    for section in parent.__subclasses__():
        yield section
        yield from sections_under(section)


def test_every_key_has_a_description_that_is_on_the_page():
    page = (REFERENCE / "spec.md").read_text()
    sections = list(sections_under(Section))
    assert Spec in sections
    for section in sections:
        descriptions = descriptions_of(section)
        for name, field in section.model_fields.items():
            key = field.alias or name
            assert key in descriptions, f"Put a docstring under {section.__name__}.{name}."
            assert f"| {descriptions[key]} |" in page, f"{key} is not listed. Run make spec-page."


def test_the_page_of_keys_is_what_the_model_gives():
    expected = runpy.run_path(str(REFERENCE / "spec_page.py"))["page"]()
    assert (REFERENCE / "spec.md").read_text() == expected, "Run make spec-page."


def test_editors_get_the_descriptions():
    sections = json_schema()["$defs"]
    assert (
        "first day without cover"
        in sections["Exposure"]["properties"]["end_included"]["description"]
    )
    assert "in SQL" in sections["Claims"]["properties"]["columns"]["description"]
