"""The commands that show a stored run."""

from typing import Annotated

import typer

import sparkrate
from sparkrate.cli.options import RunId, Settings, SpecPath, overrides_of
from sparkrate.cli.reporting import showing_progress

commands = typer.Typer()


@commands.command()
def show(
    spec: SpecPath,
    table: Annotated[str | None, typer.Argument(help="Such as models or risk_classes.")] = None,
    run: RunId = None,
    limit: Annotated[int, typer.Option(min=1, max=10**6, help="The most rows to print.")] = 100,
    settings: Settings = None,
) -> None:
    """Print the summary of the latest fit, or one table."""
    from sparkrate.report.listing import print_table
    from sparkrate.report.summary import print_run
    from sparkrate.runtime.session import frame_of
    from sparkrate.store.runs import contents

    with showing_progress():
        found = sparkrate.open_run(
            spec,
            run,
            kind="score" if table == "scores" else "fit",
            overrides=overrides_of(settings),
        )
    if table is None:
        print_run(found)
    elif table == "runs" and run is None:
        print_table(table, frame_of(contents(found).history()), limit)
    else:
        print_table(table, found.table(table).drop("run_id"), limit)
