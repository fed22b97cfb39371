"""What differs between SQL databases when a table is delivered: its types, its marks, locks and fast inserts."""

import re
from typing import Any, ClassVar

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import sqlalchemy as sa
from sqlalchemy.dialects import mssql, mysql
from sqlalchemy.schema import CreateColumn, SetConstraintComment, SetTableComment

from ...core.databases import LOCK_SECONDS, limit_lock_waits
from ...core.errors import InputError
from .ownership import OWNER_MARK, PREFIX, digest
from .rows import ORIGIN, RUN_ID

MARK = "nightcast_v1"


class _Spelt(sa.TypeDecorator):
    """As text, for a database that would drop a time's offset or round a decimal."""

    impl = sa.String(64)
    cache_ok = True

    def process_bind_param(self, value: Any, dialect: sa.Dialect) -> str | None:
        return None if value is None else str(value)


def key_of(column: str) -> str:
    """What a statement's parameter is called. A user's name need not be fit for that."""
    return column if column in (ORIGIN, RUN_ID) else f"column_{digest(column)}"


class SqlTable:
    """A table in any database, by SQLAlchemy's own means. Its comment holds the marks."""

    TEXT: ClassVar[sa.types.TypeEngine] = sa.Text().with_variant(sa.Unicode(1000), "oracle")  # it compares no CLOB
    TIME: ClassVar[sa.types.TypeEngine] = sa.DateTime()
    ZONED_TIME: ClassVar[sa.types.TypeEngine] = _Spelt()

    def __init__(self, connection: sa.Connection, name: str, schema: pa.Schema) -> None:
        self.connection = connection
        self.dialect = connection.dialect
        longest = self.dialect.max_identifier_length
        for each in (name, *schema.names):
            if len(each.encode()) > longest:  # PostgreSQL would cut it short in silence
                raise InputError(f"The name `{each}` has more than {longest} bytes. Shorten it.")
        columns = [sa.Column(each.name, self.type_of(each.type), key=key_of(each.name), quote=True) for each in schema]
        self.table = sa.Table(name, sa.MetaData(), *columns, quote=True)
        self.quoted = self.dialect.identifier_preparer.format_table(self.table)
        # It says that Nightcast created the table, and does not fit a copy under another name.
        self.mark = f"{MARK}_{digest(name)}"

    def type_of(self, kind: pa.DataType) -> sa.types.TypeEngine:
        if pa.types.is_timestamp(kind):
            return self.ZONED_TIME if kind.tz else self.TIME
        if pa.types.is_decimal(kind):
            return sa.Numeric(kind.precision, kind.scale)
        plain: dict[pa.DataType, sa.types.TypeEngine] = {
            pa.int64(): sa.BigInteger(),
            pa.float64(): sa.Double(),
            pa.date32(): sa.Date(),
            pa.bool_(): sa.Boolean(),
            pa.binary(): sa.LargeBinary(),
            pa.string(): self.TEXT,
        }
        return plain[kind]

    def take_turn(self) -> None:
        """Two deliveries at once would not see each other's rows, and both would stay."""

    def create(self) -> None:
        if not self.dialect.supports_comments:
            raise InputError("That database has no comments on tables, so Nightcast could not tell its own from yours.")
        self.table.comment = self.mark
        self.table.create(self.connection)

    def marks(self) -> str:
        """Text that holds the table's mark and its owner's, if it has them."""
        return sa.inspect(self.connection).get_table_comment(self.table.name)["text"] or ""

    def set_owner(self, mark: str) -> None:
        self.table.comment = f"{OWNER_MARK.sub('', self.marks()).strip()} {mark}"
        self.connection.execute(SetTableComment(self.table))

    def held_types(self) -> dict[str, str]:
        """Those of the columns that exist, as SQL writes them."""
        columns = sa.inspect(self.connection).get_columns(self.table.name)
        known = [column for column in columns if not isinstance(column["type"], sa.types.NullType)]
        return {column["name"]: column["type"].compile(self.dialect) for column in known}

    def add(self, column: sa.Column) -> None:
        definition = CreateColumn(column).compile(dialect=self.dialect)
        self.connection.exec_driver_sql(f"ALTER TABLE {self.quoted} ADD {definition}")

    def allow_deletes(self) -> None:
        """Before rows are deleted."""

    def insert(self, batch: pa.RecordBatch) -> None:
        """Many databases have no NaN or infinity, so those become null."""
        columns = [
            pc.if_else(pc.is_finite(column), column, None) if pa.types.is_floating(column.type) else column
            for column in batch.columns
        ]
        self.connection.execute(self.table.insert(), pa.record_batch(columns, self.table.c.keys()).to_pylist())

    def analyse(self) -> None:
        """After rows are inserted."""


