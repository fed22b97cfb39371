import json
import sqlite3
from contextlib import closing

import pytest
import sqlalchemy as sa

from nightcast import InputError
from nightcast.pipelines.core.config_file import holds_secret, parse_config
from nightcast.pipelines.core.credentials import escaped, redact, redact_reply, safe_uri
from nightcast.pipelines.core.databases import is_database
from nightcast.pipelines.forecast.inputs.config import ForecastConfig
from nightcast.pipelines.readers.source import open_source
from nightcast.pipelines.tracking.store import ui_hint
from nightcast.pipelines.tracking.tracker import Tracker
from tests.panels import night_of, stores

# Every secret is made of these, so a part of one that is left over shows.
PARTS = ("hunter", "9876")
SECRET_URLS = {
    "snowflake://me:hunter hunter@shop/db/public?warehouse=small": "snowflake://shop/db/public?warehouse=small",
    "postgresql://me:9876/hunter?hunter@h/db": "postgresql://h/db",
    "postgresql://me:9876 hunter'hunter\"@hunter#hunter@h:5432/db": "postgresql://h:5432/db",
    "postgresql://h/db?password=hunter hunter&sslmode=require": "postgresql://h/db?password=***&sslmode=require",
    "postgresql://h/db?password=hunter&hunter&hunter=hunter": "postgresql://h/db?password=***&***&***",
    "postgresql://h/db?password=hunter@hunter": "postgresql://h/db?password=***",
    "mysql://h/db?unheard_of=hunter": "mysql://h/db?***",
    "mssql+pyodbc:///?odbc_connect=DRIVER={ODBC Driver 18};PWD=hunter hunter": "mssql+pyodbc:///?odbc_connect=***",
    "mssql+pyodbc://h/db?driver=FreeTDS;PWD=hunter": "mssql+pyodbc://h/db?***",
    "duckdb:///md:shop?motherduck_token=hunter": "duckdb:///md:shop?***",
    "https://me:9876/hunter?hunter hunter@h/mlflow": "https://h/mlflow",
    "s3://key:hunter hunter@bucket/x?region=eu&session_token=hunter hunter": "s3://bucket/x?region=eu&session_token=***",
    # Here the secret cannot be told from the address.
    "postgresql://me:9876/hunter?hunter=hunter hunter@h/db": "postgresql://***",
    "postgresql://h:5432/db?password=hunter@hunter": "postgresql://***",
    "postgresql://me:hunter@hunter?hunter=hunter@h/db": "postgresql://***",
    "postgresql://me:hunter/db": "postgresql://***",
    "mssql+pyodbc://h/db;PWD=hunter hunter": "mssql+pyodbc://***",
}


def leaks(text):
    return [part for part in PARTS if part in text]


def configure(folder, data, **keys):
    return parse_config(
        ForecastConfig, {"data": {"time": "day", "targets": ["y"], **data}, "horizon": 1, **keys}, folder
    )


@pytest.mark.parametrize(("url", "shown"), SECRET_URLS.items())
def test_only_the_harmless_parts_of_a_url_are_stored_or_shown(tmp_path, url, shown):
    source = {"path": url, "query": "sales"}
    delivery = {"to": url, "format": "sql" if is_database(url) else "delta"}
    config = configure(
        tmp_path, source | {"join": [source]}, deliver=[delivery], output=url, tracking_uri=url, registry_uri=url
    )
    stored = config.without_credentials()
    assert stored["data"]["path"] == stored["deliver"][0]["to"] == stored["registry_uri"] == shown
    assert leaks(json.dumps(stored) + ui_hint(config)) == []
    message = redact(f"Cannot open {config.data.path}, or '{config.tracking_uri}': no answer.")
    assert message == redact(message) == f"Cannot open {shown}, or '{shown}': no answer."


@pytest.mark.parametrize(
    "url",
    [
        "postgresql+psycopg://[::1]:5432/shop?sslmode=require",
        "postgresql:///shop?host=/run/postgresql",
        r"mssql+pyodbc://h\sales/shop?driver=ODBC+Driver+18+for+SQL+Server",
        "sqlite:////me@home/year=2024/shop.db?timeout=30",
        "databricks-uc://profile",
        "abfss://box@shop.dfs.core.windows.net/year=2024/*.csv",
        "s3://bucket/week?.csv?endpoint_override=http://127.0.0.1:9000",
        "http://mlflow:5000",
        "/data/my shop/sales.csv",
    ],
)
def test_a_url_without_secrets_stays_as_it_is(url):
    assert escaped(url) == safe_uri(url) == redact(url) == url


def test_options_are_hidden_after_a_path_but_not_in_a_remedy():
    said = "No answer from /api?sig=hunter&region=eu. End the URL with `?options=-clock_timeout=30min`."
    assert redact(said) == said.replace("sig=hunter", "***")


