"""Fills a template. A report extends `base.html`, and shows its elements by `elements.html`."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from sparkrate.markup import printable, shortened
from sparkrate.report.sections.elements import Element, Picture


def render(template: str, **values: Any) -> str:
    templates = Environment(
        loader=PackageLoader("sparkrate.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.filters |= {
        "kind": lambda element: type(element).__name__,
        "printable": printable,
        "shortened": shortened,
    }
    return templates.get_template(template).render(**values)


def arranged(sections: Mapping[str, Iterable[Element]]) -> dict[str, list[Element]]:
    """The sections that have elements, with each caption only under its first chart."""
    seen: set[str] = set()

    def once(element: Element) -> Element:
        if not isinstance(element, Picture):
            return element
        caption = "" if element.caption in seen else element.caption
        seen.add(element.caption)
        return replace(element, caption=caption)

    found = {title: list(map(once, elements)) for title, elements in sections.items()}
    return {title: elements for title, elements in found.items() if elements}
