"""The arguments and options that several commands share."""

from pathlib import Path
from typing import Annotated

import typer


def _config_keys(incomplete: str) -> list[str]:
    """For the shell's completion."""
    from nightcast.pipelines.core.config_file import keys_of
    from nightcast.pipelines.forecast.inputs.config import ForecastConfig
    from nightcast.pipelines.tasks.config import TaskConfig

    return sorted(
        {f"{key}=" for kind in (ForecastConfig, TaskConfig) for key in keys_of(kind) if key.startswith(incomplete)}
    )


ConfigPath = Annotated[Path, typer.Argument(metavar="[CONFIG]", help="The config file.")]
AsOf = Annotated[
    str | None, typer.Option(metavar="TIME", help="Run as if the data ended at TIME. Known-future columns are kept.")
]
Overrides = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Override one config key.", autocompletion=_config_keys),
]
Port = Annotated[int, typer.Option(metavar="N", min=0, max=65535, help="The port. 0 takes any that is free.")]
Scenario = Annotated[
    tuple[str, str] | None,
    typer.Option(
        metavar="NAME FILE",
        help="Forecast with the known-future values in FILE, beside the plan. It never becomes the latest.",
    ),
]
