"""Earlier forecasts against the actuals that have arrived or been corrected since: their scores, and drift.

A step belongs to the first night whose origin reached it, and is scored again when its values change.
It is *settled* once a night has read it at an age at which values have been seen to stay as they are.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
import ray

from ...core import storage
from ...core.panel import Panel
from ...ingest.survey import Survey
from ...publish import Manifest, manifests, run_folder
from ..adjustments.stockouts import actuals, stockout_window, with_demand
from ..forecaster.sums import SERIES, group_keys, grouping_name
from ..inputs.config import ForecastConfig
from ..inputs.importance import Importance
from ..inputs.metrics import FAR, beyond, error_scale, for_json, nearest, sum_scores, typical_size
from ..inputs.schema import Schema
from ..inputs.subtotals import is_subtotal
from .actuals import Revision, revision_since, unsettled_steps
from .tables import free_name, quantile_column

MOST_ROWS = 50_000_000  # of earlier forecasts to search
SMALL_ROWS = 200_000  # fewer are read at once, as a task costs more
MOST_POINTS = 1_000_000  # that are scored again
WITNESS_NIGHTS = 7  # that show how long values take to settle
DRIFT = 1.5  # live error over the backtest's
DRIFT_POINTS = 20
LEAST_ERROR = 1e-3  # MASE that a backtest is taken to have had

Scores = dict[str, float | None]


@dataclass(frozen=True)
class Live:
    """`points` has a row for each actual of the nights that are scored, and each earlier forecast of it.

    The forecasts are the system's, without edits. None was made from a history that has since been restated.
    """

    points: pd.DataFrame
    settled_through: int  # a step
    restated: dict[int, float]  # by the origin of a run: the share of the series whose history it read otherwise
    earlier: list[Manifest]
    config: ForecastConfig
    survey: Survey
    sample: Panel

    @cached_property
    def news(self) -> pd.DataFrame:
        """The points whose actual has arrived or changed since the last night."""
        return self.points[self.points["is_news"]]

    @cached_property
    def settled(self) -> pd.DataFrame:
        """The points that have settled since the last night."""
        return self.points[self.points["has_settled"]]

    def without(self, incomplete: Mapping[str, int]) -> "Live":
        """Without each target's step that looks half loaded."""
        points = self.points
        for target, step in incomplete.items():
            points = points[(points["target"] != target) | (points["at"] != step)]
        return replace(self, points=points)

    @cached_property
    def scores(self) -> Scores:
        """Of the news, and empty if there are none."""
        return _scores(self.news) | {"outliers": float(len(self.outliers))} if len(self.news) else {}

    @cached_property
    def corrected(self) -> dict[str, Scores]:
        """By their origins, the scores of the earlier nights some of whose values have come late or changed."""
        nights = set(self.news["night"].unique())
        return {
            run["origin"]: _scores(self.points[self.points["night"] == run["origin_step"]])
            for run in self.earlier
            if run["origin_step"] in nights
        }

    @cached_property
    def outliers(self) -> pa.Table:
        """The news that lie far outside the interval of their newest forecast, worst first."""
        newest = self.news.sort_values("step").drop_duplicates(["series", "channel", "at"])
        may_be_inside = newest["bound"] <= newest["upper"]
        newest = newest.assign(actual=newest["bound"].fillna(newest["actual"]))[~may_be_inside]
        newest = newest.assign(distance=beyond(newest["actual"], newest["lower"], newest["upper"], newest["scale"]))
        far = newest[newest["distance"] > FAR].sort_values("distance", ascending=False)
        columns = {
            **{name: column.take(far["series"].to_numpy()) for name, column in self.sample.ids.items()},
            self.survey.time_column: self.survey.calendar.times(far["at"].to_numpy()),
            "target": pa.array(far["target"], pa.string()),
        }
        for name in ("actual", "forecast", "lower", "upper", "distance"):
            columns[free_name(name, columns)] = far[name].to_numpy()
        return pa.table(columns)

    @cached_property
    def by_level(self) -> dict[str, Scores]:
        """The means and the actual values of the news, each summed over the sample's series that have both."""
        points = self.news[self.news["mean"].notna()]
        if not self.config.totals or points.empty:
            return {}
        scores = {SERIES: sum_scores(actual=points["actual"].to_numpy(), mean=points["mean"].to_numpy())}
        points = points[~is_subtotal(self.sample)[points["series"]]]
        for grouping, keys in zip(self.config.totals, group_keys(self.sample, self.config).T, strict=True):
            sums = points.groupby([keys[points["series"]], "channel", "at", "step"])[["actual", "mean"]].sum()
            scores[grouping_name(grouping)] = sum_scores(actual=sums["actual"].to_numpy(), mean=sums["mean"].to_numpy())
        return scores

    def drift(self, version: int | None, error_by_step: list[float | None]) -> float | None:
        """That version's error on settled values over its backtest's at the same steps, if it is past the limit."""
        points = self.settled[self.settled["version"] == (version or 0)]
        expected = np.array(error_by_step, float).take(points["step"] - 1, mode="clip")
        usable = points["scaled_error"].notna().to_numpy() & np.isfinite(expected)
        if usable.sum() < DRIFT_POINTS:
            return None
        weight = points["weight"][usable]
        in_backtest = _weighted_mean(pd.Series(expected[usable], weight.index), weight)
        # A forecast from wrong values may be off by as much as they were, and no training would mend that.
        error = points["scaled_error"]
        own_error = np.maximum(error - points["misread"], np.minimum(error, expected))
        ratio = _weighted_mean(own_error[usable], weight) / max(in_backtest, LEAST_ERROR)
        return ratio if ratio > DRIFT else None


