"""Which candidate was selected for each target, and by what margin."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from math import inf
from typing import Any

from scipy import special

from sparkrate.markup import Grid, shortened
from sparkrate.models.ties import is_tie
from sparkrate.report.figures import small_share

_METRICS = {"aic": "AIC", "mse": "MSE", "rmse": "RMSE", "log_likelihood": "log-likelihood"}


@dataclass(frozen=True)
class TargetComparison:
    """The candidates for one target, as a run's summary has them, with words for the result."""

    target: str
    metric: str
    candidates: list[dict[str, Any]]  # the selected one first, then by their error

    @property
    def title(self) -> str:
        section, of, kind = self.target.partition(" of ")
        return section.replace("_", " ").capitalize() + of + kind

    @property
    def metric_name(self) -> str:
        return _METRICS.get(self.metric, self.metric)

    @property
    def method(self) -> str:
        folds = self.candidates[0]["folds"]
        return "AIC" if self.metric == "aic" else f"{folds}-fold cross-validated {self.metric_name}"

    def gap(self, candidate: Mapping[str, Any]) -> float | None:
        """How much worse it is than the selected one."""
        own, best = candidate[self.metric], self.candidates[0][self.metric]
        if not candidate["converged"] or own is None or best is None:
            return None
        return float(best - own if self.metric == "log_likelihood" else own - best)

    @property
    def rivals(self) -> list[dict[str, Any]]:
        """The others that could be compared and can set prices, with the closest first."""
        others = (own for own in self.candidates[1:] if own.get("sets_prices", True))
        return [other for other in others if self.gap(other) is not None]

    def ties_with(self, rival: Mapping[str, Any]) -> bool:
        gap, error = self.gap(rival), self.candidates[0][self.metric]
        return gap is not None and is_tie(self.metric, gap, error, rival["gap_std_error"])

    def is_clear(self, rival: Mapping[str, Any]) -> bool:
        """Whether a gap that is no tie passes a paired t test over the folds, at 5%."""
        if self.metric == "aic":
            return True
        if not rival["gap_std_error"]:
            return False
        size = abs(self.gap(rival) or 0.0) / rival["gap_std_error"]
        return bool(size >= special.stdtrit(rival["folds"] - 1, 0.975))

    def size_of_gap(self, rival: Mapping[str, Any]) -> str:
        gap = abs(self.gap(rival) or 0.0)
        if self.metric == "aic":
            return f"{gap:,.1f} points" if gap >= 0.05 else "under 0.1 points"
        return small_share(gap / abs(rival[self.metric] or gap or 1.0))

    def verdict(self, candidate: Mapping[str, Any]) -> str:
        if candidate is self.candidates[0]:
            return "selected"
        if not candidate["converged"]:
            return "not usable: see the warnings"
        if (gap := self.gap(candidate)) is None:
            return "not comparable"
        words = f"{self.size_of_gap(candidate)} {'worse' if gap > 0 else 'better'}"
        if self.ties_with(candidate):
            words = "tie"
        elif not self.is_clear(candidate):
            words += ", perhaps by chance"
        return words if candidate.get("sets_prices", True) else f"{words}; sets no prices"

    @property
    def finding(self) -> str:
        """The winner's lead over the runner-up, against the spread across folds."""
        if not self.rivals:
            if len(self.candidates) == 1:
                return "It was the only candidate."
            if all(other["converged"] and self.gap(other) is not None for other in self.candidates):
                return "It was the only candidate that can set prices."
            return "No other candidate that can set prices could be compared with it."
        rival = self.rivals[0]
        gap, size = self.gap(rival) or 0.0, self.size_of_gap(rival)
        if self.ties_with(rival):
            return self._tie()
        if gap < 0:
            return f"{rival['model']} is better by {size} in {self.method}, but cannot be selected."
        lead = f"It leads {rival['model']} by {size} in {self.method}"
        if self.metric != "aic":
            if not rival["gap_std_error"]:
                return f"{lead}. There is no spread across folds to judge that by."
            lead += f", or {gap / rival['gap_std_error']:,.1f} standard errors across the folds"
        return f"{lead}: {'a clear lead' if self.is_clear(rival) else 'a lead that may be chance'}."

    @property
    def in_plain_words(self) -> str:
        """The finding for a reader who is no statistician. It needs a rival."""
        rival = self.rivals[0]
        name, other = (shortened(own["model"], 24) for own in (self.candidates[0], rival))
        if self.ties_with(rival):
            more = rival["free_parameters"] - self.candidates[0]["free_parameters"]
            simpler = f", and {name if more > 0 else other} is the simpler" if more else ""
            return (
                f"the chosen model, {name}, ties with {other}. They predict equally well{simpler}."
            )
        if (self.gap(rival) or 0.0) < 0:
            return f"{other} does better than the chosen model, {name}, but cannot be selected."
        if len(self.rivals) > 1:
            other += f", the best of {len(self.rivals)} rivals"
        if self.metric == "aic":
            return f"the chosen model, {name}, fits better than {other}, allowing for their sizes."
        lead = f"Its error on data that it had not seen is {self.size_of_gap(rival)} lower"
        if self.is_clear(rival):
            return f"the chosen model, {name}, is clearly better than {other}. {lead}."
        return f"the chosen model, {name}, is ahead of {other}. {lead}, which may be chance."

    def _tie(self) -> str:
        tied, own = list(filter(self.ties_with, self.rivals)), self.candidates[0]["free_parameters"]
        names = ", ".join(rival["model"] for rival in tied)
        words = f"It ties with {names}: by {self.method} they cannot be told apart."
        simplest = min(tied, key=lambda rival: rival["free_parameters"])
        if (fewest := simplest["free_parameters"]) > own:
            return f"{words} It is the simplest, with {own:,} parameters against {fewest:,}."
        if fewest < own:
            words += f" {simplest['model']} is simpler, with {fewest:,} parameters against {own:,}."
            if self.metric != "aic":
                words += " To take the simplest, set cross_validation.rule to one_standard_error."
        return words

    def grid(self, caption: str = "") -> Grid:
        errors = [] if self.metric == "aic" else dict.fromkeys(("deviance", "mse", self.metric))
        best = self.candidates[0]
        forms = {f"CV {_METRICS.get(name, name)}": _error_form(best[name]) for name in errors}
        rows = [
            (
                *(
                    candidate["model"],
                    family_label(candidate),
                    candidate["free_parameters"],
                    candidate["aic"],
                ),
                *map(candidate.get, errors),
                self.verdict(candidate),
            )
            for candidate in self.candidates
        ]
        columns = {
            "model": "",
            "family": "",
            "parameters": ",d",
            "AIC": ",.1f",
            **forms,
            "result": "",
        }
        return Grid(caption, columns, rows, chosen=0, most=100)


