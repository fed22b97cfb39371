"""`data.lifecycle` applied to what ingest has made of the input."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ...core.data_config import Scope
from ...core.panel import Panel
from ...ingest.frame import join_in_memory
from ...ingest.grid import empty_carried
from ...ingest.survey import Survey
from ...readers.source import Source
from ...readers.values.column_types import ColumnTypes
from .config import ForecastConfig
from .inheritance import RangeChanges, spanning
from .lifecycle_table import LifecycleTable
from .succession import Succession

Join = Callable[[Panel], Panel]  # adds the columns of the joined tables


def change_panel(
    panel: Panel,
    survey: Survey,
    config: ForecastConfig,
    types: ColumnTypes,
    source: Source | None = None,
    read_again: Callable[[Scope], tuple[Panel, Survey]] | None = None,
) -> tuple[Panel, Survey]:
    """A whole panel in memory. `source` has the joined tables, if it came from files.

    `read_again` serves if the origin was held back for series that have ended.
    """
    lifecycle = LifecycleTable.read(config.data, types)
    if lifecycle is None:
        return panel, survey
    succession = Succession.of(lifecycle, config, survey, panel.at_each_block)
    if read_again and succession.explains_thin_end:
        return change_panel(*read_again(replace(config.scope, expects_thin_end=True)), config, types, source)

    def join(new: Panel) -> Panel:
        assert source
        return join_in_memory(new, source, config.scope, survey)[0]

    changes, amended = prepare(succession, source, join)
    return changes.applied([panel.to_arrow(), changes.new.to_arrow()]), amended


def prepare(succession: Succession, source: Source | None, join: Join) -> tuple[RangeChanges, Survey]:
    """What is to be done to the blocks, and the survey of them once it is."""
    changes = succession.changes()
    if source and source.joins and len(changes.new):
        changes = replace(changes, new=_with_joined(changes.new, succession.config, source, join))
    survey = succession.survey
    warnings = [*survey.warnings, *succession.warnings()]
    return changes, replace(survey, series=survey.series + len(changes.new), warnings=warnings)


def _with_joined(new: Panel, config: ForecastConfig, source: Source, join: Join) -> Panel:
    """A series that has yet to sell may well be in the list of items, and in the plan."""
    main = source.data
    ahead = spanning(new, new.start, new.start + config.horizon)
    as_read = replace(
        ahead,
        covariates=ahead.covariates[:, : len(main.past) + len(main.future)],
        static=ahead.static[:, [config.data.static.index(name) for name in main.static]],
        carried=empty_carried(len(ahead.targets), main),
    )
    joined = join(as_read)
    return replace(joined, static=np.where(np.isnan(joined.static), new.static, joined.static))