def _scores(points: pd.DataFrame) -> Scores:
    typical = typical_size(points["actual"].to_numpy(), points["channel"].to_numpy())
    total = points["actual"].abs().sum() or np.nan
    relative = points["per_unit"] / typical
    relative_total = (relative * points["actual"].abs()).sum() or np.nan
    scores = {
        "wape": (relative * points["error"].abs()).sum() / relative_total,
        "mase": _weighted_mean(points["scaled_error"], points["weight"]),
        "mae": points["error"].abs().mean(),
        "bias": (points["forecast"] - points["actual"]).mean(),
        "coverage": _weighted_mean(points["covered"], points["weight"]),
        "total_bias": (points["mean"] - points["actual"]).sum(min_count=1) / total,
        "points": len(points),
    }
    return for_json(scores)


def _weighted_mean(values: pd.Series, weight: pd.Series) -> float:
    """Of those that are not NaN."""
    return (values * weight).sum() / (weight[values.notna()].sum() or np.nan)


def scores_by_night(nights: Iterable[Manifest]) -> dict[str, Scores]:
    """By origin, each night's live scores as the last of these nights knew them."""
    scores: dict[str, Scores] = {}
    for night in nights:
        scores |= {night["origin"]: night["live"]} | night.get("live_corrected", {})
    return scores


def earlier_runs(config: ForecastConfig, survey: Survey) -> list[Manifest]:
    """The manifests of nights before tonight's origin, oldest first."""
    return [
        manifest
        for manifest in manifests(config.output)
        if manifest["frequency"] == survey.calendar.frequency and manifest["origin_step"] < survey.origin
    ]


def runs_reaching(earlier: list[Manifest], since: int) -> list[Manifest]:
    """Those that forecast a step after `since`, the newest first."""
    return [run for run in earlier[::-1] if run["origin_step"] + run["config"]["horizon"] > since]


def monitor(config: ForecastConfig, survey: Survey, sample: Panel, earlier: list[Manifest]) -> Live | None:
    """For the sample's series. None if no earlier forecast reaches a value that is to be scored."""
    if not earlier:
        return None
    scale = error_scale(sample, survey.calendar.seasons[0])

    def revision(run: Manifest) -> Revision:
        folder = run_folder(config.output, run["run_id"])
        return revision_since(folder, survey.origin - run["origin_step"], sample, config.data.targets, scale)

    previous = earlier[-1]["origin_step"]
    revisions = {run["origin_step"]: revision(run) for run in earlier[-WITNESS_NIGHTS:]}
    settled_before = earlier[-1].get("settled_through")
    settled_before = previous if settled_before is None else settled_before
    settled = max(settled_before, previous - unsettled_steps(revisions.values()))
    since = min(settled_before, previous - _steps_to_score_again(config, survey, revisions[previous]))
    origins = np.array([run["origin_step"] for run in earlier] + [survey.origin])
    since = origins[origins <= since].max(initial=origins[0])  # so that nights are scored whole

    runs = runs_reaching(earlier, since)
    rows = np.cumsum([run["rows"]["forecast"] for run in runs])
    runs = runs[: max(1, int((rows <= MOST_ROWS).sum()))]
    points = _beside_actuals(_forecasts(config, survey, sample, runs, since), config, survey, sample, scale)
    if points.empty:
        return None
    series, channel, at, origin = (points[name].to_numpy() for name in ("series", "channel", "at", "origin"))
    place = at + survey.origin - sample.origin[series]  # as if all series had tonight's origin
    points["night"] = origins[np.searchsorted(origins, place)]
    points["has_settled"] = (settled_before < place) & (place <= settled)
    points["is_news"] = revisions[previous].is_news(series, at, channel)
    is_restated = np.zeros(len(points), bool)
    misread = np.zeros(len(points))
    restated = {}
    for run in runs:
        since_then = revisions.get(run["origin_step"]) or revision(run)
        own = np.flatnonzero(origin == run["origin_step"])
        is_restated[own] = since_then.is_restated[series[own], channel[own]]
        misread[own] = since_then.misread[series[own], channel[own]]
        restated[run["origin_step"]] = float(since_then.is_restated.any(axis=1).mean())
    return Live(points.assign(misread=misread)[~is_restated], settled, restated, earlier, config, survey, sample)


