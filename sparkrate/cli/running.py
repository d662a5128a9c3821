"""The commands that publish and manage runs."""

from typing import Annotated

import typer

import sparkrate
from sparkrate.cli.options import RunId, Settings, SpecPath, overrides_of
from sparkrate.cli.reporting import showing_progress
from sparkrate.errors import InputError
from sparkrate.terminal.page import plain

commands = typer.Typer()

OwnId = Annotated[
    str | None,
    typer.Option(
        "--run-id", metavar="ID", help="Name this run. A retry with that id replaces its output."
    ),
]
Reason = Annotated[str, typer.Option(metavar="TEXT", help="Why, for the record.")]


@commands.command()
def fit(spec: SpecPath, run_id: OwnId = None, settings: Settings = None) -> None:
    """Fit the candidates, select one and publish its tariff."""
    from sparkrate.api.run import stored_run
    from sparkrate.terminal.summary import print_run

    with showing_progress():
        run = sparkrate.fit(spec, publish_as=run_id, overrides=overrides_of(settings))
    print_run(stored_run(run))


@commands.command()
def score(
    spec: SpecPath,
    policies: Annotated[
        str | None,
        typer.Option(metavar="SOURCE", help="A file, folder, glob, URI or table:NAME to score."),
    ] = None,
    history: Annotated[
        str | None,
        typer.Option(
            metavar="SOURCE", help="Past periods, for experience rating. Default: the spec's."
        ),
    ] = None,
    claims: Annotated[
        str | None, typer.Option(metavar="SOURCE", help="The history's claims, if they are apart.")
    ] = None,
    run: Annotated[
        str | None,
        typer.Option(
            "--run",
            metavar="RUN_ID",
            help="The fit to score with. Default: the promoted one, or else the latest.",
        ),
    ] = None,
    run_id: OwnId = None,
    settings: Settings = None,
) -> None:
    """Rate policies with a stored tariff."""
    from sparkrate.api.run import stored_run
    from sparkrate.terminal.summary import print_run

    with showing_progress():
        scored = sparkrate.score(
            spec,
            policies=policies,
            history=history,
            claims=claims,
            run_id=run,
            publish_as=run_id,
            overrides=overrides_of(settings),
        )
    print_run(stored_run(scored))


@commands.command()
def runs(
    spec: SpecPath,
    limit: Annotated[int, typer.Option(min=1, help="The most runs to list.")] = 30,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON, for a monitor.")] = False,
    settings: Settings = None,
) -> None:
    """List the spec's runs, the latest first."""
    import json
    from datetime import datetime

    from sparkrate.terminal.operations import print_runs

    with showing_progress():
        found = sparkrate.list_runs(spec, overrides=overrides_of(settings))
    if as_json:
        print(json.dumps(found[:limit], indent=2, default=datetime.isoformat))
    else:
        print_runs(found, limit)


@commands.command()
def promote(
    spec: SpecPath,
    run: RunId = None,
    clear: Annotated[
        bool, typer.Option("--clear", help="Go back to scoring with the latest fit.")
    ] = False,
    reason: Reason = "",
    settings: Settings = None,
) -> None:
    """Make scoring keep to one tariff, whatever is fitted afterwards."""
    from sparkrate.api.managing import clear_promotion

    if clear and run:
        raise InputError("Give either --run or --clear.")
    with showing_progress():
        if clear:
            clear_promotion(spec, reason=reason, overrides=overrides_of(settings))
            print("No tariff is promoted. Scoring uses the latest fit.")
        else:
            _announce(sparkrate.promote(spec, run, reason=reason, overrides=overrides_of(settings)))


@commands.command()
def rollback(spec: SpecPath, reason: Reason = "", settings: Settings = None) -> None:
    """Return to the tariff that was promoted before the present one."""
    with showing_progress():
        _announce(sparkrate.rollback(spec, reason=reason, overrides=overrides_of(settings)))


@commands.command()
def prune(
    spec: SpecPath,
    keep: Annotated[
        int | None, typer.Option(metavar="N", help="Keep the latest N runs of each kind.")
    ] = None,
    days: Annotated[
        float | None, typer.Option(metavar="N", help="Keep the runs of the last N days.")
    ] = None,
    unfinished_hours: Annotated[
        float, typer.Option(metavar="N", help="For this long, a run may still be under way.")
    ] = 24,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Only list what would go.")] = False,
    settings: Settings = None,
) -> None:
    """Remove unfinished runs and, with --keep or --days, old ones. Tariffs in use stay."""
    with showing_progress():
        removed = sparkrate.prune(
            spec,
            keep=keep,
            days=days,
            unfinished_hours=unfinished_hours,
            dry_run=dry_run,
            overrides=overrides_of(settings),
        )
    verb = "Would remove" if dry_run else "Removed"
    print(
        plain("\n".join(f"{verb} {description}" for description in removed)) or "Nothing to remove."
    )


def _announce(run: "sparkrate.Run") -> None:
    print(plain(f"Scoring now uses model {run.tariff.model} of run {run.run_id}."))
