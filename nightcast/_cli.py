"""The `nightcast` command. Each command imports what it needs, so that `--help` answers at once."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from nightcast import InputError, __version__
from nightcast._launch import launch
from nightcast._options import AsOf, ConfigPath, Overrides, Port, Scenario

if TYPE_CHECKING:
    from nightcast.pipelines.core.run import Run
    from nightcast.pipelines.forecast.inputs.config import ForecastConfig
    from nightcast.pipelines.readers.source import Source

app = typer.Typer(no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)

DEFAULT = Path("nightcast.yaml")
TASKS = {
    "impute": "Fill the gaps in each series, and publish.",
    "detect": "Score how strange each step is, and publish the alarms.",
    "classify": "Label the series that have no label, and publish.",
    "cluster": "Sort the series into groups of like shape, and publish.",
}


def _show_version(asked: bool) -> None:
    if asked:
        print(f"nightcast {__version__}")
        raise typer.Exit


@app.callback()
def _before_any_command(
    version: Annotated[bool, typer.Option("--version", callback=_show_version, help="Show the version.")] = False,
) -> None:
    """Forecast many time series every night, on a laptop or a Ray cluster."""


@app.command()
def demo(
    folder: Annotated[Path, typer.Argument(help="Where to write.")] = Path("demo"),
    as_of: AsOf = None,
    overrides: Overrides = None,
) -> None:
    """Generate example data and its config, and run on it."""
    from nightcast.pipelines.cluster.paths import lasting_folder
    from nightcast.pipelines.starter.demo import write_demo

    config = write_demo(lasting_folder(folder, "demo"))
    print(f"Wrote generated sales of stores and their config, {config}", flush=True)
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
    without_alerts = [*(overrides or ()), "webhook=''"]
    with _running(config, as_of, without_alerts) as (started, source):
        from nightcast.pipelines.starter.check import check_input

        description = check_input(started, source)
    print(description)


@app.command()
def run(config: ConfigPath = DEFAULT, as_of: AsOf = None, overrides: Overrides = None) -> None:
    """The nightly job: train, select, predict and publish."""
    _night(config, as_of, overrides, may_train=True)


@app.command()
def predict(
    config: ConfigPath = DEFAULT, as_of: AsOf = None, overrides: Overrides = None, scenario: Scenario = None
) -> None:
    """Forecast with the current model and publish, without training."""
    if scenario is None:
        return _night(config, as_of, overrides, may_train=False)
    with _running(config, as_of, overrides) as (started, source):
        from nightcast._console import summarise_scenario
        from nightcast.pipelines.forecast.scenario import read_scenario, run_scenario

        name, file = scenario
        manifest = run_scenario(started, source, name, read_scenario(name, file, started.config, source))
    summarise_scenario(started, manifest)


@app.command()
def deliver(
    config: ConfigPath = DEFAULT,
    run_id: Annotated[str | None, typer.Option("--run", metavar="RUN_ID", help="Another run than the latest.")] = None,
    take_over: Annotated[bool, typer.Option("--take-over", help="Make another config's tables this one's.")] = False,
    overrides: Overrides = None,
) -> None:
    """Deliver a published forecast to the tables in `deliver`, without forecasting again."""
    from nightcast.pipelines.core.config_file import load_config
    from nightcast.pipelines.forecast.inputs.config import ForecastConfig
    from nightcast.pipelines.lifecycle.start import outliving_the_job
    from nightcast.pipelines.publish.delivery import deliver_again

    loaded = outliving_the_job(load_config(ForecastConfig, config, overrides or ()))
    has_failed = False
    for receipt in deliver_again(loaded, run_id, take_over=take_over):
        typer.echo(receipt.text, err=receipt.outcome == "failed")
        has_failed |= receipt.outcome == "failed"
    raise typer.Exit(int(has_failed))


@app.command()
def release(
    config: ConfigPath = DEFAULT,
    run_id: Annotated[str | None, typer.Option("--run", metavar="RUN_ID", help="Another run than the newest.")] = None,
    overrides: Overrides = None,
) -> None:
    """Publish and deliver a night that was held."""
    from nightcast.pipelines.core.config_file import load_config
    from nightcast.pipelines.forecast.inputs.config import ForecastConfig
    from nightcast.pipelines.lifecycle.release import release_run
    from nightcast.pipelines.lifecycle.start import outliving_the_job

    released = release_run(outliving_the_job(load_config(ForecastConfig, config, overrides or ())), run_id, typer.echo)
    for note in (*released.faults, *released.warnings):
        typer.echo(f"Note: {note}", err=True)
    raise typer.Exit(released.exit_status)


@app.command()
def explore(config: ConfigPath = DEFAULT, port: Port = 8642, overrides: Overrides = None) -> None:
    """Look up any published forecast, and why it is what it is, in a browser."""
    from nightcast.pipelines.explore.server import serve

    serve(config, overrides or (), port)


@app.command()
def tune(config: ConfigPath = DEFAULT, as_of: AsOf = None, overrides: Overrides = None) -> None:
    """Search each network's settings, for later runs to use."""
    with _running(config, as_of, overrides) as (started, source):
        from nightcast._console import summarise_search
        from nightcast.pipelines.forecast.experiments import run_search

        search = run_search(started, source)
    summarise_search(started, search)


