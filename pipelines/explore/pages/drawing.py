"""The charts of one series."""

from dataclasses import replace

import numpy as np

from ...core.calendar import WEEK
from ...forecast.outputs.tables import quantile_column
from ...report.charts import Band, Chart, Line, time_labels
from ..detail import SHOWN_STEPS, Detail
from ..events import Events

MOST_COVARIATES = 12  # a download has all


def forecast_chart(detail: Detail, title: str = "") -> Chart:
    """The history, with a ring on each value that has a remark, and then what was published."""
    published, marked = detail.published, np.isin(detail.steps, [step for step, _ in detail.events])
    system = np.where(detail.edited, published.get("system", np.nan), np.nan)
    others = {"Demand while out of stock": detail.demand, "Inherited": detail.inherited, "Mean without edits": system}
    lines = [Line(name, "other", values) for name, values in others.items() if values is not None]
    lines += _compared(detail, detail.steps > detail.origin)
    lines += [Line("Actual", "actual", detail.actual)]
    lines += [Line("Repair or anomaly", "mark", np.where(marked, detail.actual, np.nan))]
    lines += [Line("Mean", "dashed", published["mean"])] if "mean" in published else []
    lines += [Line("Forecast (median)", "result", published["forecast"])] if published else []
    levels = detail.quantiles if published else []
    bands = [
        Band(_interval(low, high), published[quantile_column(low)], published[quantile_column(high)])
        for low, high in zip(levels[: len(levels) // 2], levels[::-1], strict=False)
    ]
    if len(levels) % 2 and (odd := levels[len(levels) // 2]) != 0.5:
        lines.append(Line(f"{100 * odd:g}% quantile", "other", published[quantile_column(odd)]))
    return _along_time(detail, title, lines, bands, detail.stockouts + detail.edits + detail.events)


def earlier_chart(detail: Detail) -> Chart | None:
    if not detail.earlier:
        return None
    names = time_labels(detail.calendar, detail.earlier)
    lines = [Line(f"From {name}", "other", each) for name, each in zip(names, detail.earlier.values(), strict=True)]
    lines = [Line("Actual", "actual", detail.actual), *lines, *_compared(detail)]
    lines += [Line("Latest", "result", detail.published["forecast"])] if detail.published else []
    said = detail.stockouts + detail.edits
    return replace(_along_time(detail, "", lines, None, said, min(detail.earlier)), first_shown=0)


def covariate_charts(detail: Detail) -> list[Chart]:
    """A category is drawn as its place among the series' categories, and named on hover."""
    charts = []
    for name, values in list(detail.covariates.items())[:MOST_COVARIATES]:
        if values.dtype == object:
            places = {text: place for place, text in enumerate(sorted(set(values) - {None}), 1)}
            named = [(step, text) for step, text in zip(detail.steps.tolist(), values, strict=True) if text is not None]
            line = Line("Category", "stepped", np.array([places.get(text, 0) for text in values], float))
            note = ", ".join(f"{place}: {text}" for text, place in places.items())[:200]
            charts.append(replace(_along_time(detail, name, [line], events=named), note=note))
        else:
            charts.append(_along_time(detail, name, [Line(name, "stepped", values)]))
    return [chart for chart in charts if chart.lines]


def why_chart(detail: Detail, baseline: np.ndarray, effects: list[tuple[str, np.ndarray]]) -> Chart:
    bars = [Line("Baseline", "base", baseline), *(Line(name, "bar", values) for name, values in effects)]
    return replace(_over_horizon(detail, bars), from_zero=True)


def member_chart(detail: Detail, weights: dict[str, float]) -> Chart:
    names = sorted(detail.members, key=lambda name: -weights.get(name, 0))
    lines = [Line(f"{name} ({weights.get(name, 0):.0%})", "other", detail.members[name]) for name in names]
    return _over_horizon(detail, lines)


def remarks(events: Events) -> dict[int, str]:
    by_step: dict[int, str] = {}
    for step, text in events:
        by_step[step] = f"{by_step[step]}; {text}" if step in by_step else text
    return by_step


def _compared(detail: Detail, is_shown: np.ndarray | bool = True) -> list[Line]:
    return [Line(f"“{name}”", "other", np.where(is_shown, each, np.nan)) for name, each in detail.compared.items()]


def _over_horizon(detail: Detail, lines: list[Line]) -> Chart:
    published = Line("Forecast", "result", detail.published["forecast"][detail.ahead])
    return _chart(detail, "", detail.steps[detail.ahead], [*lines, published], detail.edits)


def _along_time(
    detail: Detail,
    title: str,
    lines: list[Line],
    bands: list[Band] | None = None,
    events: Events | None = None,
    first: int | None = None,
) -> Chart:
    """The lines have a value for each of the detail's steps. The chart begins at the step `first`."""
    # A series that has gone silent is shown from before its last value.
    known = detail.actual if detail.inherited is None else np.fmax(detail.actual, detail.inherited)
    end = min(detail.origin, detail.steps[~np.isnan(known)].max(initial=detail.steps[0]))
    shown = detail.steps >= (end - SHOWN_STEPS if first is None else first)
    steps, past = detail.steps[shown], max(4 * int(detail.ahead.sum()), 3 * detail.calendar.seasons[0], 56)
    lines = [replace(line, values=np.asarray(line.values)[shown]) for line in lines]
    lines = [line for line in lines if np.isfinite(np.asarray(line.values)).any()]
    return replace(
        _chart(detail, title, steps, lines, events or []),
        bands=[Band(band.name, np.asarray(band.lower)[shown], np.asarray(band.upper)[shown]) for band in bands or []],
        origin=int(detail.origin - steps[0]),
        first_shown=max(0, int(end - past - steps[0])),
    )


def _chart(detail: Detail, title: str, steps: np.ndarray, lines: list[Line], events: Events) -> Chart:
    first, last = int(steps[0]), int(steps[-1])
    said = {step - first: text for step, text in remarks(detail.holidays + events).items() if first <= step <= last}
    shaded = sorted({step - first for step, _ in detail.holidays if first <= step <= last})
    shaded = shaded if detail.calendar.duration <= WEEK else []  # most months have a holiday
    return Chart(title, "", time_labels(detail.calendar, steps), lines, remarks=said, shaded=shaded)


def _interval(low: float, high: float) -> str:
    return f"{100 * (high - low):g}% interval" if np.isclose(low + high, 1) else f"{100 * low:g}% to {100 * high:g}%"
