"""Published runs, delivered to SQLite, DuckDB, Delta, and real servers of PostgreSQL and MariaDB."""

import resource
import secrets
import shutil
from concurrent.futures import ThreadPoolExecutor
from datetime import date, datetime
from decimal import Decimal
from pathlib import Path
from zoneinfo import ZoneInfo

import pandas as pd
import pyarrow as pa
import pytest
import sqlalchemy as sa
from deltalake import DeltaTable, write_deltalake
from sqlalchemy.dialects import mssql
from typer.testing import CliRunner

from nightcast import InputError, read_latest
from nightcast._cli import app
from nightcast.pipelines.core import storage
from nightcast.pipelines.core.run import new_run_id
from nightcast.pipelines.publish import amend, latest_manifest, open_run, publish
from nightcast.pipelines.publish.delivery import deliver, deliver_again, delivering, dialects, rows, sql
from nightcast.pipelines.publish.layout import POINTER
from nightcast.pipelines.readers.formats.delta import delta_address
from tests.panels import config_for, night_of, stores

everywhere = pytest.mark.parametrize("place", ["sqlite", "postgres", "mariadb", "duckdb", "delta"], indirect=True)
in_postgres = pytest.mark.parametrize("place", ["postgres"], indirect=True)
FORMATS = Path(__file__).parent / "formats"


class Place:
    """An output folder and one destination."""

    def __init__(self, output, **keys):
        self.output = str(output)
        self.keys = keys
        self.settings = {}  # the config's other keys
        self.is_delta = "format" in keys

    @property
    def config(self):
        return config_for(output=self.output, deliver=[self.keys], **self.settings)

    def night(self, day, value=0.0, *, as_of=None, origins=None, **columns):
        """Publish and deliver two series of one step, each in a file of its own. Returns the receipt."""
        origins = origins or [datetime(2024, 1, day)] * 2
        table = pa.table({"store": ["a", "b"], "origin": origins, "forecast": [value] * 2} | columns)
        run_id = new_run_id()
        manifest = {"format_version": 1, "run_id": run_id, "origin": f"2024-01-{day:02}", "as_of": as_of}
        manifest["rows"] = {"forecast": 2, "series": 2}
        manifest["config"] = self.config.without_credentials()
        with open_run(self.output, run_id) as folder:
            for number in range(2):
                storage.write_parquet(storage.join(folder, "forecast", f"{number}.parquet"), table.slice(number, 1))
            series = pa.table({"store": table["store"], "target": ["y", "y"]})
            storage.write_parquet(storage.join(folder, "series", "0.parquet"), series)
            is_latest = publish(self.output, manifest)
        (receipt,) = deliver(self.config, manifest, is_latest=is_latest)
        return receipt

    def again(self, run_id=None):
        (receipt,) = deliver_again(self.config, run_id)
        return receipt

    def execute(self, statement):
        with sa.create_engine(self.keys["to"], poolclass=sa.NullPool).begin() as connection:
            result = connection.execute(sa.text(statement) if isinstance(statement, str) else statement)
            return [dict(row) for row in result.mappings()] if result.returns_rows else None

    def rows(self):
        if self.is_delta:
            uri, options = delta_address(*storage.locate(self.keys["to"]))
            table = DeltaTable(uri, storage_options={name: value for name, value in options.items() if value})
            return table.to_pyarrow_dataset().to_table().to_pylist()
        return self.execute(sa.select(sa.text("*")).select_from(sa.table(sa.quoted_name(self.keys["name"], True))))

    def forecasts(self):
        return sorted((row["store"], pd.Timestamp(row["origin"]).day, row["forecast"]) for row in self.rows())


@pytest.fixture
def place(request, tmp_path, monkeypatch):
    monkeypatch.setattr(delivering, "PAUSES", (0, 0))
    if request.param == "delta":
        return Place(tmp_path / "out", to=str(tmp_path / "my lake"), format="delta")
    if request.param == "s3":
        return Place(tmp_path / "out", to=storage.join(request.getfixturevalue("s3"), "lake"), format="delta")
    is_file = request.param in ("sqlite", "duckdb")
    url = f"{request.param}:///{tmp_path}/plan.db" if is_file else request.getfixturevalue(request.param)
    return Place(tmp_path / "out", to=url, name="forecasts")


