"""Earlier forecasts against the actuals that have arrived since: their scores, drift, and the intervals' widening."""

from dataclasses import dataclass
from statistics import NormalDist
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
import ray

from ...core import storage
from ...core.calendar import DAY, Calendar
from ...core.panel import Panel
from ...ingest.survey import Survey
from ...publish import manifests, run_folder
from ..audit.record import Record, values_at
from ..forecaster.sums import SERIES, group_keys, grouping_name
from ..inputs.config import ForecastConfig
from ..inputs.importance import Importance, restraint
from ..inputs.metrics import FAR, FAR_OFF, beyond, error_scale, has_other_unit, sum_scores, typical_size
from ..inputs.subtotals import is_subtotal
from .tables import free_name, quantile_column

MOST_ROWS = 50_000_000  # of earlier forecasts to search
SMALL_ROWS = 200_000  # fewer are read at once, as a task costs more
DRIFT = 1.5  # live error over the backtest's
DRIFT_POINTS = 20
LEAST_ERROR = 1e-3  # MASE that a backtest is taken to have had

WIDENING_LIMITS = (0.5, 3.0)
MOST_STEP = 2  # of the factor's logarithm, towards the one that would have held
MOST_PACE = 0.6  # share of that step which one night takes
PRIOR_POINTS = 100  # with so many points, or so many occasions, it takes half of that
PRIOR_OCCASIONS = 6  # steps; or days, if steps are shorter
RESTATED_BY = 0.2  # of a series' scale
RESTATED_SHARE = 1 / 3  # of its recent values. Fewer are corrections


@dataclass(frozen=True)
class Live:
    """`points` has a row for each actual and each earlier forecast of it; `outliers` those far outside, worst first."""

    points: pd.DataFrame
    outliers: pa.Table
    by_level: dict[str, dict[str, float | None]]  # of the sums that the config asks for

    def scores(self) -> dict[str, float]:
        points = self.points
        typical = typical_size(points["actual"].to_numpy(), points["channel"].to_numpy())
        total = points["actual"].abs().sum() or np.nan
        relative = points["per_unit"] / typical
        relative_total = (relative * points["actual"].abs()).sum() or np.nan
        return {
            "wape": (relative * points["error"].abs()).sum() / relative_total,
            "mase": _weighted_mean(points["scaled_error"], points["weight"]),
            "mae": points["error"].abs().mean(),
            "bias": points["error"].mean(),
            "coverage": _weighted_mean(points["covered"], points["weight"]),
            "total_bias": (points["mean"] - points["actual"]).sum(min_count=1) / total,
            "points": len(points),
            "outliers": len(self.outliers),
        }

    def drift(self, version: int | None, error_by_step: list[float | None]) -> float | None:
        """That version's live error over its backtest's at the same steps, if it is past the limit."""
        points = self.points[self.points["version"] == (version or 0)]
        expected = np.array(error_by_step, float).take(points["step"] - 1, mode="clip")
        usable = points["scaled_error"].notna().to_numpy() & np.isfinite(expected)
        if usable.sum() < DRIFT_POINTS:
            return None
        weight = points["weight"][usable]
        in_backtest = _weighted_mean(pd.Series(expected[usable], weight.index), weight)
        ratio = _weighted_mean(points["scaled_error"][usable], weight) / max(in_backtest, LEAST_ERROR)
        return ratio if ratio > DRIFT else None


def _weighted_mean(values: pd.Series, weight: pd.Series) -> float:
    """Of those that are not NaN."""
    return (values * weight).sum() / (weight[values.notna()].sum() or np.nan)


def earlier_runs(config: ForecastConfig, survey: Survey) -> list[dict[str, Any]]:
    """The manifests of nights before tonight's origin, oldest first."""
    return [
        manifest
        for manifest in manifests(config.output)
        if manifest["frequency"] == survey.calendar.frequency and manifest["origin_step"] < survey.origin
    ]


def monitor(config: ForecastConfig, survey: Survey, sample: Panel, earlier: list[dict[str, Any]]) -> Live | None:
    """For the sample's series. None if no earlier forecast reaches the new rows."""
    if not earlier:
        return None
    previous = earlier[-1]["origin_step"]
    reaching = [run for run in earlier[::-1] if run["origin_step"] + run["config"]["horizon"] > previous]
    rows = np.cumsum([run["rows"]["forecast"] for run in reaching])
    runs = reaching[: max(1, int((rows <= MOST_ROWS).sum()))]
    ids = pa.table({**sample.ids, "": np.arange(len(sample))})  # no column of a user's is nameless
    jobs = []
    for run in runs:
        folder = storage.join(run_folder(config.output, run["run_id"]), "forecast")
        files = [storage.join(folder, name) for name in storage.list_names(folder) if not name.startswith(".")]
        jobs += [(file, ids, run, survey.origin - run["origin_step"], survey.time_column) for file in files]
    if rows[len(runs) - 1] <= SMALL_ROWS:
        parts = [_read(*job) for job in jobs]
    else:
        task = ray.remote(_read)
        parts = ray.get([task.remote(*job) for job in jobs])
    forecasts = pa.concat_tables(parts, promote_options="permissive")
    scale = error_scale(sample, survey.calendar.seasons[0])
    restated = {run["origin_step"]: _restated(run, config, sample, scale) for run in runs}
    return _compare(forecasts, survey.origin - previous, config, survey, sample, scale, restated)


