"""The commands that come before a fit."""

import json
import shlex
import sys
from pathlib import Path
from typing import Annotated

import typer

from sparkrate.cli.options import Settings, SpecPath, overrides_of
from sparkrate.cli.reporting import showing_progress

commands = typer.Typer()


@commands.command()
def init(
    source: Annotated[
        str,
        typer.Argument(metavar="SOURCE", help="The policies: a file, folder, URI or table:NAME."),
    ],
    to: Annotated[
        Path | None, typer.Option(metavar="FILE.yaml", help="Default: standard output.")
    ] = None,
    claims: Annotated[
        str | None, typer.Option(metavar="SOURCE", help="A second source, with a row per claim.")
    ] = None,
    auto: Annotated[
        bool,
        typer.Option("--auto", help="Let the fit find bands, groups, interactions and a map."),
    ] = False,
    force: Annotated[bool, typer.Option("--force", help="Replace the file if it exists.")] = False,
    settings: Settings = None,
) -> None:
    """Write a commented starter spec from the columns of the data."""
    from sparkrate.api.starter.writing import refuse_to_replace, save, starter_spec

    if to and not force:
        refuse_to_replace(to)
    with showing_progress():
        folder = to.parent if to else None
        text = starter_spec(source, claims, overrides_of(settings), folder, auto=auto)
    if to is None:
        print(text, end="")
        if sys.stdout.isatty():
            print("To save this, add: --to spec.yaml", file=sys.stderr)
        return
    save(text, to, replace=force)
    print(f"Wrote {to}. Read it over, then run: sparkrate fit {shlex.quote(str(to))}")


@commands.command()
def check(spec: SpecPath, settings: Settings = None) -> None:
    """List all problems in the spec and the data, without fitting."""
    from sparkrate.api.checking import inspect
    from sparkrate.terminal.page import Page
    from sparkrate.terminal.summary import print_factors, print_reconciliation

    with showing_progress():
        findings = inspect(spec, overrides_of(settings))
    page = Page()
    page.price_warnings(findings.warnings[: findings.price_warnings])
    print_reconciliation(page, findings.reconciliation)
    print_factors(page, findings.factors, findings.automatic)
    page.warnings(findings.warnings[findings.price_warnings :])
    page.heading(
        "Ready to fit.", "  See the warnings on prices first." if findings.price_warnings else ""
    )


@commands.command()
def schema() -> None:
    """Print the spec's JSON Schema, with which an editor completes and checks keys."""
    from sparkrate.spec.schema import json_schema

    print(json.dumps(json_schema(), indent=2))