def both(day, value):
    return [("a", day, value), ("b", day, value)]


def between_batches(monkeypatch, act):
    """Call `act` whenever a delivery has sent its first batch and not yet its second."""
    batches = rows.Rows.batches

    def interrupted(self, columns=None):
        for number, batch in enumerate(batches(self, columns)):
            if number == 1 and columns is None:
                act()
            yield batch

    monkeypatch.setattr(rows.Rows, "batches", interrupted)


@pytest.mark.parametrize("place", ["sqlite", "postgres", "mariadb", "duckdb", "delta", "s3"], indirect=True)
def test_the_table_holds_the_latest_run_once(place):
    for day, value in [(1, 1.0), (2, 2.0), (2, 3.0)]:
        receipt = place.night(day, value)
        assert receipt.outcome == "delivered", receipt.text
    assert "hunter2" not in receipt.text
    assert place.again().outcome == "delivered"
    assert place.forecasts() == both(2, 3.0)
    assert {row["run_id"] for row in place.rows()} == {latest_manifest(place.output)["run_id"]}


@everywhere
def test_a_backfill_replaces_no_newer_rows_but_a_correction_does(place, tmp_path):
    place.night(5, 1.0)
    assert place.night(3, as_of="2024-01-03").outcome == "held back"
    place.output = str(tmp_path / "another output")
    assert place.night(3, as_of="2024-01-03").outcome == "held back"
    assert place.forecasts() == both(5, 1.0)
    place.night(4, 2.0)
    assert place.forecasts() == both(4, 2.0)


@everywhere
def test_a_run_that_is_overtaken_before_it_delivers_replaces_nothing(place):
    place.night(1)
    slow = latest_manifest(place.output)
    place.night(2, 2.0)
    assert [receipt.outcome for receipt in deliver(place.config, slow, is_latest=True)] == ["held back"]
    assert place.forecasts() == both(2, 2.0)


@everywhere
@pytest.mark.parametrize("table", ["forecast", "series"])
def test_append_keeps_one_copy_for_each_origin(place, table):
    place.keys |= {"mode": "append", "table": table}
    for day, value, as_of in [(2, 1.0, None), (3, 2.0, None), (3, 3.0, None), (1, 4.0, "2024-01-01")]:
        receipt = place.night(day, value, as_of=as_of)
        assert receipt.outcome == "delivered", receipt.text
    place.again()
    assert sorted(pd.Timestamp(row["origin"]).day for row in place.rows()) == [1, 1, 2, 2, 3, 3]
    assert table == "series" or place.forecasts() == sorted(both(1, 4.0) + both(2, 1.0) + both(3, 3.0))


@everywhere
@pytest.mark.parametrize(
    "kind", [date, lambda *day: datetime(*day, tzinfo=ZoneInfo("America/Lima")), lambda *day: day[2]]
)
def test_append_holds_a_series_that_has_stalled_once(place, kind):
    place.keys["mode"] = "append"
    for day in (1, 2, 3):
        receipt = place.night(day, float(day), origins=[kind(2024, 1, day), kind(2024, 1, 1)])
        assert receipt.outcome == "delivered", receipt.text
    place.again()
    assert sorted((row["store"], row["forecast"]) for row in place.rows()) == [("a", 1), ("a", 2), ("a", 3), ("b", 3)]


@everywhere
def test_a_table_that_nightcast_did_not_create_is_left_alone(place):
    if place.is_delta:
        write_deltalake(place.keys["to"], pa.table({"store": ["mine"]}))
    else:
        place.night(1)
        place.execute("create table copy as select * from forecasts")
        place.execute("drop table forecasts")
        place.execute("alter table copy rename to forecasts")
    before = place.rows()
    receipt = place.night(2)
    assert (receipt.outcome, place.rows()) == ("failed", before)
    assert "did not create" in receipt.text


def test_a_folder_of_other_files_does_not_become_a_delta_table(tmp_path):
    storage.write_bytes(tmp_path / "lake" / "mine.parquet", b"mine")
    assert "did not create" in Place(tmp_path / "out", to=str(tmp_path / "lake"), format="delta").night(1).text
    assert storage.list_names(tmp_path / "lake") == ["mine.parquet"]