def _steps_to_score_again(config: ForecastConfig, survey: Survey, last: Revision) -> int:
    """Up to the last night's origin: back to the oldest value that has changed. A comparison needs all recent ones."""
    steps = int(np.flatnonzero(last.is_changed.any(axis=(0, 2))).max(initial=-1)) + 1
    if config.data.compare:
        steps = config.scope.silence_limit(survey.calendar)
    return min(steps, MOST_POINTS // (last.scale.size * config.horizon))


def files_of(config: ForecastConfig, run: Manifest, table: str) -> list[str]:
    if not run["rows"].get(table):
        return []
    folder = storage.join(run_folder(config.output, run["run_id"]), table)
    return [storage.join(folder, name) for name in storage.list_names(folder) if not name.startswith(".")]


def _forecasts(config: ForecastConfig, survey: Survey, sample: Panel, runs: list[Manifest], since: int) -> pd.DataFrame:
    """The system's forecasts of the sample's series for the steps after `since`. `edits` has those that were edited."""
    jobs = [
        (file, sample.ids, run, since, survey)
        for table in ("edits", "forecast")
        for run in runs
        for file in files_of(config, run, table)
    ]
    if sum(run["rows"]["forecast"] for run in runs) <= SMALL_ROWS:
        parts = [_read(*job) for job in jobs]
    else:
        task = ray.remote(_read)
        parts = ray.get([task.remote(*job) for job in jobs])
    forecasts = pa.concat_tables(parts, promote_options="permissive").to_pandas()
    if any(run["rows"].get("edits") for run in runs):
        return forecasts.drop_duplicates(["series", "target", "origin", "step"])
    return forecasts


def read_steps(uri: str, run: Manifest, since: int, until: int) -> pa.Table:
    """The rows of one of the run's files for the steps after `since`."""
    filesystem, path = storage.locate(uri)
    step = pc.field("step") + run["origin_step"]
    return pq.read_table(path, filesystem=filesystem, filters=(step > since) & (step <= until), partitioning=None)


def matches(table: pa.Table, ids: dict[str, pa.Array]) -> tuple[np.ndarray, np.ndarray]:
    """The rows of a published table that are about one of these series, and the place of each one's series."""
    if not ids:
        return np.arange(len(table)), np.zeros(len(table), np.int64)

    def numbered(columns: pa.Table, number: str) -> pa.Table:
        """As texts, so that ids match even if their type has changed since."""
        texts = {name: columns[name].cast(pa.string()) for name in ids}
        return pa.table(texts | {number: np.arange(len(columns))})

    # No column of a user's has a blank name.
    pairs = numbered(table, "").join(numbered(pa.table(ids), " "), list(ids), join_type="inner")
    return pairs[""].to_numpy(), pairs[" "].to_numpy()


def _read(uri: str, ids: dict[str, pa.Array], run: Manifest, since: int, survey: Survey) -> pa.Table:
    """The forecasts in one file for the series of `ids`, with the outermost quantiles."""
    table = read_steps(uri, run, since, survey.origin)
    rows, series = matches(table, ids)
    table = table.take(rows)
    columns = [quantile_column(level) for level in run["config"]["quantiles"]] or ["forecast"]
    nothing = np.full(len(table), np.nan)
    return pa.table(
        {
            "series": series,
            "at": survey.calendar.steps(table[survey.time_column].combine_chunks()),
            **{name: table[name] for name in ("target", "step", "forecast")},
            "lower": table[columns[0]],
            "upper": table[columns[-1]],
            **{name: table[name] if name in columns else nothing for name in ("q10", "q90")},
            "mean": table["mean"] if "mean" in table.column_names and "mean" not in ids else nothing,
            "origin": np.full(len(table), run["origin_step"]),
            "version": np.full(len(table), run["model_version"] or 0),
            "widening": np.full(len(table), run.get("interval_widening", 1.0)),
            "lowest": np.full(len(table), min(run["config"]["quantiles"], default=0.5)),
            "highest": np.full(len(table), max(run["config"]["quantiles"], default=0.5)),
        }
    )


def _beside_actuals(
    points: pd.DataFrame, config: ForecastConfig, survey: Survey, sample: Panel, scale: np.ndarray
) -> pd.DataFrame:
    """The forecasts that have an actual value, with their errors. Stock-outs are scored as in `metrics.terms`."""
    series = points["series"].to_numpy()
    channel = pd.Index(config.data.targets).get_indexer(points["target"])
    importance = Importance.of(sample, config.importance, config.data.static, survey.calendar.seasons[0])
    if config.data.stockout:
        schema = Schema.learn(sample, config, survey)
        sample = with_demand(sample.tail(stockout_window(schema)), schema)
    cells = np.arange(len(points)), 0, channel
    actual, bound = (each[cells] for each in actuals(sample, series, points["at"].to_numpy(), 1))
    error = points["forecast"] - nearest(actual=actual, bound=bound, forecast=points["forecast"].to_numpy())
    points = points.assign(
        channel=channel,
        weight=importance.weight[series, channel],
        per_unit=importance.per_unit[series, channel],
        actual=actual,
        bound=bound,
        scale=scale[series, channel],
        error=error,
        scaled_error=error.abs() / scale[series, channel],
        covered=((points["q10"] <= actual) & (actual <= points["q90"])).where(points["q10"].notna()).astype(float),
    )
    return points[(channel >= 0) & ~np.isnan(actual)]
