import gc
import json
import pickle
import sqlite3
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from decimal import Decimal

import pyarrow as pa
import pytest
import sqlalchemy as sa

from nightcast.pipelines.core import databases
from nightcast.pipelines.core.config_file import parse_config
from nightcast.pipelines.core.errors import InputError
from nightcast.pipelines.core.outages import is_outage
from nightcast.pipelines.forecast.inputs.config import ForecastConfig
from nightcast.pipelines.readers.formats import queries
from tests.clusters import free_port, wait_until
from tests.pipelines.ingest.inputs import (
    configure,
    counts,
    daily,
    load_config_files,
    load_files,
    names,
    source_at,
    values,
)
from tests.postgres import PASSWORD


@pytest.fixture(params=["sqlite", "postgres"])
def database(request, tmp_path):
    url = f"sqlite:///{tmp_path}/shop.db" if request.param == "sqlite" else request.getfixturevalue("postgres")
    engine = sa.create_engine(url, poolclass=sa.NullPool)
    for series, level in {"007": 10, "7": 20, "50%:off": 30}.items():
        daily(series, days=3, level=level).to_sql("Daily Sales", engine, index=False, if_exists="append")
    return url


def execute(url, statement):
    with sa.create_engine(url, poolclass=sa.NullPool).begin() as connection:
        connection.exec_driver_sql(statement)


def test_a_table_or_a_query_gives_the_rows(database):
    assert values(load_files(database, query="Daily Sales")[0])["50%:off"] == [30, 31, 32]
    query = """-- no offers\nselect * from "Daily Sales" where id not like '%:off';"""
    assert values(load_files(database, query=query)[0]) == {"007": [10, 11, 12], "7": [20, 21, 22]}


def test_rows_come_in_batches_of_which_some_may_be_all_null(database, monkeypatch):
    monkeypatch.setattr(queries, "BATCH_CELLS", 9)
    query = """select id, time, case when y >= 20 then y end as y from "Daily Sales" order by id"""
    assert len(source_at(database, query=query).files) == 3
    assert counts(load_files(database, query=query)[0], "observed") == {"007": 0, "7": 3, "50%:off": 3}


def test_the_fingerprint_follows_the_rows(database):
    before = source_at(database, query="Daily Sales").fingerprint
    assert source_at(database, query="Daily Sales").fingerprint == before
    execute(database, 'update "Daily Sales" set y = 11 where y = 10')
    assert source_at(database, query="Daily Sales").fingerprint != before


def test_the_copy_lasts_as_long_as_its_source_and_tasks_get_no_password(database):
    source = source_at(database, query="Daily Sales")
    folder, sent = source.copies.folder, pickle.dumps(source)
    assert PASSWORD.encode() not in sent
    pickle.loads(sent)
    gc.collect()
    assert folder.exists()
    del source
    assert not folder.exists()


@pytest.mark.parametrize(
    ("query", "message"),
    [
        ("sails", "sails.*Check `data.path`, `data.query`"),
        ('select id, time from "Daily Sales"', "Unknown column `y`.*The query in `data.query`"),
        ('select * from "Daily Sales" where y < 0', "no rows in the query"),
        ("""select id, time, 'many' as y from "Daily Sales" """, "the query in `data.query`.*holds 'many'"),
        ('with old as (select 1) delete from "Daily Sales" returning *', "Check `data.path`"),
    ],
)
def test_a_wrong_query_is_explained_and_changes_nothing(database, query, message):
    with pytest.raises(InputError, match=message) as raised:
        load_files(database, query=query)
    assert PASSWORD not in str(raised.value)
    assert load_files(database, query="Daily Sales")[1].rows == 9


def test_all_tables_are_read_at_one_moment(database, monkeypatch):
    if database.startswith("sqlite"):
        with closing(sqlite3.connect(database.removeprefix("sqlite:///"))) as connection:
            connection.execute("pragma journal_mode = wal")  # or the writer would wait for the reader
    execute(database, "create table stores as select '7' as id, 1 as size")
    write = queries._write

    def write_and_change(*arguments):
        listing = write(*arguments)
        execute(database, "update stores set size = size + 1")
        return listing

    monkeypatch.setattr(queries, "_write", write_and_change)
    panel, _ = load_files(database, query="Daily Sales", join=["stores"], static=["size"])
    assert panel.static[names(panel).index("7"), 0] == 1


@pytest.mark.parametrize(
    ("written", "value", "kind"),
    [
        ("9007199254740993::bigint", 9007199254740993, pa.int64()),
        ("7::integer", 7, pa.int32()),
        ("12345678901234567890123::numeric", Decimal(12345678901234567890123), pa.decimal128(38, 0)),
        ("'a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11'::uuid", "a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11", pa.string()),
    ],
)
def test_the_types_of_postgres_are_kept(postgres, written, value, kind):
    query = f"""select {written} as id, date '2024-01-01' + n as time, nullif(n, 2) / 10.0 as y, '{{}}'::json as note
                from generate_series(1, 3) n"""
    panel, survey = load_files(postgres, query=query)
    assert values(panel) == {value: [0.1, None, 0.3]}
    assert panel.ids["id"].type == kind
    assert survey.calendar.storage == "date32[day]"