@everywhere
def test_names_and_values_arrive_as_they_are(place):
    odd = """Sales (%s) :x "a'; drop table b.c --"""
    place.keys |= {} if place.is_delta else {"name": odd}
    texts = ["", 'Zürich,\n"007"\\.']
    columns = {"Text id": texts, "gap": [None, "x"], "flag": [True, False], "small": pa.array([1, 2], pa.uint8())}
    columns["huge"] = pa.array([2**64 - 1, 0], pa.uint64())
    columns["time"] = [datetime(2024, 10, 27, 2, 30, fold=fold, tzinfo=ZoneInfo("Europe/Berlin")) for fold in (0, 1)]
    for added in ({}, {odd: texts}, {odd: texts}):
        receipt = place.night(1, 0.1 + 0.2, **columns, **added)
        assert receipt.outcome == "delivered", receipt.text
    found = pd.DataFrame(place.rows(), dtype=object).sort_values("store").to_dict("list")
    assert found["Text id"] == found[odd] == texts
    assert (found["gap"], found["flag"], found["small"]) == ([None, "x"], [True, False], [1, 2])
    assert found["forecast"] == [0.1 + 0.2] * 2
    assert Decimal(found["huge"][0]) == 2**64 - 1
    assert [pd.Timestamp(time).tz_convert("UTC").hour for time in found["time"]] == [0, 1]


@everywhere
def test_columns_may_come_and_go_but_not_change_their_type(place):
    place.keys["mode"] = "append"
    place.night(1, q10=[1.0, 1.0])
    place.night(2, q20=[2.0, 2.0])
    receipt = place.night(3, q20=["x", "y"])
    assert "`q20`" in receipt.text
    assert {(row["q10"], row["q20"]) for row in place.rows()} == {(1.0, None), (None, 2.0)}


@everywhere
def test_a_reader_sees_the_old_rows_until_all_the_new_ones_are_there(place, monkeypatch):
    place.night(1, 1.0)
    seen = []
    with ThreadPoolExecutor(1) as reader:
        between_batches(monkeypatch, lambda: seen.append(reader.submit(place.forecasts).result()))
        place.night(2, 2.0)
    assert (seen, place.forecasts()) == ([both(1, 1.0)], both(2, 2.0))


@everywhere
def test_a_run_that_loses_a_file_is_not_delivered_in_part(place, monkeypatch):
    place.night(1, 1.0)
    last = Path(place.output, "latest", "forecast", "1.parquet")
    with monkeypatch.context() as patch:
        between_batches(patch, lambda: 1 / 0)
        assert place.night(2, 2.0).outcome == "failed"
    last.unlink()
    assert "1 of its 2 rows" in place.again().text
    assert place.forecasts() == both(1, 1.0)


@everywhere
def test_deliveries_at_the_same_time_double_nothing(place, monkeypatch):
    monkeypatch.setattr(delivering, "PAUSES", (0.2, 0.5, 1, 2, 4))  # without any, all tries may meet one transaction
    place.night(1, 1.0)
    with ThreadPoolExecutor(3) as pool:
        receipts = list(pool.map(lambda _: place.again(), range(3)))
    assert [receipt.text for receipt in receipts if receipt.outcome != "delivered"] == []
    assert place.forecasts() == both(1, 1.0)


@in_postgres
@pytest.mark.parametrize("losses", [1, 3])
def test_a_connection_that_is_lost_in_the_middle_leaves_the_old_rows(place, monkeypatch, losses):
    place.night(1, 1.0)
    seen = []

    def cut():
        if len(seen) < losses:
            others = "datname = current_database() and pid != pg_backend_pid()"
            place.execute(f"select pg_terminate_backend(pid, 5000) from pg_stat_activity where {others}")
            seen.append(place.forecasts())

    between_batches(monkeypatch, cut)
    receipt = place.night(2, 2.0)
    assert seen == [both(1, 1.0)] * losses
    if losses == 3:
        assert (receipt.outcome, place.forecasts()) == ("failed", both(1, 1.0))
        assert "hunter2" not in receipt.text
        place.again()
    assert place.forecasts() == both(2, 2.0)


