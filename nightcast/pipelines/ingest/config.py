"""The `data` section of the config."""

from typing import Annotated

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field

Columns = Annotated[list[str], BeforeValidator(lambda value: [value] if isinstance(value, str) else value or [])]


class DataConfig(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)

    path: str
    id: Columns = []
    time: Annotated[Columns, Field(min_length=1, max_length=2)]
    targets: Annotated[Columns, Field(min_length=1)]
    past: Columns = []
    future: Columns = []
    static: Columns = []
    frequency: str | None = None