@pytest.mark.parametrize("secret", ["top secret", "12/ab?c", "12/ab?c=d", "it's\"a:b", "ü#1"])
def test_the_driver_is_given_a_pasted_secret_whole(secret):
    url = sa.make_url(escaped(f"snowflake://me@corp:{secret}@h/db?token={secret}"))
    assert (url.username, url.password, url.host, url.query["token"]) == ("me@corp", secret, "h", secret)


def test_of_a_query_only_a_tables_name_is_stored(tmp_path):
    joins = ["public.stores", "select 1 -- hunter", {"query": "exec prices('hunter')"}]
    query = "select * from dblink('host=db password=hunter', 'table sales')"
    data = configure(tmp_path, {"path": "sqlite:///shop.db", "query": query, "join": joins}).without_credentials()[
        "data"
    ]
    assert [table["query"] for table in (data, *data["join"])] == ["***", "public.stores", "***", "***"]


@pytest.mark.parametrize(
    ("query", "reply", "shown"),
    [
        (
            "select 'password=top hunter'::int",
            'invalid input: "password=top hunter"',
            'invalid input: "password=*** ***"',
        ),
        ("select $x$hunter$x$::int -- don't", 'invalid input: "hunter"', 'invalid input: "***"'),
        ("select 'it's hunter'", "syntax error near 's hunter''", "syntax error near '*** ***''"),
        ("select frm t where 'hunter2'", "error near 't where 'hunt' at line 1", "error near 't where '***' at line 1"),
        ("select frm t /* hunter */", "error near 't /* hunter */' at line 1", "error near 't ***"),
        ("""select "Salez" from t where a = 'b' -- a column""", 'column "Salez" is absent', 'column "Salez" is absent'),
    ],
)
def test_a_servers_reply_does_not_repeat_a_querys_strings(query, reply, shown):
    assert redact_reply(reply, "postgresql://h/db", [query]) == shown


def test_a_drivers_reply_does_not_repeat_a_password_that_it_took_for_a_host():
    reply = redact_reply("failed to resolve host 'hunter'", "postgresql://h:5432/db?password=top@hunter")
    assert reply == "failed to resolve host '***'"


@pytest.mark.parametrize(
    ("override", "is_secret"),
    [
        ("data.path=snowflake://me:top secret@h/db", True),
        ("data.query=select 'hunter'", True),
        ("data.join=[select 1]", True),
        ("deliver=[{to: 'mysql://h/db?passwd=hunter'}]", True),
        ("webhook=https://chat.example/hunter", True),
        ("webhook=", False),
        ("data.query=public.sales", False),
        ("output=s3://bucket/out?region=eu", False),
    ],
)
def test_an_override_is_secret_if_a_manifest_would_not_hold_it(override, is_secret):
    assert holds_secret(override) == is_secret


@pytest.fixture
def shop(tmp_path):
    with closing(sqlite3.connect(tmp_path / "shop.db")) as database:
        stores(2).to_sql("sales", database, index=False)
    return "sqlite:///shop.db"


@pytest.mark.parametrize(
    "query",
    [
        "select * from sales where 'hunter' = ''",
        "select * from sales where 'password=hunter",
        "select 'hunter' as note, day, 'many' as y from sales",
        "exec sales_of('hunter')",
    ],
)
def test_a_query_that_fails_is_not_quoted(tmp_path, shop, query):
    config = configure(tmp_path, {"path": shop, "query": query})
    with pytest.raises(InputError) as refusal:
        open_source(config.data, config.output)
    assert leaks(str(refusal.value)) == []


def test_a_tracking_store_that_fails_is_named_without_its_password(tmp_path):
    tracker = Tracker(configure(tmp_path, {"path": "in"}, tracking_uri="unheard://me:hunter hunter@h/runs"), "night")
    assert tracker.run_id() is None
    assert "unheard://h/runs" in tracker.failure
    assert leaks(tracker.failure) == []


def test_a_night_writes_no_secret_into_any_file(tmp_path, shop, ray_cluster):
    data = {
        "path": shop,
        "query": "select * from sales where 'password=hunter2' <> ''",
        "join": ["select distinct store, 1 as size from sales /* hunter2 */"],
        "static": ["size"],
    }
    night = night_of(tmp_path, stores(2), data=data, deliver=[{"to": "unheard://me:hunter2 hunter2@h/plan"}])
    assert "unheard://h/plan" in night.run.faults[0]
    holders = [file.name for file in tmp_path.rglob("*") if file.is_file() and b"hunter2" in file.read_bytes()]
    assert holders == ["nightcast.yaml"]
