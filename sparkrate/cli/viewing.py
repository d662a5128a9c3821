"""The commands that show a stored run."""

from typing import Annotated, Any, Literal, cast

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
    from sparkrate.api.run import stored_run
    from sparkrate.terminal.listing import first_rows, print_table
    from sparkrate.terminal.summary import print_run

    with showing_progress():
        found = sparkrate.open_run(
            spec, run, kind=_kind_with(table), overrides=overrides_of(settings)
        )
    if table is None:
        print_run(stored_run(found))
    elif table == "runs" and run is None:
        history = stored_run(found).history()
        print_table(table, history.slice(0, limit), len(history))
    else:
        print_table(table, *first_rows(stored_run(found), table, limit))


def _kind_with(table: str | None) -> Literal["fit", "score", "monitor"]:
    if table and table.startswith("monitoring"):
        return "monitor"
    return "score" if table in ("scores", "drift") else "fit"


@commands.command()
def report(
    spec: SpecPath,
    to: Annotated[str, typer.Option(metavar="FILE.html", help="Where to write it.")],
    run: RunId = None,
    settings: Settings = None,
) -> None:
    """Write the pricing report of the latest fit, or any run's report, as one HTML file."""
    with showing_progress():
        found = sparkrate.open_run(spec, run, overrides=overrides_of(settings))
        path = found.report(to)
    print(f"Wrote the report of run {found.run_id} to {path}")


@commands.command()
def export(
    spec: SpecPath,
    to: Annotated[
        str,
        typer.Option(
            metavar="FILE|FOLDER",
            help="A .xlsx workbook, a .sql SELECT that prices a table `policies`, a folder of CSV "
            "files, or a .yaml spec with what a search has found.",
        ),
    ],
    dialect: Annotated[
        str | None, typer.Option(metavar="duckdb|postgres|spark", help="The database for the SQL.")
    ] = None,
    experience_columns: Annotated[
        bool,
        typer.Option(
            "--experience-columns",
            help="Make the SQL read bonus_malus_factor and bonus_malus_level from the policies.",
        ),
    ] = False,
    run: RunId = None,
    settings: Settings = None,
) -> None:
    """Write the latest fit's tariff, as rating tables, as SQL or as a plain spec."""
    is_spec = to.lower().endswith((".yaml", ".yml"))
    if is_spec and (dialect or experience_columns):
        raise sparkrate.InputError(
            "--dialect and --experience-columns are for a .sql file. Remove them."
        )
    with showing_progress():
        found = sparkrate.open_run(spec, run, overrides=overrides_of(settings))
        if is_spec:
            path, written = found.write_spec(to), "plain spec"
        else:
            path = found.tariff.export(
                to, cast(Any, dialect), experience_columns=experience_columns
            )
            written = "SQL" if dialect else "rating tables"
    print(f"Wrote the {written} of run {found.run_id} to {path}")
