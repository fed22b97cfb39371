"""Ten million rows from PostgreSQL to a delivered forecast, and what a joined calendar adds to ingest:

    python benchmarks/database.py URL [--series N]

The database must be empty. The tables `sales` and `calendar` are generated in it, and are left there with `forecasts`.
"""

import argparse
import statistics
import tempfile
import time
from pathlib import Path
from typing import Any

from command import manifest, nightcast, write_config

from nightcast.pipelines.cluster.connection import running_ray
from nightcast.pipelines.core.config_file import parse_config
from nightcast.pipelines.core.databases import open_engine
from nightcast.pipelines.forecast.inputs.config import ForecastConfig
from nightcast.pipelines.ingest.stage import ingest
from nightcast.pipelines.readers.source import open_source

DAYS = 500
HORIZON = 14
TIME_BUDGET = 45
TURNS = 5
TABLES = """
create table calendar as
select date '2025-01-01' + n as day, (mod(n, 11) = 0)::int as offer from generate_series(1 - {days}, {horizon}) n;

create table sales as
select 's' || n as item, day,
       (10 + mod(n, 90)) * (1 + 0.3 * offer + 0.05 * extract(isodow from day) + 0.1 * random()) as units
from calendar, generate_series(1, {series}) n
where day <= '2025-01-01'
order by day;
"""
SALES = {"id": "item", "time": "day", "targets": "units"}
CALENDAR = {"join": ["calendar"], "future": ["offer"]}


def config_of(data: dict[str, Any]) -> ForecastConfig:
    return parse_config(ForecastConfig, {"data": data, "horizon": HORIZON}, Path.cwd())


def whole_night(url: str, folder: Path) -> None:
    data = {"path": url, "query": "sales", **SALES, **CALENDAR}
    deliver = [{"to": url, "name": "forecasts"}]
    config = write_config(folder, data=data, horizon=HORIZON, time_budget=TIME_BUDGET, deliver=deliver)
    cost = nightcast("run", config)
    night = manifest(config)
    with open_engine(url, "URL").connect() as connection:
        delivered = connection.exec_driver_sql("select count(*) from forecasts").scalar()
    print(f"{night['rows']['input']:,} rows in, {delivered:,} of {night['rows']['forecast']:,} delivered: {cost}")
    print("   ", night["seconds"], night["weights"], *night["degraded"], flush=True)


def joined_calendar(url: str) -> None:
    """Ingest is timed apart from the query, whose seconds would hide the join's."""
    plain = config_of({"path": url, "query": "sales", **SALES})
    start = time.perf_counter()
    copied = open_source(plain.data, plain.output)
    query_seconds = time.perf_counter() - start
    files = {"path": str(Path(copied.files[0].path).parent), **SALES}
    configs = {
        "alone": config_of(files),
        "joined": config_of(files | CALENDAR | {"join": [{"path": url, "query": "calendar"}]}),
    }
    seconds: dict[str, list[float]] = {name: [] for name in configs}
    with running_ray():
        for _ in range(1 + TURNS):
            for name, config in configs.items():
                start = time.perf_counter()
                ingest(open_source(config.data, config.output), config.scope)
                seconds[name].append(round(time.perf_counter() - start, 2))
    alone, joined = (statistics.median(turns[1:]) for turns in seconds.values())  # the first starts the workers
    print(f"query: {query_seconds:.1f} s; ingest: {seconds}")
    print(f"with the calendar: {joined / alone:.2f}× without the query, ", end="")
    print(f"{(query_seconds + joined) / (query_seconds + alone):.2f}× with it")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("url", help="such as postgresql+psycopg://me@localhost/scratch")
    parser.add_argument("--series", type=int, default=20_000)
    arguments = parser.parse_args()
    with open_engine(arguments.url, "URL").begin() as connection:
        connection.exec_driver_sql(TABLES.format(days=DAYS, horizon=HORIZON, series=arguments.series))
    joined_calendar(arguments.url)
    with tempfile.TemporaryDirectory() as folder:
        whole_night(arguments.url, Path(folder))


if __name__ == "__main__":
    main()