SALES = """
create table sales (id text, time date, y float) partition by list (id);
create table north partition of sales for values in ('north');
create table south partition of sales for values in ('south');
insert into sales select id, date '2024-01-01' + n, n from unnest(array['north', 'south']) id, generate_series(1, 3) n;
create table stores as select distinct id, 5 as size from sales;
create view all_sales as select * from sales;
create function sizes() returns setof stores language plpgsql stable as 'begin return query table stores; end';
"""


@pytest.mark.parametrize(
    ("reloaded", "query", "join", "waits"),
    [
        ("south", "sales", "stores", []),
        ("south", "select * from all_sales -- both regions", "stores", []),
        ("stores", "sales", "stores", []),
        ("stores", "sales", "select * from sizes()", [0]),
    ],
)
def test_a_table_that_is_reloaded_as_the_read_starts_is_seen_whole(postgres, monkeypatch, reloaded, query, join, waits):
    monkeypatch.setattr(queries, "RETRY_SECONDS", waits)
    execute(postgres, SALES)
    with ThreadPoolExecutor(1) as pool, sa.create_engine(postgres, poolclass=sa.NullPool).connect() as load:
        load.exec_driver_sql(f"create temp table copy as table {reloaded}; truncate {reloaded}")
        reading = pool.submit(load_files, postgres, query=query, join=[join], static=["size"])
        wait_until(lambda: reading.done() or load.scalar(sa.text("select count(*) from pg_locks where not granted")))
        load.exec_driver_sql(f"insert into {reloaded} table copy")
        load.commit()
    panel, _ = reading.result()
    assert values(panel) == {"north": [1, 2, 3], "south": [1, 2, 3]}
    assert panel.static[:, 0].tolist() == [5, 5]


def test_a_role_that_may_read_only_a_view_and_some_columns_can_read_them(postgres):
    role = sa.make_url(postgres).database
    execute(postgres, f"{SALES} create role {role} login password '{PASSWORD}'")
    execute(postgres, f"grant select on all_sales to {role}; grant select (id, size) on stores to {role}")
    keys = {"query": "all_sales", "join": ["select id, size from stores"], "static": ["size"]}
    assert load_files(postgres.replace("planner", role), **keys)[1].rows == 6


def test_a_table_that_stays_locked_is_named_and_ends_the_wait(postgres, monkeypatch, capsys):
    monkeypatch.setattr(databases, "LOCK_SECONDS", 1.5)
    execute(postgres, SALES)
    with sa.create_engine(postgres, poolclass=sa.NullPool).connect() as load:
        load.exec_driver_sql("lock south")
        with pytest.raises(TimeoutError, match=r"after 1.5 s: south by process \d+") as raised:
            source_at(postgres, query="sales")
        with pytest.raises(TimeoutError, match=r"after 0\.1 s"):
            source_at(f"{postgres}?options=-clock_timeout=100ms", query="sales")
    assert is_outage(raised.value)
    assert "for locked tables: south" in capsys.readouterr().err


def test_mysql_is_read_and_not_waited_for_without_end(mariadb, monkeypatch):
    monkeypatch.setattr(databases, "LOCK_SECONDS", 0)
    engine = sa.create_engine(mariadb, poolclass=sa.NullPool)
    daily(days=3).to_sql("sales", engine, index=False)
    assert values(load_files(mariadb.replace("+pymysql", ""), query="Sales")[0]) == {"a": [0, 1, 2]}
    with engine.connect() as load:
        load.exec_driver_sql("lock table sales write")
        with pytest.raises(TimeoutError, match="has stayed locked"):
            source_at(mariadb, query="sales")


def test_a_mysql_table_that_is_swapped_during_the_read_is_read_again(mariadb, monkeypatch):
    monkeypatch.setattr(queries, "RETRY_SECONDS", [0])
    daily(days=3).to_sql("sales", sa.create_engine(mariadb, poolclass=sa.NullPool), index=False)
    execute(mariadb, "create table stores as select 'a' as id, 1 as size")
    write = queries._write

    def write_and_swap(*arguments):
        listing = write(*arguments)
        monkeypatch.setattr(queries, "_write", write)
        execute(mariadb, "create or replace table stores as select 'a' as id, 2 as size")
        return listing

    monkeypatch.setattr(queries, "_write", write_and_swap)
    assert load_files(mariadb, query="sales", join=["stores"], static=["size"])[0].static.tolist() == [[2]]


def test_a_table_is_found_by_any_name_that_sql_has_for_it(postgres):
    tables = ["sales", '"SALES"', '"sales.2024"', '"50%% ""off"""', 'plan."Daily Sales"']
    execute(postgres, "create schema plan")
    for number, table in enumerate(tables):
        execute(postgres, f"create table {table} as select {number} as id, generate_series(1, 3) as time, 1 as y")
    database = sa.make_url(postgres).database
    spellings = {"Sales": 0, f"{database}.public.sales": 0, "Public.Sales": 0, "SALES": 1, '"sales.2024"': 2}
    spellings |= {"sales.2024": 2, '"50% ""off"""': 3, 'PLAN."Daily Sales"': 4, "plan.Daily Sales": 4}
    assert {name: names(load_files(postgres, query=name)[0])[0] for name in spellings} == spellings


