"""The command line. Each command imports what it needs only when it runs, for a quick `--help`."""

import atexit
import gc
import sys
from typing import Annotated

import typer

import sparkrate
from sparkrate.cli import monitoring, preparing, running, scales, setup, viewing
from sparkrate.cli.reporting import report_failure
from sparkrate.compute.session import running_a_command

app = typer.Typer(
    help="Insurance pricing on Spark and Delta Lake. To see it work, run: sparkrate demo",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for group in (preparing, running, monitoring, viewing, scales, setup):
    app.add_typer(group.commands)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"sparkrate {sparkrate.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    pass


def main(arguments: list[str] | None = None) -> None:
    """Returns on success, since on Databricks even `sys.exit(0)` can fail a task."""
    if arguments is None:
        # Imports make many objects and no garbage, and at exit nothing needs to be collected.
        gc.set_threshold(100_000)
        atexit.register(gc.freeze)
    try:
        with running_a_command():
            app(arguments, prog_name="sparkrate")
    except SystemExit as stop:
        if stop.code:
            raise
    except Exception as error:
        sys.exit(report_failure(error))