@in_postgres
def test_a_schema_is_chosen_in_the_url_and_a_view_outlasts_deliveries(place):
    place.execute("create schema plan")
    place.execute("create table public.forecasts (mine int)")
    place.keys["to"] += "?options=-csearch_path=plan"
    place.night(1)
    place.execute("create view public.current as select forecast from plan.forecasts")
    place.night(2, 2.0, q10=[1.0, 1.0])
    assert place.execute("select * from public.current") == [{"forecast": 2.0}] * 2


@in_postgres
def test_a_refused_password_and_a_name_that_is_too_long_are_explained(place):
    place.keys["name"] = "ü" * 32
    assert "Shorten it" in place.night(1).text
    place.keys = {"to": place.keys["to"].replace("hunter2secret", 'hunter2 "wrong@/x')}
    text = place.night(1).text
    assert "password authentication failed" in text
    assert "hunter2" not in text + str(place.config.without_credentials())


@everywhere
@pytest.mark.parametrize("mode", ["replace", "append"])
def test_another_config_is_refused_until_it_takes_over(place, tmp_path, mode):
    place.keys["mode"] = mode
    place.night(1, 1.0)
    other = Place(tmp_path / "south", **place.keys)
    other.settings = {"data": {"path": "south.parquet"}}
    receipt = other.night(1, 2.0)
    assert (receipt.outcome, place.forecasts()) == ("failed", both(1, 1.0))
    assert "`nightcast deliver --take-over`" in receipt.text

    assert [receipt.outcome for receipt in deliver_again(other.config, None, take_over=True)] == ["delivered"]
    assert (place.again().outcome, other.again().outcome) == ("failed", "delivered")
    assert place.forecasts() == both(1, 2.0)


@pytest.mark.parametrize("place", ["sqlite"], indirect=True)
def test_configs_that_differ_only_in_their_query_and_output_are_two(place, tmp_path):
    other = Place(tmp_path / "south", **place.keys)
    for each, region in [(place, "north"), (other, "south")]:
        each.settings = {"data": {"path": "sqlite:///shop.db", "query": f"select * from sales where r = '{region}'"}}
    assert (place.night(1).outcome, other.night(1).outcome) == ("delivered", "failed")


@everywhere
def test_a_config_keeps_its_table_when_it_is_edited_wiped_or_moved_but_its_copy_does_not_get_it(place, tmp_path):
    place.night(1)
    shutil.rmtree(place.output)
    place.settings = {"horizon": 3}
    assert place.night(2).outcome == "delivered"
    place.settings = {"data": {"path": "tuesday.parquet"}}
    assert place.night(3).outcome == "delivered"

    moved = Place(shutil.copytree(place.output, tmp_path / "moved", symlinks=True), **place.keys)
    moved.settings = {"data": {"path": "/moved/in.parquet"}}
    assert "another config" in moved.night(4, 4.0).text
    shutil.rmtree(place.output)
    assert (moved.again().outcome, place.forecasts()) == ("delivered", both(4, 4.0))


@pytest.mark.parametrize("version", ["1", "owner_1"])
@pytest.mark.parametrize("kind", ["sqlite", "delta"])
def test_stored_tables_go_on_and_have_an_owner_afterwards(tmp_path, version, kind):
    """Each holds the night of 1 January, of a config that has since moved here with its output."""
    home = shutil.copytree(FORMATS / version, tmp_path / "home")
    keys = {"to": f"sqlite:///{home}/plan.db", "name": "forecasts"}
    keys = {"to": str(home / "lake"), "format": "delta"} if kind == "delta" else keys
    place = Place(home / "out", mode="append", **keys)
    place.settings = {"horizon": 3}
    other = Place(tmp_path / "south", mode="append", **keys)
    other.settings = {"data": {"path": "south.parquet"}}
    assert version == "1" or other.night(1).outcome == "failed"
    assert (place.night(2, 2.0).outcome, other.night(2).outcome) == ("delivered", "failed")
    assert place.forecasts() == sorted(both(1, 1.0) + both(2, 2.0))