def test_the_spaces_that_fill_a_char_column_are_no_part_of_an_id(postgres):
    execute(postgres, f"{SALES} create table padded as select id::char(8), time, y from sales")
    panel, _ = load_files(postgres, query="padded", join=["stores"], static=["size"])
    assert (sorted(names(panel)), panel.static[:, 0].tolist()) == (["north", "south"], [5, 5])


def test_an_infinite_time_is_a_missing_one(postgres):
    unused = "'infinity'::date as a, '-infinity'::timestamptz as b, array['infinity'::timestamp] as c"
    execute(postgres, f"{SALES} insert into sales values ('north', 'infinity', 9)")
    panel, _ = load_files(postgres, query=f"select *, {unused} from sales")
    assert values(panel) == {"north": [1, 2, 3], "south": [1, 2, 3]}


@pytest.mark.parametrize(
    "url",
    [
        "sqlite:///file:shop.db?mode=ro&uri=true",
        "sqlite:///shop.db?mode=ro&uri=true",
        "sqlite+pysqlite:///shop.db",
        "duckdb:///shop.db",
    ],
)
def test_a_database_in_a_file_is_found_beside_the_config(tmp_path, url):
    (folder := tmp_path / "my #1 shop").mkdir()
    engine = sa.create_engine(f"{url.partition(':')[0]}:///{folder}/shop.db", poolclass=sa.NullPool)
    with engine.begin() as connection:
        connection.exec_driver_sql("create table sales as select 'a' as id, 1 as time, 5 as y")
        connection.exec_driver_sql("insert into sales values ('a', 2, 6), ('a', 3, 7)")
    keys = {"data": {"path": url, "query": "Sales", "id": "id", "time": "time", "targets": "y"}, "horizon": 1}
    assert values(load_config_files(parse_config(ForecastConfig, keys, folder))[0]) == {"a": [5, 6, 7]}
    assert [path.name for path in tmp_path.rglob("*")] == [folder.name, "shop.db"]


def test_a_connection_lost_half_way_is_read_again_from_the_start(postgres, monkeypatch):
    monkeypatch.setattr(queries, "BATCH_CELLS", 30)
    monkeypatch.setattr(queries, "RETRY_SECONDS", [0])
    to_array, cuts = queries._to_array, []

    def cut_once(*arguments):
        if not cuts:
            others = "datname = current_database() and pid <> pg_backend_pid()"
            cuts.append(
                execute(postgres, f"select pg_terminate_backend(pid, 9000) from pg_stat_activity where {others}")
            )
        return to_array(*arguments)

    monkeypatch.setattr(queries, "_to_array", cut_once)
    panel, survey = load_files(postgres, query="select 1 as id, n as time, n as y from generate_series(1, 100) n")
    assert values(panel) == {1: list(range(1, 101))}
    assert survey.rows == 100


def test_a_server_that_stays_down_is_an_outage_and_a_wrong_password_is_not(postgres, postgres_server, monkeypatch):
    waits = []
    monkeypatch.setattr("time.sleep", waits.append)
    with pytest.raises(InputError, match="password authentication failed") as refused:
        source_at(postgres.replace(PASSWORD, 'pass "w@rd/1'), query="sales")
    assert waits == []
    with pytest.raises(ConnectionError) as down:
        source_at(postgres.replace(f":{postgres_server.port}/", f":{free_port()}/"), query="sales")
    assert is_outage(down.value)
    assert waits == list(queries.RETRY_SECONDS)
    assert "rd/1" not in str(refused.value)
    assert PASSWORD not in str(down.value)


@pytest.mark.parametrize(
    "password", ["hunter2", "hunter2 hunter2", 'hunter2"@hunter2', "12/hunter2", "hunter2?hunter2"]
)
def test_no_password_is_shown_or_stored(password):
    url = f"postgresql+psycopg://me:{password}@127.0.0.1:5432/shop"
    config = configure(url, query="sales", join=[{"path": f"{url}?password=hunter2", "query": "stores"}])
    assert sa.make_url(config.data.path).password == password
    assert "hunter2" not in json.dumps(config.without_credentials()) + config.data.without_source().model_dump_json()


@pytest.mark.parametrize(
    ("path", "keys", "message"),
    [
        ("sqlite:///absent.db", {}, "Add `data.query`"),
        ("sales.csv", {"query": "sales"}, "needs the URL of a database"),
        ("sqlite:///absent.db", {"query": "sales"}, "There is no database at /absent.db"),
        ("postgresql+absent://me:hunter2@127.0.0.1/shop", {"query": "sales"}, r"driver for \S+://127.0.0.1/shop"),
    ],
)
def test_a_wrong_address_is_explained(path, keys, message):
    with pytest.raises(InputError, match=message):
        source_at(path, **keys)
