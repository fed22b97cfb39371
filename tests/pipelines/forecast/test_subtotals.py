"""Series that are sums of others are found by their values, and no other series is."""

import numpy as np
import pandas as pd
import pytest

from nightcast.pipelines.forecast.inputs.subtotals import is_subtotal, mark_subtotals
from nightcast.pipelines.ingest.frame import ingest_frame
from tests.panels import END, config_for

SEASON = 1 + 0.4 * np.sin(np.arange(120) * 2 * np.pi / 7)


def sales(count, level=100.0, noise=0.03, seed=0):
    random = np.random.default_rng(seed)
    return level * random.uniform(0.5, 2, (count, 1)) * SEASON * (1 + noise * random.normal(size=(count, 120)))


def counts(count, rate):
    return np.random.default_rng(0).poisson(rate, (count, 120)).astype(float)


def with_gaps(values, share):
    return np.where(np.random.default_rng(1).random(values.shape) < share, np.nan, values)


def found_in(values, ids=("store",), **labels):
    """The numbers of the rows of `values` that are taken for sums."""
    count, days = values.shape
    labels = {"store": np.arange(count), **labels}
    frame = pd.DataFrame({name: np.repeat(column, days) for name, column in labels.items()})
    frame = frame.assign(day=np.tile(pd.date_range(end=END, periods=days), count), y=values.ravel())
    config = config_for(data={"id": list(ids), "static": [name for name in labels if name not in ids]}, totals=[[]])
    panel = mark_subtotals(ingest_frame(frame, config.scope)[0], config)
    marked = pd.DataFrame({name: column.filter(is_subtotal(panel)).to_pylist() for name, column in panel.ids.items()})
    return np.flatnonzero(
        pd.DataFrame(labels).set_index(list(ids)).index.isin(marked.set_index(list(ids)).index)
    ).tolist()


@pytest.mark.parametrize(
    ("parts", "as_exported"),
    [
        (sales(2), lambda values: values),
        (sales(300), np.round),
        (sales(4, level=10, noise=0.3), np.round),
        (sales(5, level=1e-9), lambda values: values),
        (sales(5) + 1e9, lambda values: values),
        (sales(5) - 110, lambda values: values),
        (counts(4, 0.15), lambda values: values),
        (sales(6), lambda values: with_gaps(values, 0.04)),
        (sales(200, noise=0.2), lambda values: with_gaps(values, 0.02)),
        (with_gaps(sales(30), 0.1), lambda values: values),
        (sales(4), lambda values: values[:, -9:]),
    ],
    ids=["two", "many", "rounded", "tiny", "huge", "signed", "sparse", "gaps", "a gap each day", "unsummed", "short"],
)
def test_the_sum_of_all_others_is_found(parts, as_exported):
    assert found_in(as_exported(np.vstack([np.nansum(parts, axis=0), parts]))) == [0]


@pytest.mark.parametrize(
    "values",
    [
        np.vstack([sales(1), sales(1)]),
        np.vstack([sales(1), sales(1), np.zeros((3, 120))]),
        np.vstack([sales(1), sales(1), counts(3, 0.05)]),
        np.zeros((4, 120)),
        np.array([[1.0], [2], [3]]) * np.ones(120),
        np.array([[1.0], [2], [3]]) * SEASON,
        np.vstack([sales(4), sales(4, noise=0).sum(axis=0)]),
        np.vstack([sales(200, noise=0.01), sales(200, noise=0).sum(axis=0)]),
        counts(80, 0.05),
        100 + np.random.default_rng(0).normal(size=(60, 120)).cumsum(axis=1) * np.arange(60)[:, None] / 20,
    ],
    ids=["equal", "and zeros", "and sparse", "zeros", "constant", "shares", "large", "very large", "sparse", "walks"],
)
def test_ordinary_series_are_no_sums(values):
    assert found_in(values) == []


@pytest.mark.parametrize("values", [counts(1500, 0.3), counts(1500, 0.02), sales(1500)])
def test_no_sum_turns_up_by_chance_among_many_small_groups(values):
    assert found_in(values, region=np.arange(1500) // 3) == []


@pytest.mark.parametrize(("stores", "is_labelled"), [(12, True), (12, False), (150, True), (150, False)])
def test_subtotals_and_the_total_above_them_are_found_with_or_without_a_column_of_regions(stores, is_labelled):
    parts = sales(stores, noise=0.1)
    regions = [parts[region::3].sum(axis=0) for region in range(3)]
    labels = {"region": [-1, *np.arange(3 + stores) % 3]} if is_labelled else {}
    assert found_in(np.vstack([parts.sum(axis=0), *regions, parts]).round(), **labels) == [0, 1, 2, 3]


def test_a_total_that_holds_a_little_more_than_its_parts_is_found():
    parts = sales(4, noise=0.05)
    assert found_in(np.vstack([1.02 * parts.sum(axis=0), parts])) == [0]


def test_margins_under_compound_ids_are_found_even_in_a_store_with_one_product():
    table = np.zeros((6, 5, 120))
    table[1:, 1:] = sales(20).reshape(5, 4, 120)
    table[5, 2:] = 0
    table[0] = table.sum(axis=0)
    table[:, 0] = table.sum(axis=1)
    store, product = np.divmod(np.arange(30), 5)
    found = found_in(table.reshape(30, 120), ids=("store", "product"), store=store, product=product)
    assert found == np.flatnonzero((store == 0) | (product == 0)).tolist()
