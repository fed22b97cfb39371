"""Published edits against what then happened, so that people learn which kinds of edit help.

Every edited series is scored, in the sample or not. Recent times are scored anew each night, as their values may
change, and older rows are taken over from the night before.
"""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import pandas as pd
import pyarrow as pa

from ...core import storage
from ...core.panel import Panel
from ...core.words import counted
from ...ingest.sample import join_samples
from ...ingest.stage import map_panels
from ...ingest.survey import Survey, series_name
from ...publish import Manifest, run_folder
from ..adjustments.last_step import without_incomplete
from ..adjustments.stockouts import actuals, with_demand
from ..inputs.config import ForecastConfig
from ..inputs.metrics import nearest
from ..inputs.reading import Input
from ..inputs.schema import Schema
from .monitor import Live, earlier_runs, files_of, matches, read_steps, runs_reaching
from .tables import free_name

EACH = "edit_scores.parquet"
BY_REASON = "edit_scores_by_reason.parquet"
MOST_ROWS = 5_000_000  # of the parts of earlier edits, that are read
MOST_KEPT = 100_000  # edits
SUMMED = ["actual", "system", "edited", "system_miss", "edited_miss"]


@dataclass(frozen=True)
class EditScores:
    each: pa.Table  # a row for each edit and target, oldest first. An edit of a total is scored as that total

    @cached_property
    def by_reason(self) -> pd.DataFrame:
        """With errors as shares of what happened, and the commonest reason first."""
        each = self.each.to_pandas()
        each = each.assign(
            edits=1,
            helped=each["edited_miss"] < each["system_miss"],
            hurt=each["edited_miss"] > each["system_miss"],
            size=each["actual"].abs(),
        )
        sums = each.groupby(["reason", "target"])[["edits", "helped", "hurt", "size", *SUMMED]].sum()
        size = sums.pop("size")
        for name in ("system", "edited"):
            sums[f"{name}_wape"] = sums[f"{name}_miss"] / size.where(size > 0)
        return sums.sort_values("edits", ascending=False, kind="stable").reset_index()

    @property
    def counts(self) -> dict[str, int]:
        return {name: int(self.by_reason[name].sum()) for name in ("edits", "helped", "hurt")}

    def sentence(self) -> str:
        edits, helped, hurt = self.counts.values()
        return (
            f"Of {counted(edits, 'edit')} whose outcome is known, {helped:,} came closer to it than the system's "
            f"forecast, and {hurt:,} ended further off."
        )

    def save(self, folder: str) -> None:
        storage.write_parquet(storage.join(folder, EACH), self.each)
        by_reason = pa.Table.from_pandas(self.by_reason, preserve_index=False)
        storage.write_parquet(storage.join(folder, BY_REASON), by_reason)


def score_edits(config: ForecastConfig, data: Input, schema: Schema, live: Live | None) -> EditScores | None:
    """None until the time of some edit has come."""
    survey = data.survey
    earlier = earlier_runs(config, survey)
    # The edits of a night whose history has since been restated are in the former terms, as their old scores are.
    restated = [origin for origin, share in live.restated.items() if share > 0.5] if live else []
    since = max([survey.origin - config.scope.silence_limit(survey.calendar), *restated])
    runs = [run for run in runs_reaching(earlier, since) if all(run["origin_step"] > each for each in restated)]
    tables = _taken_over(config, survey, earlier, since)
    if len(parts := _parts(config, data, runs, since)):
        ids = parts.select(list(data.sample.ids))
        blocks = map_panels(data.blocks, partial(_edited_series, ids, schema, survey.origin - since))
        if any(map(len, blocks)):  # the series may have left the input
            tables.append(_scored(parts, join_samples(blocks), config, survey))
    if not any(map(len, tables)):
        return None
    each = pa.concat_tables(tables, promote_options="permissive")
    return EditScores(each.slice(max(len(each) - MOST_KEPT, 0)))


def _taken_over(config: ForecastConfig, survey: Survey, earlier: list[Manifest], until: int) -> list[pa.Table]:
    last = next((run for run in earlier[::-1] if run.get("edit_scores")), None)
    if last is None:
        return []
    table = storage.read_parquet(storage.join(run_folder(config.output, last["run_id"]), EACH))
    return [table.filter(survey.calendar.steps(table["time"].combine_chunks()) <= until)]


def _parts(config: ForecastConfig, data: Input, runs: list[Manifest], since: int) -> pa.Table:
    """The rows of the runs' `edits` whose time has come, the newest run's first."""
    rows = np.cumsum([run["rows"].get("edits", 0) for run in runs])
    tables = [
        read_steps(file, run, since, data.survey.origin)
        for run in runs[: max(1, int((rows <= MOST_ROWS).sum()))]
        for file in files_of(config, run, "edits")
    ]
    return pa.concat_tables(tables, promote_options="permissive") if tables else pa.table({})


def _edited_series(ids: pa.Table, schema: Schema, steps: int, block: Panel) -> Panel:
    series = np.unique(matches(ids, block.ids)[1]) if block.ids else np.arange(len(block))
    return without_incomplete(with_demand(block.take(series), schema), schema).tail(steps)


def _scored(parts: pa.Table, panel: Panel, config: ForecastConfig, survey: Survey) -> pa.Table:
    """An edit stands in several nights' tables, and counts once: against the last forecast that it replaced."""
    calendar = survey.calendar
    taken = [*panel.ids, survey.time_column]
    rows, series = matches(parts, panel.ids)
    parts = parts.take(rows)
    names = {"mean": "system", free_name("edited", taken): "edited", free_name("edit", taken): "edit"}
    points = parts.select(["target", "step", "grouping", "reason", *names]).to_pandas().rename(columns=names)
    at = calendar.steps(parts[survey.time_column].combine_chunks())
    channel = pd.Index(config.data.targets).get_indexer(points["target"])
    demand, bound = (each[np.arange(len(at)), 0, channel] for each in actuals(panel, series, at, 1))
    points = points.assign(series=series, at=at, actual=np.fmin(demand, bound))
    for name in ("system", "edited"):
        points[f"{name}_miss"] = points[name] - nearest(actual=demand, bound=bound, forecast=points[name].to_numpy())
    points = points[(channel >= 0) & ~np.isnan(demand)].sort_values("step").drop_duplicates(["series", "target", "at"])

    by_edit = points.groupby(["at", "target", "step", "edit", "grouping", "reason"])
    edits = by_edit[SUMMED].sum().assign(parts=by_edit.size(), series=by_edit["series"].min()).reset_index()
    alone = [series_name(panel, edit.series) if edit.parts == 1 else None for edit in edits.itertuples()]
    return pa.table(
        {
            "time": calendar.times(edits["at"].to_numpy(int)),
            "series": pa.array(alone, pa.string()),
            **{name: pa.array(edits[name], pa.string()) for name in ("grouping", "target", "reason")},
            **{name: edits[name].to_numpy(int) for name in ("step", "parts")},
            **{name: edits[name].to_numpy(float) for name in ("actual", "system", "edited")},
            **{name: edits[name].abs().to_numpy(float) for name in ("system_miss", "edited_miss")},
        }
    )
