"""The commands. Each imports what it needs only when it runs, so that `--help` is quick."""

import json
import sys
from pathlib import Path
from typing import Annotated, Any

import typer

import sparkrate
from sparkrate.cli.reporting import report_failure, showing_progress

app = typer.Typer(
    help="Insurance pricing on Spark and Delta Lake. To see it work, run: sparkrate demo",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

SpecPath = Annotated[Path, typer.Argument(metavar="SPEC", help="The YAML spec.")]
Settings = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY.PATH=VALUE", help="Override an entry of the spec."),
]
RunId = Annotated[
    str | None, typer.Option("--run", metavar="RUN_ID", help="Default: the latest fit.")
]


def _overrides(settings: list[str] | None) -> dict[str, Any]:
    from sparkrate.spec.load import parse_override

    return dict(map(parse_override, settings or []))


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


@app.command()
def fit(spec: SpecPath, settings: Settings = None) -> None:
    """Fit the candidates, select one and publish its tariff."""
    from sparkrate.report.summary import print_run

    with showing_progress():
        run = sparkrate.fit(spec, overrides=_overrides(settings))
    print_run(run)


@app.command()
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
            spec, policies=policies, run_id=run, overrides=_overrides(settings)
        )
    print_run(scored)


@app.command()
def check(spec: SpecPath, settings: Settings = None) -> None:
    """Look for problems in the spec and the data, without fitting."""
    from sparkrate.pipeline.checking import inspect
    from sparkrate.report.summary import print_factors, print_ledger
    from sparkrate.report.terminal import Page

    with showing_progress():
        findings = inspect(spec, _overrides(settings))
    page = Page()
    print_ledger(page, findings.ledger)
    print_factors(page, findings.factors)
    page.warnings(findings.warnings)
    page.heading("Ready to fit.")


@app.command()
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

    with showing_progress():
        found = sparkrate.open_run(
            spec, run, kind="score" if table == "scores" else "fit", overrides=_overrides(settings)
        )
    if table is None:
        print_run(found)
    elif table == "runs" and run is None:
        print_table(table, found._history(), limit)
    else:
        print_table(table, found.table(table).drop("run_id"), limit)


@app.command()
def simulate(
    policies: Annotated[int, typer.Option(metavar="N", help="How many policies.")],
    to: Annotated[str, typer.Option(metavar="FOLDER", help="Where to write them.")],
    years: Annotated[int, typer.Option(help="A policy has a row for each year it stays.")] = 1,
    seed: Annotated[int, typer.Option(help="The same seed gives the same portfolio.")] = 0,
    format: Annotated[str, typer.Option(help="parquet or csv.")] = "parquet",
) -> None:
    """Write a portfolio with known truth, and a spec for it."""
    from shlex import quote

    with showing_progress():
        sparkrate.simulate(policies, to, years=years, seed=seed, format=format)  # type: ignore[arg-type]
    print(f"Wrote policies, claims, truth.json and spec.yaml to {to}")
    print(f"Next: sparkrate fit {quote(str(Path(to, 'spec.yaml')))}")


@app.command()
def demo(
    to: Annotated[Path, typer.Option(metavar="FOLDER", help="Where to work.")] = Path("out/demo"),
) -> None:
    """Simulate a portfolio, fit a tariff and score with it."""
    from shlex import quote

    from sparkrate.report.summary import print_run

    with showing_progress():
        spec = sparkrate.simulate(100_000, to, years=3)
        runs = [sparkrate.fit(spec), sparkrate.score(spec)]
    for run in runs:
        print_run(run)
    print(f"\nNext: sparkrate show {quote(str(to / 'spec.yaml'))} coefficients")


@app.command("bonus-malus")
def bonus_malus(
    frequency: Annotated[float, typer.Option(help="Mean claims per year.")],
    alpha: Annotated[float, typer.Option(help="1 / variance of the policies' own effects.")],
    levels: Annotated[int, typer.Option(help="Level 0 is the best.")] = 6,
    per_claim: Annotated[str, typer.Option(help="Levels up for each claim, or top.")] = "top",
    claim_free: Annotated[int, typer.Option(help="The move after a claim-free year.")] = -1,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False,
) -> None:
    """Work out a scale's shares and optimal relativities."""
    from sparkrate.report.terminal import Page

    rows = sparkrate.bonus_malus(
        frequency, alpha, levels=levels, claim_free=claim_free, per_claim=per_claim
    )
    if as_json:
        print(json.dumps(rows))
    else:
        columns = {"level": "d", "share": ".6f", "relativity": ".6f"}
        Page().table(columns, [list(row.values()) for row in rows])


@app.command()
def jars() -> None:
    """Print the paths of Delta's jars, for spark-submit --jars."""
    from sparkrate.runtime.jars import delta_jars

    with showing_progress():
        print(",".join(map(str, delta_jars())))


def main(arguments: list[str] | None = None) -> None:
    """Returns on success, since on Databricks even `sys.exit(0)` can fail a task."""
    try:
        app(arguments, prog_name="sparkrate")
    except SystemExit as stop:
        if stop.code:
            raise
    except Exception as error:
        sys.exit(report_failure(error))
