"""Each page, from the index to HTML."""

from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
import pyarrow as pa

from ...core.run import started_at
from ...core.words import moment, span
from ...forecast.forecaster.sums import SERIES
from ...forecast.inputs.selling import END, START
from ...forecast.inputs.status import STATUSES
from ...ingest.survey import REPAIRS
from ...publish import read_notice
from ...readers.cells.numbers import plain_array
from ...report.charts import time_labels
from ...report.templates import templates_in
from ..detail import Detail, look_up
from ..index import Index
from ..misses import COMPARED, EDITED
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
        selling=_selling(index, rows) if rows else {},
        relatives=_relatives(index, entry),
        rivals=_rivals(index, entry, target),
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


def _selling(index: Index, rows: pa.Table) -> dict[str, str]:
    """The start and the end that a series' `rows` of the series table give it."""
    times = {name: plain_array(rows[name]).drop_null() for name in (START, END) if name in rows.column_names}
    steps = {name: index.calendar.steps(each) for name, each in times.items() if len(each)}
    return {name: time_labels(index.calendar, each)[0] for name, each in steps.items()}


def _relatives(index: Index, entry: int) -> dict[str, list[tuple[int, float]]]:
    """The entries of its predecessors and of its successors, each with the share that is inherited."""
    if not (index.history and index.history.changes):
        return {}
    links = index.history.changes.links
    key = index.entries.key[entry]
    found = {}
    for name, own, others in [
        ("predecessors", links.successor, links.predecessor),
        ("successors", links.predecessor, links.successor),
    ]:
        pairs = zip(index.entries.places(others[own == key]).tolist(), links.share[own == key].tolist(), strict=True)
        found[name] = [(other, share) for other, share in pairs if other >= 0]
    return found


def _rivals(index: Index, entry: int, target: int) -> list[tuple[str, float, float]]:
    """Each one's error, and that of the system on the same points."""
    errors = index.figures.errors[:, entry, target]
    scores = {"the edits": EDITED}
    scores |= {f"“{name}”": COMPARED + 2 * place for place, name in enumerate(index.published.config.data.compare)}
    return [(name, errors[score], errors[score + 1]) for name, score in scores.items() if not np.isnan(errors[score])]


def _steps(detail: Detail) -> list[Row]:
    places = np.flatnonzero(detail.ahead)
    said = drawing.remarks(detail.holidays + detail.edits)
    compared = {name: each for name, each in detail.compared.items() if not np.isnan(each[places]).all()}
    columns = detail.published | {wording.COMPARED + name: each for name, each in compared.items()}
    return [
        (label, said.get(detail.steps[place], ""), {name: each[place] for name, each in columns.items()})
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
    effects = wording.effect_columns(index, detail)
    said = drawing.remarks(detail.holidays + detail.edits)
    return {
        "chart": drawing.why_chart(detail, detail.why.baseline, effects),
        "labels": time_labels(detail.calendar, steps),
        "remarks": [said.get(step, "") for step in steps.tolist()],
        "baseline": detail.why.baseline,
        "effects": effects,
        "forecast": forecast,
        "size": np.abs(forecast).max(),
        "peak": int(forecast.argmax()),
        "usual": [wording.in_baseline(index, cause) for cause, _ in detail.why.effects],
        "rest": wording.rest_name(index) if detail.why.rest.any() else None,
    }


def _stretches(detail: Detail) -> list[tuple[str, str]]:
    """The newest events, with those of one kind on consecutive steps joined."""
    joined: list[tuple[int, int, str]] = []
    for step, text in sorted(detail.stockouts + detail.events, key=lambda event: event[::-1]):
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
    environment.globals.update(replace=replace, span=span, STATUSES=STATUSES, SERIES=SERIES, LONG=LONG)
    return environment
