"""The commands that come before a fit."""

import typer

from sparkrate.cli.options import Settings, SpecPath, overrides_of
from sparkrate.cli.reporting import showing_progress

commands = typer.Typer()


@commands.command()
def check(spec: SpecPath, settings: Settings = None) -> None:
    """Look for problems in the spec and the data, without fitting."""
    from sparkrate.pipeline.checking import inspect
    from sparkrate.report.summary import print_factors, print_ledger
    from sparkrate.report.terminal import Page

    with showing_progress():
        findings = inspect(spec, overrides_of(settings))
    page = Page()
    print_ledger(page, findings.ledger)
    print_factors(page, findings.factors)
    page.warnings(findings.warnings)
    page.heading("Ready to fit.")
