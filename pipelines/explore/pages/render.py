"""Each page, from the index to HTML."""

from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any

import jinja2
import numpy as np

from ...core.run import started_at
from ...core.words import moment, span
from ...forecast.forecaster.sums import SERIES
from ...forecast.inputs.status import STATUSES
from ...ingest.survey import REPAIRS
from ...publish import read_notice
from ...report.charts import time_labels
from ...report.templates import templates_in
from ..detail import Detail, look_up
from ..index import Index
from ..search import PAGE_ROWS, Query, search
from ..sums import sums_of
from . import drawing, wording

MOST_EVENTS = 50
LONG = 45  # a table with more rows scrolls within the page

Row = tuple[str, str, dict[str, float]]  # of a table: its name, a remark, and its values by column


def list_page(index: Index, query: Query) -> str:
    level = query.level or ("" if query.text else SERIES)
    levels = [*index.entries.levels]
    return _render("home.html", index, listed=_listed(index, replace(query, level=level), None, levels), asked=query)


def entry_page(index: Index, entry: int, target: int, query: Query | None = None) -> str:
    """Without a query it stands alone, with no link to other pages."""
    entries, detail = index.entries, look_up(index, entry, target)
    level, forecaster = entries.level_of(entry), index.published.forecaster
    name, listed = index.published.config.data.targets[target], None
    if query and (below := entries.levels_below(level)):
        listed = _listed(index, replace(query, level=query.level or below[0], target=name), entry, below)
    rows = index.shelves["series"].find(int(entries.key[entry])) if level == SERIES else None
    facts = next(row for row in rows.to_pylist() if row["target"] == name) if rows else {}
    counted = REPAIRS | {"spikes": "values masked"}
    return _render(
        "entry.html",
        index,
        served=query is not None,
        entry=entry,
        target=target,
        detail=detail,
        listed=listed,
        asked=query,
        facts=facts,
        counts={what: facts[column] for column, what in counted.items() if facts.get(column)},
        stretches=_stretches(detail),
        chart=drawing.forecast_chart(detail),
        steps=_steps(detail),
        sums=_sums(index, entry, target, detail),
        why=_why(index, detail),
        earlier=drawing.earlier_chart(detail),
        covariates=drawing.covariate_charts(detail),
        members=drawing.member_chart(detail, forecaster.weights) if detail.members else None,
    )


def chart_page(detail: Detail, title: str) -> str:
    return _templates().get_template("chart.html").render(chart=drawing.forecast_chart(detail, title))


def message_page(heading: str, text: str, *, waiting: bool = False, onward: str | None = None) -> str:
    """`onward` is a link to a page of the latest run."""
    return _templates().get_template("message.html").render(heading=heading, text=text, waiting=waiting, onward=onward)


def _listed(index: Index, query: Query, within: int | None, levels: list[str]) -> dict[str, Any]:
    rows, count = search(index, query, within)
    first = (query.page - 1) * PAGE_ROWS
    return {"rows": rows, "count": count, "first": first, "query": query, "within": within, "levels": levels}


def _steps(detail: Detail) -> list[Row]:
    places = np.flatnonzero(detail.ahead)
    holidays = drawing.remarks(detail.holidays)
    return [
        (label, holidays.get(detail.steps[place], ""), {name: each[place] for name, each in detail.published.items()})
        for place, label in zip(places, time_labels(detail.calendar, detail.steps[places]), strict=True)
    ]


def _sums(index: Index, entry: int, target: int, detail: Detail) -> list[Row]:
    return [
        (each.name, " to ".join(time_labels(detail.calendar, [each.first, each.last])), each.values)
        for each in sums_of(index, entry, target, detail)
    ]


def _why(index: Index, detail: Detail) -> dict[str, Any] | None:
    if detail.why is None:
        return None
    steps, forecast = detail.steps[detail.ahead], detail.published["forecast"][detail.ahead]
    effects, holidays = wording.effect_columns(index, detail.why), drawing.remarks(detail.holidays)
    return {
        "chart": drawing.why_chart(detail, detail.why.baseline, effects),
        "labels": time_labels(detail.calendar, steps),
        "holidays": [holidays.get(step, "") for step in steps.tolist()],
        "baseline": detail.why.baseline,
        "effects": effects,
        "forecast": forecast,
        "size": np.abs(forecast).max(),
        "peak": int(forecast.argmax()),
        "usual": [wording.in_baseline(index, cause) for cause, _ in detail.why.effects],
        "has_rest": detail.why.rest.any(),
    }


def _stretches(detail: Detail) -> list[tuple[str, str]]:
    """The newest events, with those of one kind on consecutive steps joined."""
    joined: list[tuple[int, int, str]] = []
    for step, text in sorted(detail.events, key=lambda event: event[::-1]):
        continues = joined and joined[-1][1:] == (step - 1, text)
        joined.append((joined.pop()[0] if continues else step, step, text))
    return [
        (" to ".join(time_labels(detail.calendar, sorted({first, last}))), text)
        for first, last, text in sorted(joined, reverse=True)[:MOST_EVENTS]
    ]


def _render(template: str, index: Index, served: bool = True, **values: Any) -> str:
    run = index.published.runs[0]
    page = _templates().get_template(template)
    return page.render(
        index=index,
        config=index.published.config,
        run=run,
        began=moment(started_at(run["run_id"])),
        notice=read_notice(index.published.config.output),
        served=served,
        origin=time_labels(index.calendar, [run["origin_step"]])[0],
        horizon=span(index.calendar, index.published.config.horizon),
        link=partial(wording.link, index),
        title_of=partial(wording.title_of, index),
        **values,
    )


@cache
def _templates() -> jinja2.Environment:
    environment = templates_in(Path(__file__).parent, allowed="connect-src 'self'; form-action 'self'")
    environment.filters.update(amount=wording.amount, share=wording.share, value_name=wording.value_name)
    environment.globals.update(replace=replace, STATUSES=STATUSES, SERIES=SERIES, LONG=LONG)
    return environment
