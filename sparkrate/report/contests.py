"""Which candidate won each contest, and by how much."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from math import inf
from typing import Any

from sparkrate.report.terminal import Page


@dataclass(frozen=True)
class Standings:
    target: str
    metric: str
    candidates: list[dict[str, Any]]  # the selected one first, then by their error

    @property
    def method(self) -> str:
        folds, name = self.candidates[0]["folds"], self.metric.replace("_", "-")
        return "AIC" if self.metric == "aic" else f"{folds}-fold cross-validated {name}"

    def verdict(self, candidate: Mapping[str, Any]) -> str:
        best = self.candidates[0]
        if candidate is best:
            return "selected"
        if not candidate["converged"]:
            return "not usable: see the warnings"
        if candidate[self.metric] is None or best[self.metric] is None:
            return "not comparable"
        gap, error = candidate[self.metric] - best[self.metric], candidate["gap_std_error"]
        if self.metric == "aic":
            return f"{gap:+.1f}"
        return f"{gap:+.1e}" + ("" if error is None else f" (s.e. {error:.0e})")


def contests_of(summary: Mapping[str, Any], model: str) -> list[Standings]:
    """A summary of format 1 has one contest, of which `model` won."""
    by_target: dict[str, list[dict[str, Any]]] = {}
    for each in summary["candidates"]:
        earlier = {
            "target": "frequency",
            "metric": summary["metric"],
            "selected": each["model"] == model,
        }
        whole = earlier | {"random_kinds": ["gamma"] * bool(each["random"])} | each
        by_target.setdefault(whole["target"], []).append(whole)
    return [
        Standings(target, own[0]["metric"], sorted(own, key=_place))
        for target, own in by_target.items()
    ]


def family_label(candidate: Mapping[str, Any]) -> str:
    return "-".join([candidate["family"], *candidate["random_kinds"]])


def show_contests(page: Page, contests: list[Standings]) -> None:
    for contest in contests:
        errors = (
            []
            if contest.metric == "aic"
            else list(dict.fromkeys(("deviance", "mse", contest.metric)))
        )
        title = (
            "Candidates"
            if len(contests) == 1
            else f"Candidates for {contest.target}".replace("_", " ")
        )
        page.heading(title, f"  by {contest.method}")
        forms = {
            f"CV {e}": ",.0f" if abs(contest.candidates[0][e] or 0) >= 1e4 else ".6f"
            for e in errors
        }
        rows = [
            (
                each["model"],
                family_label(each),
                each["aic"],
                *map(each.get, errors),
                contest.verdict(each),
            )
            for each in contest.candidates
        ]
        page.table({"model": "", "family": "", "AIC": ",.1f", **forms, "": ""}, rows, bold=0)


def _place(candidate: Mapping[str, Any]) -> tuple[bool, bool, float]:
    error, sign = (
        candidate[candidate["metric"]],
        -1 if candidate["metric"] == "log_likelihood" else 1,
    )
    return (
        not candidate["selected"],
        not candidate["converged"],
        inf if error is None else sign * error,
    )
