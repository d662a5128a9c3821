"""The command that works out a scale from given figures."""

import json
from typing import Annotated

import typer

import sparkrate

commands = typer.Typer()


@commands.command("bonus-malus")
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
