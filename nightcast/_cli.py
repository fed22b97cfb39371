"""The `nightcast` command. Each command imports what it needs, so that `--help` answers at once."""

import gc
import sys
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from nightcast import InputError, __version__

if TYPE_CHECKING:
    from nightcast.pipelines.core.run import Run
    from nightcast.pipelines.forecast.config import ForecastConfig
    from nightcast.pipelines.readers.source import Source

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)

DEFAULT = Path("nightcast.yaml")
TASKS = {
    "impute": "Fill the gaps in each series, and publish.",
    "detect": "Score how strange each step is, and publish the alarms.",
    "classify": "Label the series that have no label, and publish.",
    "cluster": "Sort the series into groups of like shape, and publish.",
}
ConfigPath = Annotated[Path, typer.Argument(metavar="[CONFIG]", help="The config file.")]
AsOf = Annotated[str | None, typer.Option(metavar="TIME", help="Hide everything after TIME but known-future columns.")]
Overrides = Annotated[list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="Override one config key.")]
Scenario = Annotated[
    tuple[str, str] | None,
    typer.Option(
        metavar="NAME FILE",
        help="Forecast with the known-future values in FILE, beside the plan. It never becomes the latest.",
    ),
]


def _show_version(asked: bool) -> None:
    if asked:
        print(f"nightcast {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[bool, typer.Option("--version", callback=_show_version, help="Show the version.")] = False,
) -> None:
    """Forecast many time series every night, on a laptop or a Ray cluster."""


@app.command()
def demo(
    folder: Annotated[Path, typer.Argument(help="Where to write.")] = Path("demo"),
    as_of: AsOf = None,
    overrides: Overrides = None,
) -> None:
    """Generate a panel and its config, and run on it."""
    from nightcast.pipelines.cluster import lasting_folder
    from nightcast.pipelines.starter.demo import write_demo

    config = write_demo(lasting_folder(folder, "demo"))
    print(f"Wrote a generated panel of stores and its config, {config}", flush=True)
    run(config, as_of, overrides)


@app.command()
def init(
    data: Annotated[
        str,
        typer.Argument(help="A Parquet or CSV file, a workbook, a Delta or Iceberg table, a folder, a glob or a URI."),
    ],
    config: ConfigPath = DEFAULT,
) -> None:
    """Look at the data and write a config for it."""
    from nightcast.pipelines.starter.init import write_config

    print(write_config(data, config))


@app.command()
def check(config: ConfigPath = DEFAULT, as_of: AsOf = None, overrides: Overrides = None) -> None:
    """Show what a run would see, without training."""
    started, source = _begin(config, as_of, [*(overrides or ()), "webhook=''"])
    from nightcast.pipelines.starter.check import check_input

    print(check_input(started, source))


@app.command()
def run(config: ConfigPath = DEFAULT, as_of: AsOf = None, overrides: Overrides = None) -> None:
    """The nightly job: train, select, predict and publish."""
    _night(*_begin(config, as_of, overrides), may_train=True)


@app.command()
def predict(
    config: ConfigPath = DEFAULT, as_of: AsOf = None, overrides: Overrides = None, scenario: Scenario = None
) -> None:
    """Predict with the champion and publish, without training."""
    started, source = _begin(config, as_of, overrides)
    if scenario is None:
        return _night(started, source, may_train=False)
    from nightcast._console import summarise_scenario
    from nightcast.pipelines.forecast.scenario import read_scenario, run_scenario

    name, file = scenario
    changes = read_scenario(name, file, started.config, source)
    summarise_scenario(started, run_scenario(started, source, name, changes))


@app.command()
def tune(config: ConfigPath = DEFAULT, as_of: AsOf = None, overrides: Overrides = None) -> None:
    """Search each network's settings, for later runs to use."""
    started, source = _begin(config, as_of, overrides)
    from nightcast._console import summarise_search
    from nightcast.pipelines.forecast.experiments import run_search

    summarise_search(started, run_search(started, source))


@app.command()
def backtest(config: ConfigPath = DEFAULT, as_of: AsOf = None, overrides: Overrides = None) -> None:
    """Train, and write backtest forecasts and scores."""
    started, source = _begin(config, as_of, overrides)
    from nightcast._console import summarise_backtest
    from nightcast.pipelines.forecast.experiments import write_backtest

    summarise_backtest(started, *write_backtest(started, source))