def _restated(run: dict[str, Any], config: ForecastConfig, sample: Panel, scale: np.ndarray) -> np.ndarray:
    """S×C: whether the history that the run forecast from may no longer be the series' own.

    The run has kept some values of only some series. If any of those was restated, the others may have been too.
    """
    restated = np.zeros(scale.shape, bool)
    record = Record.load(run_folder(config.output, run["run_id"]))
    if record is None:
        return restated
    witnesses = record.witnesses
    _, series, places = np.intersect1d(sample.key, witnesses.key, assume_unique=True, return_indices=True)
    steps = witnesses.origin[places, None] - record.lags[record.is_recent]
    tonight = values_at(sample.take(series), steps)
    _, targets, columns = np.intersect1d(config.data.targets, run["config"]["data"]["targets"], return_indices=True)
    for target, column in zip(targets, columns, strict=True):
        then = witnesses.values[places, :, column][:, record.is_recent]
        now = tonight[..., target]
        compared = np.abs(then) + np.abs(now) > 0  # zeros are alike in any unit
        changed = np.abs(now - then) > RESTATED_BY * scale[series, target, None]
        is_restated = changed.sum(axis=1) > RESTATED_SHARE * compared.sum(axis=1)
        restated[:, target] = is_restated.any()
        restated[series, target] = is_restated
    return restated


def _read(uri: str, ids: pa.Table, run: dict[str, Any], steps: int, time_column: str) -> pa.Table:
    """The first `steps` of the forecasts in one file for the series of `ids`, with the outermost quantiles."""
    filesystem, path = storage.locate(uri)
    keys = ids.column_names[:-1]
    table = pq.read_table(path, filesystem=filesystem, filters=pc.field("step") <= steps, partitioning=None)
    if keys:
        published = _as_texts(table, keys).append_column("", [np.arange(len(table))])
        sampled = _as_texts(ids, keys).append_column(" ", ids[""])
        pairs = published.join(sampled, keys, join_type="inner")
        table = table.take(pairs[""])
        series = pairs[" "]
    else:
        series = np.zeros(len(table), np.int64)
    columns = [quantile_column(level) for level in run["config"]["quantiles"]] or ["forecast"]
    nothing = np.full(len(table), np.nan)
    return pa.table(
        {
            "series": series,
            "time": table[time_column],
            **{name: table[name] for name in ("target", "step", "forecast")},
            "lower": table[columns[0]],
            "upper": table[columns[-1]],
            **{name: table[name] if name in columns else nothing for name in ("q10", "q90")},
            "mean": table["mean"] if "mean" in table.column_names and "mean" not in keys else nothing,
            "origin": np.full(len(table), run["origin_step"]),
            "version": np.full(len(table), run["model_version"] or 0),
            "widening": np.full(len(table), run.get("interval_widening", 1.0)),
            "lowest": np.full(len(table), min(run["config"]["quantiles"], default=0.5)),
            "highest": np.full(len(table), max(run["config"]["quantiles"], default=0.5)),
        }
    )


def _as_texts(table: pa.Table, names: list[str]) -> pa.Table:
    """So that ids match even if their type has changed since."""
    return pa.table({name: table[name].cast(pa.string()) for name in names})


