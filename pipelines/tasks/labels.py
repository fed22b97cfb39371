"""The labels of classification.

The panel holds a label as the hash of its text, like any category. So the column is read a second time, as an id, to
learn which label each hash stands for.
"""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager

import numpy as np
import pyarrow as pa

from ..core.data_config import DataConfig
from ..core.errors import InputError
from ..core.panel import Panel
from ..ingest.survey import series_name
from ..readers.cells.numbers import BLANKS, plain_array, to_categories

MOST_CLASSES = 500

Labels = dict[float, pa.Scalar]  # by hash


def label_as_id(data: DataConfig) -> DataConfig:
    """How to read rows that pair each label with its hash."""
    return data.without_carried().model_copy(
        update={"id": [data.label], "past": [], "future": [], "static": [data.label]}
    )


@contextmanager
def errors_about_the_label(role: str = "id") -> Iterator[None]:
    """While the label is read in another role, as by `label_as_id`, an error about that role is one about the label."""
    try:
        yield
    except InputError as error:
        raise InputError(str(error).replace(f"`data.{role}`", "`data.label`")) from None


def labels_in(tables: Iterable[pa.Table]) -> Labels:
    """From rows that were read by `label_as_id`."""
    found: Labels = {}
    for rows in tables:
        hashes, places = np.unique(rows.columns[-1].to_numpy(), return_index=True)
        labelled = ~np.isnan(hashes)
        found |= dict(zip(hashes[labelled].tolist(), rows["id0"].take(places[labelled]), strict=True))
        if len(found) > MOST_CLASSES:
            raise InputError(
                f"`data.label` has over {MOST_CLASSES} classes. Name a column of categories, or merge some."
            )
    return found


def labels_among(batches: Iterable[pa.ChunkedArray], data: DataConfig) -> Labels:
    """From the column's values as they are written."""
    distinct = (plain_array(batch).unique() for batch in batches)
    return labels_in(pa.table({"id0": labels, "v0": to_categories(labels, data.missing)}) for labels in distinct)


def refuse_blank_classes(labels: Labels, data: DataConfig) -> None:
    """For data in which no label is null. A class that is spelt like R's `NA` may then be the series to be labelled."""
    blanks = sorted(text for label in labels.values() if (text := str(label).strip()).lower() in BLANKS)
    if blanks and "missing" not in data.model_fields_set:
        raise InputError(
            f"Every series has a label, and some have `{blanks[0]}`. If that stands for no label, set "
            f"`data.missing: [{blanks[0]!r}]`. If it is a class, set `data.missing: []`."
        )


def label_hashes(panel: Panel) -> np.ndarray:
    """Each series' label, or NaN. It may stand on any of the series' rows."""
    least, greatest = np.full((2, len(panel)), np.nan)
    if panel.covariates.size:
        starts, filled = panel.offsets[:-1], panel.lengths > 0
        least[filled] = np.fmin.reduceat(panel.covariates[:, 0], starts[filled])
        greatest[filled] = np.fmax.reduceat(panel.covariates[:, 0], starts[filled])
    if len(torn := np.flatnonzero(least < greatest)):
        raise InputError(
            f"There is more than one label for {series_name(panel, torn[0])}. A series has one class: mend the "
            "column, or add a column to `data.id` that tells the parts apart."
        )
    return least
