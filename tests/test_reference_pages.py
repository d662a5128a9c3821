"""The reference pages of the manual agree with the code."""

import inspect
import re
import runpy

import pytest
import typer

import sparkrate
from sparkrate.cli.main import app
from sparkrate.spec.descriptions import descriptions_of
from sparkrate.spec.model import Spec
from sparkrate.spec.schema import json_schema
from sparkrate.spec.section import Section
from sparkrate.stats.families import SECTIONS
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


def listed(page):
    """By heading, the code in the first column of the tables under it."""
    parts = re.findall(r"^#+ (.*?)\n(.*?)(?=^#|\Z)", (REFERENCE / page).read_text(), re.M | re.S)
    return {
        heading.strip("`"): re.findall(r"`(.*?)`", " ".join(re.findall(r"^\|(.*?)\|", text, re.M)))
        for heading, text in parts
    }


def call_of(name, function):
    arguments = [name for name in inspect.signature(function).parameters if name != "self"]
    return f"{name}({', '.join(arguments)})"


def test_every_command_is_listed_with_exactly_its_options():
    documented = {
        heading.split()[1]: {option.split()[0] for option in options}
        for heading, options in listed("commands.md").items()
        if heading.startswith("sparkrate ")
    }
    actual = {}
    for name, command in typer.main.get_command(app).commands.items():
        words = {word for parameter in command.params for word in parameter.opts}
        actual[name] = {word for word in words if word.startswith("--")}
        if "spec" in words:
            actual[name].remove("--set")  # which the page describes once for all of these
    assert documented == actual


def test_every_public_name_is_listed_with_exactly_its_arguments():
    parts = listed("commands.md")
    for name in sparkrate.__all__:
        value = getattr(sparkrate, name)
        entry = call_of(name, value) if inspect.isfunction(value) else name
        assert entry in [*parts, *parts["Functions"]]


@pytest.mark.parametrize("name", ["Run", "Model", "Tariff"])
def test_every_public_member_is_listed_with_exactly_its_arguments(name):
    owner = getattr(sparkrate, name)
    members = [member for member in vars(owner) if not member.startswith("_")]
    if name == "Tariff":  # its docstring says which are public
        members = re.findall(r"`(\w+)`", owner.__doc__)
    for member in members:
        value = getattr(owner, member, None)
        entry = call_of(member, value) if inspect.isfunction(value) else member
        assert entry in listed("commands.md")[name]


@pytest.mark.parametrize("section", SECTIONS)
def test_every_family_is_defined_under_its_section(section):
    defined = listed("families.md")[section.capitalize().replace("_", " ")]
    assert set(defined) == {"family", *(family.name for family in SECTIONS[section])}