def _compare(
    forecasts: pa.Table,
    advance: int,
    config: ForecastConfig,
    survey: Survey,
    sample: Panel,
    scale: np.ndarray,
    restated: dict[int, np.ndarray],
) -> Live | None:
    """`restated` is S×C for the origin of each run."""
    points = forecasts.drop_columns("time").to_pandas()
    points["at"] = survey.calendar.steps(forecasts["time"].combine_chunks())
    points["channel"] = pd.Index(config.data.targets).get_indexer(points["target"])
    series = points["series"].to_numpy()
    channel = points["channel"].to_numpy()
    importance = Importance.of(sample, config.importance, config.data.static, survey.calendar.seasons[0])
    points["weight"] = importance.weight[series, channel]
    points["per_unit"] = importance.per_unit[series, channel]
    actuals = sample.gather(sample.targets, series, points["at"].to_numpy(), 1)
    points["actual"] = actuals[np.arange(len(points)), 0, channel]
    points["scale"] = scale[series, channel]
    points["is_restated"] = False
    for origin, of_series in restated.items():
        points["is_restated"] |= (points["origin"] == origin) & of_series[series, channel]
    points = points[(channel >= 0) & points["actual"].notna() & (points["at"] > sample.origin[series] - advance)]
    if points.empty:
        return None
    actual = points["actual"]
    points = points.assign(
        error=points["forecast"] - actual,
        scaled_error=(points["forecast"] - actual).abs() / points["scale"],
        covered=actual.between(points["q10"], points["q90"]).where(points["q10"].notna()).astype(float),
        distance=beyond(actual, points["lower"], points["upper"], points["scale"]),
    )
    newest = points.sort_values("step").drop_duplicates(["series", "channel", "at"])
    far = newest[newest["distance"] > FAR].sort_values("distance", ascending=False)
    outliers = {
        **{name: column.take(far["series"].to_numpy()) for name, column in sample.ids.items()},
        survey.time_column: survey.calendar.times(far["at"].to_numpy()),
        "target": pa.array(far["target"], pa.string()),
    }
    for name in ("actual", "forecast", "lower", "upper", "distance"):
        outliers[free_name(name, outliers)] = far[name].to_numpy()
    return Live(points, pa.table(outliers), _by_level(points[points["mean"].notna()], config, sample))


def _by_level(points: pd.DataFrame, config: ForecastConfig, sample: Panel) -> dict[str, dict[str, float | None]]:
    """The published means and the actual values, each summed over the sample's series that have both."""
    if not config.totals or points.empty:
        return {}
    scores = {SERIES: sum_scores(actual=points["actual"].to_numpy(), mean=points["mean"].to_numpy())}
    points = points[~is_subtotal(sample)[points["series"]]]
    for grouping, keys in zip(config.totals, group_keys(sample, config).T, strict=True):
        sums = points.groupby([keys[points["series"]], "channel", "at", "step"])[["actual", "mean"]].sum()
        scores[grouping_name(grouping)] = sum_scores(actual=sums["actual"].to_numpy(), mean=sums["mean"].to_numpy())
    return scores


def next_widening(previous: float, points: pd.DataFrame, calendar: Calendar) -> float:
    """A step from the `previous` factor towards the one at which the outermost quantiles hold.

    `points` are those of `Live`. The step is in proportion to the excess of misses, so over many nights they come to
    their stated share (Gibbs and Candès, 2021). It is longer the more points and occasions there are, since one
    unusual day says little however many series and hours it had.
    """
    occasion = points.groupby(["origin", "step", "channel"]).ngroup().to_numpy()
    actual, lower, upper = (points[name].to_numpy() for name in ("actual", "lower", "upper"))
    points = points[points["scale"].notna() & ~points["is_restated"] & ~has_other_unit(actual, lower, upper, occasion)]
    far_off = FAR_OFF * np.fmax(points["upper"] - points["lower"], points["scale"])
    sizes = (points["actual"] - points["forecast"]) / far_off
    line = points.groupby(["series", "channel"]).ngroup()
    points = points.assign(weight=points["weight"] * restraint(sizes.to_numpy(), line.to_numpy()))
    excess = slope = 0.0
    for edge, level in (("lower", "lowest"), ("upper", "highest")):
        sides = points[points[edge] != 0]  # a quantile that was clipped at zero says nothing of its width
        reach = (sides[edge] - sides["forecast"]) * previous / sides["widening"]
        weight = (reach.abs() / sides["scale"]).clip(upper=1)  # nor does one that has next to none
        weight *= sides["weight"]
        missed = (sides["actual"] - sides["forecast"] - reach) * reach > 0
        excess += (weight * (missed - np.minimum(sides[level], 1 - sides[level]))).sum()
        scores = {each: abs(NormalDist().inv_cdf(each)) for each in sides[level].unique()}
        score = sides[level].map(scores).astype(float)
        slope += (weight * score * np.exp(-(score**2) / 2) / np.sqrt(2 * np.pi)).sum()  # as for normal errors
    if not slope:
        return previous
    occasions = points["at"].nunique() * (min(calendar.duration / DAY, 1) if calendar.has_dates else 1)
    count = points["weight"].sum() ** 2 / (points["weight"] ** 2).sum()  # of equal points that would say as much
    pace = MOST_PACE * count / (count + PRIOR_POINTS) * occasions / (occasions + PRIOR_OCCASIONS)
    return round(float(np.clip(previous * np.exp(pace * min(excess / slope, MOST_STEP)), *WIDENING_LIMITS)), 3)
