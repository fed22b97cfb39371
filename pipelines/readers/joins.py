"""What each joined table is matched on and what it gives, judged by the names of its columns."""

from collections.abc import Collection, Sequence

from ..core.data_config import DataConfig
from ..core.errors import InputError
from .cells.time_parts import part_named

COVARIATE_ROLES = ("past", "future", "static")


def with_only(data: DataConfig, columns: Collection[str]) -> DataConfig:
    """Without the covariates and carried columns that are not among `columns`."""
    roles = (*COVARIATE_ROLES, "categorical", "compare")
    kept = {role: [name for name in getattr(data, role) if name in columns] for role in roles}
    return data.model_copy(update=kept | {"stockout": data.stockout if data.stockout in columns else None})


def joining_order(data: DataConfig, tables: Sequence[Collection[str]]) -> list[int]:
    """Lists of items come first, as another table may be matched on a static column that they give."""

    def rank(number: int) -> tuple[bool, bool]:
        columns = tables[number]
        return data.time[0] in columns, not any(name in columns for name in data.id)

    return sorted(range(len(tables)), key=rank)


def joined_config(data: DataConfig, columns: Collection[str], table: str) -> DataConfig:
    """How to read a table that has these of the config's columns: with its own keys and covariates, and no target."""
    time = [name for name in data.time if name in columns]
    lacks_only_time_of_day = time == data.time[:-1] and not part_named(data.time[-1])
    if time and time != data.time and not lacks_only_time_of_day:
        raise InputError(
            f"Of the time columns {quoted(data.time)}, {table} has only {quoted(time)}. Add the others to it."
        )
    ids = [name for name in data.id if name in columns]
    return with_only(data, columns).model_copy(update={"id": ids, "time": time, "targets": [], "layout": "long"})


def quoted(names: Sequence[str]) -> str:
    return ", ".join(f"`{name}`" for name in names)
