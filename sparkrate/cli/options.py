"""The arguments that several commands share."""

from pathlib import Path
from typing import Annotated, Any

import typer

SpecPath = Annotated[Path, typer.Argument(metavar="SPEC", help="The YAML spec.")]
Settings = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY.PATH=VALUE", help="Override an entry of the spec."),
]
RunId = Annotated[
    str | None, typer.Option("--run", metavar="RUN_ID", help="Default: the latest fit.")
]


def overrides_of(settings: list[str] | None) -> dict[str, Any]:
    from sparkrate.spec.load import parse_override

    return dict(map(parse_override, settings or []))