@app.command()
def schedule(
    config: ConfigPath = DEFAULT,
    address: Annotated[str | None, typer.Option(metavar="URL", help="The cluster's Jobs API.")] = None,
    overrides: Overrides = None,
) -> None:
    """Submit the nightly job to a Ray cluster on a schedule."""
    from nightcast.pipelines.core.config_file import load_config
    from nightcast.pipelines.forecast.config import ForecastConfig

    loaded = load_config(ForecastConfig, config, overrides or ())
    from nightcast.pipelines.lifecycle.scheduler import serve

    serve(config, loaded, address, overrides or (), lambda text: print(text, flush=True))


@app.command()
def doctor(config: ConfigPath = DEFAULT, overrides: Overrides = None) -> None:
    """Try each node, the storage and MLflow, and say what to mend."""
    from nightcast.pipelines.core.config_file import load_config
    from nightcast.pipelines.lifecycle.doctor import examine
    from nightcast.pipelines.tasks.config import TaskConfig  # it accepts the config of any command

    findings = examine(load_config(TaskConfig, config, overrides or ()))
    print(*findings, sep="\n")
    raise typer.Exit(int(not all(finding.works for finding in findings)))


def _task_command(task: str) -> Callable[..., None]:
    def command(
        config: ConfigPath = DEFAULT,
        as_of: AsOf = None,
        overrides: Overrides = None,
        train: Annotated[bool, typer.Option(help="Train a model, or apply the last one.")] = True,
        tune: Annotated[bool, typer.Option("--tune", help="Search TimesNet's settings before training.")] = False,
    ) -> None:
        if tune and not train:
            raise InputError("--tune trains a model. Leave out --tune or --no-train.")
        from nightcast._console import progress, summarise_task
        from nightcast.pipelines.tasks.job import run_task

        summarise_task(run_task(task, config, overrides or (), as_of, progress(), may_train=train, tune=tune))

    command.__doc__ = TASKS[task]
    return command


for _task in TASKS:
    app.command(_task)(_task_command(_task))


def nightly(
    config: Annotated[Path | None, typer.Argument(help="The config file.")] = None,
    as_of: AsOf = None,
    overrides: Overrides = None,
) -> None:
    """The nightly job. With no config given or found, the demo."""
    if config is None and not DEFAULT.exists():
        print(f"There is no {DEFAULT} here, so the demo runs instead.", flush=True)
        return demo(as_of=as_of, overrides=overrides)
    run(config or DEFAULT, as_of, overrides)


def main(command: typer.Typer = app) -> None:
    """Exit with 0 on success, 2 if the config or the data is at fault, and 1 otherwise."""
    _find_users_models()
    gc.set_threshold(100_000)  # importing Ray, torch and MLflow would set off hundreds of fruitless collections
    try:
        command()
    except Exception as error:
        from nightcast._console import explain

        print(explain(error), file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
    finally:
        gc.freeze()  # and so would the way out


def _find_users_models() -> None:
    """In the current folder, after all else; but before a clone of ours, whose folders may have the same names."""
    sys.path.append(str(Path.cwd()))
    clone = Path(__file__).parents[1]
    if clone != Path.cwd() and any((clone / name).exists() and Path(name).exists() for name in ("models", "pipelines")):
        sys.path.sort(key=lambda folder: Path(folder) == clone)


def main_nightly() -> None:
    _main_of(nightly)


def main_task(task: str) -> None:
    _main_of(_task_command(task))


def _main_of(function: Callable[..., None]) -> None:
    command = typer.Typer(add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)
    command.command()(function)
    main(command)


def _begin(config: Path, as_of: str | None, overrides: list[str] | None) -> "tuple[Run[ForecastConfig], Source]":
    from nightcast._console import progress
    from nightcast.pipelines.forecast.start import begin_forecast

    return begin_forecast(config, overrides or (), as_of, progress())


def _night(started: "Run[ForecastConfig]", source: "Source", *, may_train: bool) -> None:
    from nightcast._console import summarise_night
    from nightcast.pipelines.forecast.nightly import run_night

    summarise_night(run_night(started, source, may_train=may_train))
