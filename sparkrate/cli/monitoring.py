"""The command that monitors a tariff."""

from typing import Annotated

import typer

import sparkrate
from sparkrate.cli.options import Settings, SpecPath, overrides_of
from sparkrate.cli.reporting import showing_progress
from sparkrate.cli.running import OwnId

commands = typer.Typer()


@commands.command()
def monitor(
    spec: SpecPath,
    policies: Annotated[
        str | None,
        typer.Option(metavar="SOURCE", help="Later policies, in the form of the spec's own."),
    ] = None,
    claims: Annotated[
        str | None, typer.Option(metavar="SOURCE", help="Their claims, if they are apart.")
    ] = None,
    run: Annotated[
        str | None,
        typer.Option(
            "--run",
            metavar="RUN_ID",
            help="The fit to monitor. Default: the promoted one, or else the latest.",
        ),
    ] = None,
    against: Annotated[
        str | None, typer.Option(metavar="RUN_ID", help="Another fit to compare it with.")
    ] = None,
    run_id: OwnId = None,
    settings: Settings = None,
) -> None:
    """Set later claims against a stored tariff, and flag where they differ."""
    from sparkrate.api.run import stored_run
    from sparkrate.terminal.summary import print_run

    with showing_progress():
        monitored = sparkrate.monitor(
            spec,
            policies=policies,
            claims=claims,
            run_id=run,
            against=against,
            publish_as=run_id,
            overrides=overrides_of(settings),
        )
    print_run(stored_run(monitored))