@in_postgres
@pytest.mark.parametrize("is_of_format_1", [False, True])
def test_a_table_under_logical_replication_is_delivered_to(place, is_of_format_1):
    if is_of_format_1:
        place.execute((FORMATS / "1" / "postgres.sql").read_text())
    place.execute("create publication everything for all tables")
    for day in (2, 3):
        receipt = place.night(day, 2.0)
        assert receipt.outcome == "delivered", receipt.text
    assert place.forecasts() == both(3, 2.0)


@everywhere
def test_an_earlier_run_that_is_released_replaces_the_rows_of_a_later_one(place):
    place.night(1, 1.0)
    released = latest_manifest(place.output)
    pointer = Path(place.output, POINTER).read_bytes()
    place.night(2, 2.0)
    overruled = latest_manifest(place.output)
    Path(place.output, POINTER).write_bytes(pointer)
    receipts = [*deliver(place.config, released, is_latest=True), *deliver(place.config, overruled, is_latest=True)]
    assert [receipt.outcome for receipt in receipts] == ["delivered", "held back"]
    assert place.forecasts() == both(1, 1.0)


@pytest.mark.parametrize("place", ["sqlite"], indirect=True)
def test_a_held_run_is_not_delivered_again(place):
    place.night(1)
    held = latest_manifest(place.output) | {"held": ["Most series have vanished."]}
    place.night(2)
    amend(place.output, held)
    with pytest.raises(InputError, match="nightcast release"):
        place.again(held["run_id"])


@everywhere
def test_names_that_differ_only_in_case_are_told_apart(place):
    columns = {"Model": ["x", "y"], "model": ["theta"] * 2, "Origin": ["JFK", "LAX"], "run_id": [7, 8]}
    for day in (1, 2):
        receipt = place.night(day, **columns)
        assert receipt.outcome == "delivered", receipt.text
    suffix = "" if place.keys["to"].startswith("postgres") else "_id"
    found = [(row[f"Model{suffix}"], row["model"], row[f"Origin{suffix}"], row["run_id_id"]) for row in place.rows()]
    assert sorted(found) == [("x", "theta", "JFK", 7), ("y", "theta", "LAX", 8)]
    assert "`run_id` as `run_id_id`" in receipt.text


@pytest.mark.parametrize("place", ["mariadb"], indirect=True)
def test_mysql_keeps_apart_ids_of_any_alphabet_and_case_and_takes_nan_as_null(place):
    place.keys |= {"mode": "append", "to": place.keys["to"].replace("mysql+pymysql", "mariadb")}
    first = datetime(2024, 1, 1)
    place.night(1, float("nan"), store=["東京a", "東京A"])
    place.night(2, 2.0, store=["東京a", "東京A"], origins=[first.replace(day=2), first])
    place.keys["to"] = place.keys["to"].replace("mariadb", "mysql+pymysql")
    assert set(place.execute("select * from forecasts")[0]) == {"store", "origin", "forecast", "run_id"}
    found = {(row["store"], row["origin"].day, row["forecast"]) for row in place.rows()}
    assert found == {("東京a", 1, None), ("東京a", 2, 2.0), ("東京A", 1, 2.0)}


@pytest.mark.parametrize("place", ["sqlite"], indirect=True)
def test_the_statements_for_sql_server_have_unicode_text_and_no_tuples(place):
    """They are only compiled."""
    place.night(2, origins=[datetime(2024, 1, 2, tzinfo=ZoneInfo("Asia/Tokyo"))] * 2)
    night = rows.Rows(place.config, latest_manifest(place.output), "forecast", str.lower)
    unconnected = sa.create_mock_engine("mssql://", None)
    table = dialects.TABLES["mssql"](unconnected, "forecasts", night.schema).table
    created = str(sa.schema.CreateTable(table).compile(dialect=mssql.dialect()))
    assert "[store] NVARCHAR(max)" in created
    assert "[origin] DATETIMEOFFSET" in created
    deleted = str(sql.delete_repeated(table, night).compile(dialect=mssql.dialect()))
    assert "anon_1.[store] = [forecasts].[store]" in deleted
    assert " IN " not in deleted


