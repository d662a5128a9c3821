"""Every chart, by the name that `Run.chart` takes."""

from __future__ import annotations

from collections.abc import Callable
from inspect import signature
from typing import Any

from sparkrate.errors import InputError, listed, suggest
from sparkrate.report.canvas import WIDE, Canvas, Chart, styled
from sparkrate.report.charts import factors, maps, premiums, risks, validation, years
from sparkrate.report.report_data import Fit, ReportData

_DRAWINGS: tuple[Callable[..., None], ...] = (
    *(factors.relativities, factors.actual_expected),
    *(validation.folds, validation.lift, validation.lorenz, validation.claim_counts),
    *(validation.residuals, validation.qq, validation.influence),
    *(risks.risk_classes, risks.random_effects, risks.bonus_malus),
    *(premiums.premium, premiums.impact, premiums.loss_ratios, premiums.double_lift),
    *(premiums.prediction_intervals, premiums.prediction_regions),
    *(years.relativities_by_year, years.caps),
)
CHARTS = {drawing.__name__: drawing for drawing in _DRAWINGS} | {"map": maps.surface_map}


def chart_of(fit: Fit, name: str, /, **options: Any) -> Chart:
    return chart(ReportData(fit), name, WIDE, **options)


def chart(report_data: ReportData, name: str, width: float, /, **options: Any) -> Chart:
    if name not in CHARTS:
        raise InputError(f'There is no chart "{name}". {suggest(name, CHARTS)}')
    known = list(signature(CHARTS[name]).parameters)[2:]
    options = {key: value for key, value in options.items() if value is not None}
    if unknown := [key for key in options if key not in known]:
        takes = f"It takes {listed(known)}." if known else "It has no options."
        raise InputError(f'The chart "{name}" takes no {unknown[0]}. {takes}')
    with styled():
        canvas = Canvas(width)
        CHARTS[name](canvas, report_data, **options)
        return canvas.finished()
