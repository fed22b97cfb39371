"""Our error beside that of each column of `data.compare`, on the same values: in all, by step and by group."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa

from ...core.data_config import DataConfig
from ...core.panel import Panel
from ...core.words import counted, percent
from ...ingest.survey import Survey
from ...readers.source import ColumnValues
from ...report.charts import Chart, Line
from ..forecaster.sums import grouping_name
from ..forecaster.trained import FORECASTER
from ..inputs.metrics import for_json, nearest
from ..learning.backtest import Backtest
from ..learning.compared import compared_at
from .spellings import spell_out

BACKTEST = "backtest"
LIVE = "live"
ALL = "all"
STEP = "step"
BLANK = "(blank)"
MOST_NUMBERS = 24  # distinct ones in a static column. With more, its series are grouped into BANDS
BANDS = 5
ALIKE = 0.01  # errors that differ by a smaller share are called the same

Reader = Callable[[Sequence[str]], ColumnValues]  # of the input's own values of some static columns


@dataclass(frozen=True)
class Comparison:
    """Each of the `groups` has a row for each value, with the columns of `_scores`."""

    column: str
    target: str
    source: str  # BACKTEST or LIVE
    left_out: float  # the share of our points at which the column is blank
    groups: dict[str, pd.DataFrame]  # ALL, STEP, and one such as "by region" for each column, the largest values first

    @property
    def scores(self) -> dict[str, float | None]:
        return for_json(self.groups[ALL].iloc[0])

    def sentence(self) -> str:
        scores = self.groups[ALL].iloc[0]
        where = "In the backtest" if self.source == BACKTEST else "On recent nights"
        if not scores["points"]:
            return f"{where}, “{self.column}” has no forecast of any value that was scored, so it is not compared."
        if np.isnan(scores["wape"]):
            return f"{where}, {self.target} was zero wherever “{self.column}” has a forecast, so it is not compared."
        return (
            f"{where}, Nightcast's forecast of {self.target} was off by {percent(scores['wape'])}, and “{self.column}” "
            f"was off by {percent(scores['compared_wape'])}. Nightcast's error is {verdict(scores)}."
        )

    def details(self) -> str:
        scores = self.groups[ALL].iloc[0]
        text = (
            f"Both are scored on the same {counted(int(scores['points']), 'forecast')}. In total, Nightcast came to "
            f"{1 + scores['total_bias']:.0%} of what happened, and “{self.column}” to "
            f"{1 + scores['compared_total_bias']:.0%}."
        )
        blank = f" The {percent(self.left_out)} for which “{self.column}” is blank are left out for both."
        return text + blank * bool(self.left_out)

    def chart(self) -> Chart:
        by_step = self.groups[STEP]
        lines = [Line("Nightcast", "result", by_step["wape"]), Line(self.column, "other", by_step["compared_wape"])]
        labels = [f"step {step}" for step in by_step.index]
        return Chart("Error by step ahead", "lower is better", labels, lines, from_zero=True, in_percent=True)


def verdict(scores: pd.Series) -> str:
    """Our error against the compared one, such as "12% lower"."""
    ours = scores["wape"]
    theirs = scores["compared_wape"]
    if np.isnan(ours):
        return ""
    if abs(ours - theirs) <= ALIKE * theirs:
        return "about the same"
    if not theirs:
        return "higher"
    return f"{abs(ours / theirs - 1):,.0%} {'lower' if ours < theirs else 'higher'}"


def compare_backtest(backtest: Backtest, data: DataConfig, survey: Survey, read: Reader) -> list[Comparison]:
    """With the forecaster's points, in those columns of the live ones that a comparison reads."""
    if not data.compare:
        return []
    values = backtest.bounded(backtest.forecasts[FORECASTER])
    points = pd.DataFrame(
        {
            "series": backtest.series,
            "channel": backtest.target,
            "at": backtest.origin + backtest.step,
            "step": backtest.step,
            "actual": backtest.actual,
            "bound": backtest.bound,
            "forecast": values[:, backtest.schema.place(0.5)],
            "mean": values[:, -1],
            "per_unit": backtest.importance.per_unit,
        }
    )
    return compare(BACKTEST, points, backtest.sample, data, survey, read)


