"""A last step that is low in most series at once, as when a load has run before the day's last rows arrived.

No single series can tell that from noise. So the series are averaged into one index, which is judged as any history
is: a low end counts only if the index has not done the like a week, a month or a year before.
"""

from dataclasses import replace

import numpy as np

from ....models.gaps import mean_observed
from ...core.panel import Panel
from ..inputs.cleaning_rules import CleaningRules
from ..inputs.config import Adjustments
from ..inputs.schema import Schema
from .cleaning import clean_windows
from .effects import Effects
from .normal import without_effects
from .patterns import quantiles

LEAST_SERIES = 3  # with fewer, a last step must fall as far as any masked value
MOST_CELLS = 500_000
LEAST_FALL = 1.15  # the usual index over the last step's, so a fall of 13%
MOST = 0.6  # of the series
NEARLY_ALL = 0.9  # of the series: if more have a row that says zero, the day was a closure
EVENTFUL = 0.8  # a step that effects cut to less than this share is expected to be low


def incomplete_steps(sample: Panel, schema: Schema, effects: Effects) -> dict[str, int]:
    """The last step, for each target in which it looks incomplete. Holidays and closures do not count."""
    if not schema.adjusts.last_step or not len(sample):
        return {}
    rules = schema.cleaning
    origin = int(sample.origin.max())
    current = np.flatnonzero(sample.origin == origin)
    chosen = current[np.argsort(sample.key[current])][: max(MOST_CELLS // rules.window, 10 * LEAST_SERIES)]
    panel = without_effects(sample.take(chosen).tail(rules.window), schema, effects)[0]
    everyone = np.arange(len(panel))
    values = panel.gather(panel.targets, everyone, panel.origin + 1 - rules.window, rules.window)

    def last(rows: np.ndarray) -> np.ndarray:
        return panel.gather(rows.astype(float), everyone, panel.origin, 1)[:, 0]

    is_explained = last(panel.weight) < EVENTFUL
    if schema.holidays:
        is_explained |= last(panel.covariates[:, -1:]) == 1
    # A row that says zero tells of a closure, while one that has not arrived may have been read as zero.
    says_zero = (values[:, -1] == 0) & (last(panel.present[:, None]) == 1)
    is_explained |= says_zero & (says_zero.mean(axis=0) > NEARLY_ALL)
    return {
        name: origin
        for target, name in enumerate(schema.targets)
        if is_explained[:, target].mean() < 1 - MOST and _ends_low(values[:, :, target], rules)
    }


def without_incomplete(sample: Panel, schema: Schema) -> Panel:
    """With no value at an incomplete step, so that no backtest is scored on it and no period counts it as actual."""
    if not schema.incomplete:
        return sample
    targets = sample.targets.copy()
    for name, step in schema.incomplete.items():
        targets[sample.steps() == step, schema.targets.index(name)] = np.nan
    return replace(sample, targets=targets)


def incomplete_notes(schema: Schema) -> list[str]:
    if not schema.incomplete:
        return []
    step = schema.calendar.label(max(schema.incomplete.values()))
    return [
        f"The last step, {step}, looks incomplete: {', '.join(schema.incomplete)} is unusually low in most series at "
        "once. The forecast ignores that step. Check that all its rows were loaded. If the fall is real, mark it in a "
        "`data.future` column, or set `adjustments.last_step: false`."
    ]


def _ends_low(values: np.ndarray, rules: CleaningRules) -> bool:
    """Of one target's windows."""
    least = min(len(values), LEAST_SERIES)
    values = values[np.isfinite(values[:, -1]) & (values > 0).any(axis=1) & ~(values < 0).any(axis=1)]
    if len(values) < least:
        return False
    shares = values / quantiles(np.where(values > 0, values, np.nan), 0.5).T
    # A few series' wrong values must not move the index.
    ceiling = quantiles(shares.T, 1 - 1 / np.sqrt(len(shares)))[0]
    index = mean_observed(np.minimum(shares, ceiling).T)
    if len(values) >= LEAST_SERIES:  # fewer must fall as far as any series must to be masked
        rules = replace(rules, least_brief_change=LEAST_FALL, least_open_change=LEAST_FALL)
    judged = clean_windows(index[None], rules, Adjustments(cycles=False), horizon=1, is_newest=False)
    expected = judged.values[0, -1]
    if judged.masked[0, -2:].tolist() != [False, True] or index[-1] >= expected:
        return False
    before = slice(-1 - rules.settled, -1)
    usual = mean_observed(shares[:, before]) * expected / np.nanmean(index[before])
    return bool(np.mean(shares[usual > 0, -1] < usual[usual > 0]) >= MOST)