class _Postgres(SqlTable):
    """A constraint is the mark, as catalogues rewrite a table's comment. The constraint's comment is the owner's."""

    ZONED_TIME = sa.DateTime(timezone=True)

    def take_turn(self) -> None:
        self.connection.exec_driver_sql("SET TRANSACTION ISOLATION LEVEL READ COMMITTED")  # to see what was waited for
        limit_lock_waits(self.connection)
        lock = sa.literal(int(digest(self.table.name), 16), sa.BigInteger)
        self.connection.execute(sa.select(sa.func.pg_advisory_xact_lock(lock)))

    def create(self) -> None:
        self.table.append_constraint(sa.CheckConstraint("1 = 1", name=self.mark))
        self.table.create(self.connection)
        self._identify_by_whole_rows()

    def marks(self) -> str:
        constraints = sa.inspect(self.connection).get_check_constraints(self.table.name)
        return " ".join(f"{each['name']} {each.get('comment') or ''}" for each in constraints)

    def set_owner(self, mark: str) -> None:
        if self._holds("pg_has_role(relowner, 'USAGE')"):  # a role that may only write rows can set no comment
            constraint = sa.CheckConstraint("1 = 1", name=self.mark, comment=mark, table=self.table)
            self.connection.execute(SetConstraintComment(constraint))

    def allow_deletes(self) -> None:
        """Only if need be, as readers wait from an ALTER TABLE to the commit."""
        has_no_key = "relreplident = 'd' and not exists (select from pg_index where indrelid = c.oid and indisprimary)"
        published = "select from pg_publication_tables where tablename = relname"
        if self._holds(f"{has_no_key} and exists ({published})"):
            self._identify_by_whole_rows()

    def insert(self, batch: pa.RecordBatch) -> None:
        """One COPY for each batch: within one, the driver would buffer whatever the server has not yet taken."""
        if self.dialect.driver != "psycopg" or pa.binary() in batch.schema.types:
            return super().insert(batch)
        from psycopg import Error, sql

        text = pa.BufferOutputStream()
        pyarrow.csv.write_csv(batch, text, pyarrow.csv.WriteOptions(include_header=False))
        columns = sql.SQL(", ").join(map(sql.Identifier, batch.schema.names))
        template = sql.SQL("COPY {} ({}) FROM STDIN (FORMAT csv, ENCODING 'UTF8')")
        statement = template.format(sql.Identifier(self.table.name), columns)
        driver: Any = self.connection.connection.driver_connection
        try:
            with driver.cursor() as cursor, cursor.copy(statement) as copy:
                copy.write(memoryview(text.getvalue()).cast("B"))
        except Error as error:
            if driver.broken:
                self.connection.invalidate()
            raise sa.exc.DBAPIError(None, None, error, connection_invalidated=driver.closed) from None

    def analyse(self) -> None:
        """Or the next query is planned for last night's `run_id`."""
        self.connection.exec_driver_sql(f"ANALYZE {self.quoted}")

    def _identify_by_whole_rows(self) -> None:
        """Under logical replication, a table without a key refuses any DELETE otherwise."""
        self.connection.exec_driver_sql(f"ALTER TABLE {self.quoted} REPLICA IDENTITY FULL")

    def _holds(self, condition: str) -> bool:
        query = sa.text(f"select {condition} from pg_class c where oid = to_regclass(quote_ident(:name))")
        return bool(self.connection.scalar(query, {"name": self.table.name}))