def compare(
    source: str, points: pd.DataFrame, sample: Panel, data: DataConfig, survey: Survey, read: Reader
) -> list[Comparison]:
    """One for each compared column."""
    if not data.compare:
        return []
    series, at, channel = (points[name].to_numpy() for name in ("series", "at", "channel"))
    labels = _labels(sample, data, survey, read)
    comparisons = []
    for column, values in compared_at(sample, data, series=series, at=at, target=channel).items():
        target = data.target_compared(column)
        shared = points.assign(compared=values)[~np.isnan(values)]
        terms = _terms(shared)
        groups = {ALL: _scores(terms.sum().to_frame(ALL).T), STEP: _scores(terms.groupby(shared["step"]).sum())}
        by_series = terms.groupby(shared["series"]).sum()
        for name, of_series in labels.items():
            sums = by_series.groupby(of_series[by_series.index]).sum()
            groups[grouping_name([name])] = _scores(sums.sort_values("size", ascending=False, kind="stable"))
        ours = int(np.count_nonzero(channel == data.targets.index(target)))
        comparisons.append(Comparison(column, target, source, 1 - len(shared) / max(ours, 1), groups))
    return comparisons


def comparison_table(comparisons: Iterable[Comparison]) -> pa.Table:
    frames = []
    for each in comparisons:
        for grouping, scores in each.groups.items():
            keys = {"compared": each.column, "target": each.target, "source": each.source, "grouping": grouping}
            frames.append(pd.DataFrame(keys | {"group": scores.index.astype(str)}, scores.index).join(scores))
    return pa.Table.from_pandas(pd.concat(frames), preserve_index=False)


def scores_by_column(comparisons: Iterable[Comparison]) -> dict[str, dict[str, dict[str, float | None]]]:
    """And then by source."""
    scores: dict[str, dict[str, dict[str, float | None]]] = {}
    for each in comparisons:
        scores.setdefault(each.column, {})[each.source] = each.scores
    return scores


def _terms(points: pd.DataFrame) -> pd.DataFrame:
    """As in the other scores, the error is the median's and the bias the mean's."""
    actual = points["actual"]

    def miss(forecast: pd.Series) -> pd.Series:
        return (forecast - nearest(actual=actual, bound=points["bound"], forecast=forecast)).abs()

    terms = {
        "size": actual.abs(),
        "miss": miss(points["forecast"]),
        "compared_miss": miss(points["compared"]),
        "excess": points["mean"].fillna(points["forecast"]) - actual,
        "compared_excess": points["compared"] - actual,
    }
    return pd.DataFrame(terms).mul(points["per_unit"], axis=0).assign(points=1)


def _scores(sums: pd.DataFrame) -> pd.DataFrame:
    size = sums["size"].where(sums["size"] > 0)
    return pd.DataFrame(
        {
            "points": sums["points"].astype(int),
            "wape": sums["miss"] / size,
            "compared_wape": sums["compared_miss"] / size,
            "total_bias": sums["excess"] / size,
            "compared_total_bias": sums["compared_excess"] / size,
        }
    )


def _labels(sample: Panel, data: DataConfig, survey: Survey, read: Reader) -> dict[str, np.ndarray]:
    """S texts for each static and id column."""
    labels = {}
    for name, values in zip(data.static, sample.static.T, strict=True):
        if name in data.id:
            continue
        distinct = np.unique(values[~np.isnan(values)]).tolist()
        if name in survey.categorical:
            texts = spell_out(distinct, read([name])(name), data.missing)
        else:
            texts = _numbers_in_words(distinct)
        labels[name] = np.array([BLANK if np.isnan(each) else texts.get(each, BLANK) for each in values.tolist()])
    for name, ids in zip(data.id, sample.ids.values(), strict=True):
        labels[name] = np.array([BLANK if each in (None, "") else str(each) for each in ids.to_pylist()])
    return labels


def _numbers_in_words(numbers: list[float]) -> dict[float, str]:
    """Of distinct numbers in order: each one itself, or the band that it lies in."""
    if len(numbers) <= MOST_NUMBERS:
        return {number: f"{number:.12g}" for number in numbers}
    bands = [band.tolist() for band in np.array_split(numbers, BANDS)]
    return {number: f"{band[0]:.6g} to {band[-1]:.6g}" for band in bands for number in band}
