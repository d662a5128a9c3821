"""The commands that publish and manage runs."""

from typing import Annotated

import typer

import sparkrate
from sparkrate.cli.options import RunId, Settings, SpecPath, overrides_of
from sparkrate.cli.reporting import showing_progress

commands = typer.Typer()


@commands.command()
def fit(spec: SpecPath, settings: Settings = None) -> None:
    """Fit the candidates, select one and publish its tariff."""
    from sparkrate.report.summary import print_run

    with showing_progress():
        run = sparkrate.fit(spec, overrides=overrides_of(settings))
    print_run(run)


@commands.command()
def score(
    spec: SpecPath,
    policies: Annotated[
        str | None,
        typer.Option(metavar="SOURCE", help="A file, folder, glob, URI or table:NAME to score."),
    ] = None,
    run: RunId = None,
    settings: Settings = None,
) -> None:
    """Rate policies with a stored tariff."""
    from sparkrate.report.summary import print_run

    with showing_progress():
        scored = sparkrate.score(
            spec, policies=policies, run_id=run, overrides=overrides_of(settings)
        )
    print_run(scored)
