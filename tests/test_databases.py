"""Whole runs on a database and its joined tables."""

import json
import re
from pathlib import Path

import pandas as pd
import pytest
import sqlalchemy as sa
import yaml

import nightcast
from nightcast.pipelines.explore.index import Index
from nightcast.pipelines.explore.published import Published
from nightcast.pipelines.forecast.nightly import run_night
from nightcast.pipelines.forecast.scenario import read_scenario, run_scenario
from nightcast.pipelines.forecast.start import begin_forecast
from nightcast.pipelines.starter.check import check_input
from nightcast.pipelines.tasks.job import run_task
from tests.panels import END, keys_for, stores
from tests.postgres import PASSWORD

PAGE = (Path(__file__).parents[1] / "docs/databases.md").read_text()


def blocks(language):
    return re.findall(rf"^```{language}\n(.*?)^```", PAGE, re.DOTALL | re.MULTILINE)


def test_the_manuals_page_runs_and_leaves_no_password_behind(ray_cluster, postgres, tmp_path):
    create, select = blocks("sql")
    engine = sa.create_engine(postgres, poolclass=sa.NullPool)
    with engine.begin() as connection:
        connection.exec_driver_sql(create, execution_options={"no_parameters": True})
    config = tmp_path / "nightcast.yaml"
    config.write_text(blocks("yaml")[0].replace("postgresql+psycopg://planner@localhost/shop", postgres))
    quick = ["models=[seasonal_naive]"]

    assert "region (category)" in check_input(*begin_forecast(config, quick))
    outcome = run_night(*begin_forecast(config, quick), may_train=True)

    assert outcome.run.faults == []
    delivered = pd.read_sql(select, engine)
    assert delivered["store"].tolist() == ["001", "002", "003"]
    assert delivered["forecast"].tolist() == pytest.approx([0, 0, 0], abs=1)
    assert set(pd.read_parquet(tmp_path / "forecasts/latest/totals")["region"]) == {"north", "south"}
    files = [file for file in tmp_path.rglob("*") if file.is_file() and file != config]
    assert [file for file in files if PASSWORD.encode() in file.read_bytes()] == []


@pytest.fixture
def shop(tmp_path):
    """Sales and stores in SQLite, and a calendar in a file. Returns the config's path and the rows as one table."""
    sales = stores(count=8)
    regions = pd.DataFrame({"store": sales["store"].unique(), "region": ["north"] * 4 + ["south"] * 4})
    calendar = pd.DataFrame({"day": pd.date_range(end=END + pd.Timedelta(days=7), periods=127)})
    calendar["offer"] = ["none", "none", "none", "none", "half"] * 25 + ["none"] * 2
    engine = sa.create_engine(f"sqlite:///{tmp_path}/shop.db", poolclass=sa.NullPool)
    sales.to_sql("sales", engine, index=False)
    regions.to_sql("stores", engine, index=False)
    calendar.to_csv(tmp_path / "calendar.csv", index=False)
    data = {"path": "sqlite:///shop.db", "query": "sales", "join": ["stores", "calendar.csv"]}
    data |= {"future": ["offer"], "static": ["region"], "label": "region"}
    (tmp_path / "nightcast.yaml").write_text(yaml.safe_dump(keys_for(data)))
    return tmp_path / "nightcast.yaml", regions.merge(calendar, how="cross").merge(sales, how="left")


def test_every_reader_of_a_forecasts_input_sees_the_joined_tables(ray_cluster, shop, tmp_path):
    config, whole = shop

    def latest():
        return pd.read_parquet(tmp_path / "forecasts/latest/forecast").sort_values(["store", "step"])

    run_night(*begin_forecast(config), may_train=True)
    trained = latest()
    run_night(*begin_forecast(config), may_train=False)
    in_memory = nightcast.load_forecaster(tmp_path / "forecasts").predict(whole).sort_values(["store", "step"])
    assert "fallback" not in set(pd.read_parquet(tmp_path / "forecasts/latest/series")["status"])
    assert latest()["forecast"].tolist() == pytest.approx(trained["forecast"].tolist())
    assert in_memory["forecast"].tolist() == pytest.approx(trained["forecast"].tolist())
    assert "calendar.csv" not in (tmp_path / "forecasts/latest/model/forecaster.json").read_text()

    pd.DataFrame({"day": [END + pd.Timedelta(days=7)], "offer": "half"}).to_csv(tmp_path / "sale.csv", index=False)
    run, source = begin_forecast(config)
    changes = read_scenario("sale", str(tmp_path / "sale.csv"), run.config, source)
    assert run_scenario(run, source, "sale", changes)["rows"]["forecast"] == 8 * 7

    history = Index.build(Published.open(run.config)).history
    panel = history.series(int(history.bucket(0).key[0]))
    assert not history.has_changed
    assert history.texts("offer", panel.covariates[:127, 0]).to_pylist() == whole["offer"][:127].tolist()


def test_the_label_of_a_series_may_come_from_a_joined_table(ray_cluster, shop, tmp_path):
    run_task("classify", shop[0], ["models=[timesnet]", "time_budget=5", "settings={timesnet: {steps: 2}}"])
    latest = tmp_path / "forecasts/classify/latest"
    assert set(pd.read_parquet(latest / "labels")["label"]) == {"north", "south"}
    assert not {"query", "join"} & set(json.loads((latest / "model/task.json").read_text())["data"])
