"""The sections on the selected models' validation and residuals."""

from __future__ import annotations

from collections.abc import Iterator

from sparkrate.markup import shortened
from sparkrate.report.charts.factors import term_title
from sparkrate.report.charts.validation import residual_columns
from sparkrate.report.grids import picked
from sparkrate.report.report_data import ReportData
from sparkrate.report.sections.elements import Element, model_heading, picture, records, under

# Drawing takes the time, so this bounds it. What is left out is one call away in Python.
MOST_DIAGNOSED = 3


def validation(report_data: ReportData) -> Iterator[Element]:
    for component in report_data.selected[:MOST_DIAGNOSED]:
        model = component.model
        by_fold = (
            "A rival above the line did worse on that fold. One that is on both sides is hard to "
            "tell from the selected model."
            if len(report_data.rivals(model)) > 1
            else "The spread between the folds shows how much of the error is chance."
        )
        captions = {
            "folds": by_fold,
            "lift": "A steep line separates good risks from bad. Marks close to it mean that the "
            "predictions are borne out.",
            "lorenz": "The further a curve sags, the better the model orders the risks. The key "
            "gives the Gini index, which is twice the area between the curve and the diagonal.",
            "claim_counts": "Dots are what each model expects. Dots below the bars on the right "
            "mean that repeated claims are commoner than it allows.",
        }
        drawn = [
            p for n, text in captions.items() for p in picture(report_data, n, text, model=model)
        ]
        yield from under(model_heading(component), drawn)
    yield from _left_out(report_data, "lift")


def residuals(report_data: ReportData) -> Iterator[Element]:
    captions = {
        "residuals": "Each dot is a rating cell, from a sample if there are many. A trend in the "
        "line, or a funnel, points to the wrong link or variance.",
        "qq": "If the rows follow the model's distribution, the dots lie on the line. A rise at "
        "the right end means more extreme values than the model expects.",
        "influence": "Cells far to the right and far from 0 move the coefficients most. The "
        "numbered ones are in the table.",
    }
    diagnosed = report_data.selected[:MOST_DIAGNOSED]
    if any(component.rates.random for component in diagnosed):
        captions["residuals"] += " Random effects are shrunk, which by itself makes the line rise."
    for component in diagnosed:
        model = component.model
        drawn = [
            drawing
            for name, text in captions.items()
            for drawing in picture(report_data, name, text, wide=name == "residuals", model=model)
        ]
        yield from under(model_heading(component), [*drawn, *_influential(report_data, model)])
    yield from _left_out(report_data, "residuals")


def _left_out(report_data: ReportData, name: str) -> Iterator[str]:
    if name in report_data.fit.columns and (rest := report_data.selected[MOST_DIAGNOSED:]):
        models = ", ".join(component.model for component in rest)
        yield f'For {models}, draw these in Python, as with run.chart("{name}", model=...).'


def _influential(report_data: ReportData, model: str) -> Iterator[Element]:
    rows = report_data.table("residuals", model=model)
    if len(rows) and len(rows := rows.dropna(subset="cooks_distance")):
        columns = residual_columns(report_data, model)
        columns = {name: columns[name] for name in report_data.finest(columns)}
        cells = [
            row
            | {
                "": n,
                "cell": "; ".join(
                    f"{term_title(report_data.origin(name))}: {shortened(row[column], 30)}"
                    for name, column in columns.items()
                ),
            }
            for n, row in enumerate(records(rows.nlargest(5, "cooks_distance")), 1)
        ]
        form = ".4f" if report_data.section(model) == "frequency" else ",.0f"
        figures = {"": "d", "cell": "", "exposure": f"{report_data.weight(model)}|,.1f"}
        figures |= {"observed": form, "fitted": form, "cooks_distance": "Cook's distance|.3f"}
        yield picked("The most influential cells", cells, figures)