@app.command()
def backtest(
    config: ConfigPath = DEFAULT,
    start: Annotated[
        str | None, typer.Option("--from", metavar="TIME", help="The first origin. Nothing is learnt from after it.")
    ] = None,
    end: Annotated[
        str | None,
        typer.Option("--to", metavar="TIME", help="No origin is later. By default, a horizon before the end."),
    ] = None,
    every: Annotated[
        int | None, typer.Option(metavar="N", help="The steps from one origin to the next. By default, a horizon.")
    ] = None,
    as_of: AsOf = None,
    overrides: Overrides = None,
) -> None:
    """Train, and write backtest forecasts, their scores and a report."""
    with _running(config, as_of, overrides) as (started, source):
        from nightcast._console import summarise_backtest
        from nightcast.pipelines.forecast.experiments import write_backtest
        from nightcast.pipelines.forecast.learning.rolling import Origins

        written = write_backtest(started, source, Origins.of(start, end, every))
    summarise_backtest(started, written)


@app.command()
def schedule(
    config: ConfigPath = DEFAULT,
    address: Annotated[str | None, typer.Option(metavar="URL", help="The cluster's Jobs API.")] = None,
    overrides: Overrides = None,
) -> None:
    """Submit the nightly job to a Ray cluster on a schedule."""
    from nightcast.pipelines.core.config_file import load_config
    from nightcast.pipelines.forecast.inputs.config import ForecastConfig

    loaded = load_config(ForecastConfig, config, overrides or ())
    from nightcast.pipelines.lifecycle.scheduler import serve

    serve(config, loaded, address, overrides or (), lambda text: print(text, flush=True))


@app.command()
def doctor(config: ConfigPath = DEFAULT, overrides: Overrides = None) -> None:
    """Test each node, the storage and MLflow, and say what to fix."""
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
        from nightcast._console import summarise_task
        from nightcast._progress import progress
        from nightcast.pipelines.tasks.job import run_task

        with progress() as say:
            outcome = run_task(task, config, overrides or (), as_of, say, may_train=train, tune=tune)
        summarise_task(outcome)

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


def main() -> None:
    launch(app)


def main_nightly() -> None:
    _main_of(nightly)


def main_task(task: str) -> None:
    _main_of(_task_command(task))


def _main_of(function: Callable[..., None]) -> None:
    command = typer.Typer(add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)
    command.command()(function)
    launch(command)


@contextmanager
def _running(
    config: Path, as_of: str | None, overrides: list[str] | None
) -> "Iterator[tuple[Run[ForecastConfig], Source]]":
    """A run whose progress is shown. Put slow imports inside the block, so that a wrong config fails at once."""
    from nightcast._progress import progress
    from nightcast.pipelines.forecast.start import begin_forecast

    with progress() as say:
        yield begin_forecast(config, overrides or (), as_of, say)


def _night(config: Path, as_of: str | None, overrides: list[str] | None, *, may_train: bool) -> None:
    from nightcast._console import summarise_night
    from nightcast._progress import progress
    from nightcast.pipelines.forecast.start import begin_night

    with progress() as say, begin_night(config, overrides or (), as_of, say) as (started, source):
        from nightcast.pipelines.forecast.nightly import run_night

        outcome = run_night(started, source, may_train=may_train)
    summarise_night(outcome)