@pytest.mark.parametrize("url", ["snowflake://me:pw@account/shop/public?warehouse=small", "bigquery://project/shop"])
def test_any_sqlalchemy_url_is_a_destination(url):
    """They are only parsed."""
    assert config_for(deliver=[{"to": url}]).deliver[0].to == url


@pytest.mark.parametrize("url", ["sqlite://", "sqlite:///:memory:", "duckdb:///:memory:"])
def test_a_database_in_memory_is_no_destination(tmp_path, url):
    assert "Name a file" in Place(tmp_path, to=url).night(1).text


@pytest.mark.parametrize("place", ["sqlite", "duckdb", "delta"], indirect=True)
def test_a_destination_without_room_gives_a_short_receipt_and_keeps_its_rows(place, monkeypatch):
    place.night(1, 1.0)
    with monkeypatch.context() as patch:
        patch.setattr(place, "keys", {"to": "sqlite://"})  # so that the night is only published
        place.night(2, 2.0, note=[secrets.token_hex(2**19) for _ in range(2)])
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (2**19, limits[1]))
    try:
        receipt = place.again()
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert (receipt.outcome, place.forecasts()) == ("failed", both(1, 1.0))
    assert "\n" not in receipt.text
    assert place.again().outcome == "delivered"


def test_an_earlier_run_is_delivered_by_its_id(tmp_path):
    place = Place(tmp_path / "out", to=f"sqlite:///{tmp_path}/later/plan.db", name="forecasts", mode="append")
    missed = place.night(1, 1.0)
    run_id = latest_manifest(place.output)["run_id"]
    assert f"`nightcast deliver --run {run_id}`" in missed.text
    (tmp_path / "later").mkdir()
    place.night(2, 2.0)
    place.again(run_id)
    assert place.forecasts() == sorted(both(1, 1.0) + both(2, 2.0))
    with pytest.raises(InputError, match="no complete run"):
        place.again("../out")


@pytest.mark.parametrize(
    ("entries", "remedy"),
    [
        ([{"to": "lake"}], "format: delta"),
        ([{"to": "s3://bucket/lake"}], "format: delta"),
        ([{"to": "postgresql://me:hunter2@db/shop", "format": "delta"}], "is a folder"),
        ([{"to": "sqlite:///a.db", "nme": "x"}], "Did you mean `deliver.name`"),
        ([{"to": "sqlite:///a.db"}, {"to": "sqlite:///a.db", "table": "series", "name": "forecast"}], "one table"),
    ],
)
def test_a_wrong_destination_is_refused_with_the_remedy(entries, remedy):
    with pytest.raises(InputError, match=remedy) as refusal:
        config_for(deliver=entries)
    assert "hunter2" not in str(refusal.value)


def test_a_failed_delivery_degrades_the_night_and_the_command_repeats_it(tmp_path, ray_cluster, postgres, monkeypatch):
    monkeypatch.setattr(delivering, "PAUSES", ())
    database = Place(tmp_path, to=postgres, name="forecasts")
    lake = Place(tmp_path, to=str(tmp_path / "lake"), format="delta")
    database.execute("create table forecasts (mine int)")
    entries = [database.keys, {"to": "lake", "format": "delta", "table": "totals", "mode": "append"}]
    night = night_of(tmp_path, stores(), deliver=entries, totals=[[]], fail_if_degraded=True)

    (fault,) = latest_manifest(tmp_path / "forecasts")["degraded"]
    assert "did not create" in fault
    assert "did not create" in (tmp_path / "forecasts" / "latest" / "report.html").read_text()
    assert (night.is_latest, night.run.exit_status, len(lake.rows())) == (True, 3, 7)

    command = ["deliver", str(tmp_path / "nightcast.yaml")]
    assert CliRunner().invoke(app, command).exit_code == 1
    database.execute("drop table forecasts")
    assert CliRunner().invoke(app, command).exit_code == 0
    published = read_latest(tmp_path / "forecasts").assign(run_id=night.run.id)
    pd.testing.assert_frame_equal(pd.DataFrame(database.rows()), published, check_dtype=False)
    assert len(lake.rows()) == 7
    assert [path.name for path in tmp_path.rglob("*.*") if b"hunter2" in path.read_bytes()] == ["nightcast.yaml"]