def comparisons_of(summary: Mapping[str, Any], model: str) -> list[TargetComparison]:
    """One comparison for each target. A summary of format 1 has one, in which `model` won."""
    by_target: dict[str, list[dict[str, Any]]] = {}
    for candidate in summary.get("candidates", []):
        earlier = {
            "target": "frequency",
            "metric": summary["metric"],
            "selected": candidate["model"] == model,
        }
        whole = earlier | {"random_kinds": ["gamma"] if candidate["random"] else []} | candidate
        by_target.setdefault(whole["target"], []).append(whole)
    return [
        TargetComparison(target, own[0]["metric"], sorted(own, key=_place))
        for target, own in by_target.items()
    ]


def family_label(candidate: Mapping[str, Any]) -> str:
    if candidate.get("learner") == "boosted_trees":
        return "boosted trees"
    return "-".join([candidate["family"], *candidate["random_kinds"]])


def unopposed_grid(comparisons: Sequence[TargetComparison], caption: str = "") -> Grid:
    """One table for all the models that were the only candidate for their target."""
    models = [(comparison.title, comparison.candidates[0]) for comparison in comparisons]
    columns = {"target": "", "model": "", "family": "", "parameters": ",d", "AIC": ",.1f"}
    rows = [
        [title, own["model"], family_label(own), own["free_parameters"], own["aic"]]
        for title, own in models
    ]
    if any(own["deviance"] is not None for _, own in models):
        columns["CV deviance"] = "s"
        for row, (_, own) in zip(rows, models, strict=True):
            error = own["deviance"]
            row.append(None if error is None else format(error, _error_form(error)))
    return Grid(caption, columns, rows, most=100)


def parted_by_rivals(
    comparisons: Sequence[TargetComparison],
) -> tuple[list[TargetComparison], list[TargetComparison]]:
    """Those with several candidates, and those with one."""
    several = [comparison for comparison in comparisons if len(comparison.candidates) > 1]
    return several, [comparison for comparison in comparisons if len(comparison.candidates) == 1]


def _error_form(error: float | None) -> str:
    return ",.0f" if abs(error or 0) >= 1e4 else ".6f"


def _place(candidate: Mapping[str, Any]) -> tuple[bool, bool, float]:
    error = candidate[candidate["metric"]]
    sign = -1 if candidate["metric"] == "log_likelihood" else 1
    return (
        not candidate["selected"],
        not candidate["converged"],
        inf if error is None else sign * error,
    )
