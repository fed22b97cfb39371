import gc
import json
import pickle
import sqlite3
from contextlib import closing
from decimal import Decimal

import pyarrow as pa
import pytest
import sqlalchemy as sa

from nightcast.pipelines.core.errors import InputError
from nightcast.pipelines.core.outages import is_outage
from nightcast.pipelines.readers import queries
from tests.clusters import free_port
from tests.pipelines.ingest.inputs import configure, counts, daily, load_files, names, source_at, values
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
        ('select id, time from "Daily Sales"', "Unknown column `y`.*The query `select id, time from"),
        ('select * from "Daily Sales" where y < 0', "no rows in the query"),
        ("""select id, time, 'many' as y from "Daily Sales" """, "the query `select.*holds 'many'"),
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
    monkeypatch.setattr(queries.time, "sleep", waits.append)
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