class _Sqlite(SqlTable):
    """It has no comments. The mark is a constraint, and the owner's is the name of an empty index."""

    def type_of(self, kind: pa.DataType) -> sa.types.TypeEngine:
        return _Spelt() if pa.types.is_decimal(kind) else super().type_of(kind)

    def take_turn(self) -> None:
        self.connection.exec_driver_sql(f"PRAGMA busy_timeout = {LOCK_SECONDS * 1000}")
        self.connection.exec_driver_sql("BEGIN IMMEDIATE")  # the driver would leave CREATE TABLE outside of it

    def create(self) -> None:
        self.table.append_constraint(sa.CheckConstraint("1 = 1", name=self.mark))
        self.table.create(self.connection)

    def marks(self) -> str:
        """SQLAlchemy's parser of constraints is misled by unusual names."""
        definitions = sa.text("select group_concat(sql, ' ') from sqlite_master where tbl_name = :name")
        return self.connection.scalar(definitions, {"name": self.table.name}) or ""

    def set_owner(self, mark: str) -> None:
        index = f"{mark}_{digest(self.table.name)}"  # no two indexes of a database may share a name
        for name in [index, *re.findall(rf"{PREFIX}\w+", self.marks())]:
            self.connection.exec_driver_sql(f"DROP INDEX IF EXISTS {name}")
        self.connection.exec_driver_sql(f"CREATE INDEX {index} ON {self.quoted} ({RUN_ID}) WHERE 0")


class _MySql(SqlTable):
    TEXT = mysql.TEXT(charset="utf8mb4", collation="utf8mb4_bin")  # by default, the ids `a` and `A` would be equal
    TIME = mysql.DATETIME(fsp=6)

    def take_turn(self) -> None:
        """The lock lasts until the connection is closed."""
        seconds = limit_lock_waits(self.connection)
        name = f"nightcast_{digest(f'{self.connection.engine.url.database}.{self.table.name}')}"
        if not self.connection.scalar(sa.select(sa.func.get_lock(name, seconds))):
            raise TimeoutError("Another delivery is still writing to the table")

    def create(self) -> None:
        self.table.dialect_kwargs[f"{self.dialect.name}_engine"] = "InnoDB"  # the others have no transactions
        super().create()


class _DuckDb(SqlTable):
    TIME = sa.TIMESTAMP()
    ZONED_TIME = sa.TIMESTAMP(timezone=True)

    def held_types(self) -> dict[str, str]:
        """Its SQLAlchemy dialect asks for catalogues that only PostgreSQL has."""
        return {row[0]: row[1] for row in self.connection.exec_driver_sql(f"DESCRIBE {self.quoted}")}

    def insert(self, batch: pa.RecordBatch) -> None:
        """It reads Arrow directly, and is slow row by row."""
        driver: Any = self.connection.connection.driver_connection
        driver.register("nightcast_batch", pa.table(batch))
        self.connection.exec_driver_sql(f"INSERT INTO {self.quoted} BY NAME SELECT * FROM nightcast_batch")


class _SqlServer(SqlTable):
    TEXT = mssql.NVARCHAR()
    TIME = mssql.DATETIME2()
    ZONED_TIME = mssql.DATETIMEOFFSET()


TABLES: dict[str, type[SqlTable]] = {
    "postgresql": _Postgres,
    "sqlite": _Sqlite,
    "mysql": _MySql,
    "mariadb": _MySql,
    "duckdb": _DuckDb,
    "mssql": _SqlServer,
}
