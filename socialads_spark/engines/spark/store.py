"""Delta tables through Spark, by the DataFrame and SQL API alone, which Spark Connect also has."""

import os
import re
import uuid
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import pyarrow as pa

from socialads_spark.engines.spark.dialect import arrow_schema, collect_arrow, quoted
from socialads_spark.engines.spark.errors import spark_errors
from socialads_spark.engines.spark.listing import SparkListing, hadoop_options
from socialads_spark.engines.spark.shipping import as_frame
from socialads_spark.errors import InputError
from socialads_spark.lake import local_folder
from socialads_spark.lake.publish import RUN_KEY, TABLES, Store
from socialads_spark.storage.locations import Location

if TYPE_CHECKING:
    from pyspark.sql import DataFrame, DataFrameWriter, SparkSession

_NAME_PART = r"[\w-]+|`(?:[^`]|``)+`"
_CATALOG_NAME = re.compile(rf"(?:{_NAME_PART})(?:\.(?:{_NAME_PART})){{0,2}}")

_NO_TABLE = re.compile(
    r"PATH_NOT_FOUND|DELTA_(PATH_DOES_NOT_EXIST|TABLE_NOT_FOUND|MISSING_DELTA_TABLE"
    r"|MISSING_TRANSACTION_LOG|SCHEMA_NOT_SET)|TABLE_OR_VIEW_NOT_FOUND"
)

# A site's `dynamic` would keep the partitions for which there are no new rows.
_WHOLE_TABLE = {"partitionOverwriteMode": "static"}

# Databricks turns these on by default, which shuts out readers and writers of older protocols.
_TABLE_PROPERTIES = {"delta.enableDeletionVectors": "false"}


def is_catalog_name(
    spark: "SparkSession", text: str, kind: Literal["table", "schema"] = "table"
) -> bool:
    """Whether the text names a table or schema that the catalog has. `./name` never does."""
    from pyspark.errors import AnalysisException

    if not _CATALOG_NAME.fullmatch(text):
        return False
    exists = spark.catalog.tableExists if kind == "table" else spark.catalog.databaseExists
    with spark_errors(InputError, f"Cannot look up {text}: "):
        try:
            return exists(quote_name(text))
        except AnalysisException:  # no such catalog, or more parts than it takes
            return False


def quote_name(name: str) -> str:
    """A dotted catalog name with each part in backticks."""
    parts = re.findall(_NAME_PART, name)
    return ".".join(part if part.startswith("`") else f"`{part}`" for part in parts)


def open_store(
    spark: "SparkSession",
    destination: str | os.PathLike[str],
    storage_options: Mapping[str, str] | None = None,
    staging: str | None = None,
) -> Store:
    if isinstance(destination, str) and _CATALOG_NAME.fullmatch(destination):
        if is_catalog_name(spark, destination, "schema"):
            return _CatalogSchema(spark, destination, storage_options, staging)
        if "." in destination and not Path(destination).is_dir():
            raise InputError(
                f"The catalog has no schema {destination}. Create it with CREATE SCHEMA, "
                f"or write ./{destination} for a folder."
            )
    location = Location.parse(destination, storage_options)
    folder = _Folder(spark, location, storage_options, staging)
    if not (location.scheme or folder.local_folder or Path(destination).is_absolute()):
        raise InputError(
            f"{destination} is no schema in the catalog, and this cluster does not share the "
            "working directory. Give an existing schema, an absolute path or a URI."
        )
    return folder


@dataclass(repr=False)  # the options may hold credentials
class _Tables(ABC):
    """What the two kinds of destination share. Each adds its own `replace` and `overwrite`."""

    spark: "SparkSession"
    place: Any  # the schema's name, or a Location
    storage_options: Mapping[str, str] | None
    staging: str | None
    local_folder: Path | None = None

    def __str__(self) -> str:
        return str(self.place)

    def probe_writable(self, tables: Iterable[str] = TABLES) -> None:
        with self._errors(OSError):
            self._probe(tables := list(tables))
            for name in self._sql_names(tables):
                # Fails on a table that is append-only or too new, and commits nothing.
                self.spark.sql(f"DELETE FROM {name} WHERE false")

    def schema(self, table: str) -> pa.Schema | None:
        with self._errors(InputError, f"Cannot open `{table}` at {self}: "):
            try:
                return arrow_schema(self._load(table).schema)
            except Exception as error:
                if not _NO_TABLE.search(str(error)):
                    raise
        return None

    def files(self, table: str) -> Iterable[str]:
        return []

    def read(self, table: str, where: str, columns: list[str] | None = None) -> pa.Table:
        with self._errors(InputError, f"Cannot read `{table}` at {self}: "):
            return collect_arrow(self._load(table).where(where).select(*columns or ["*"]))

    def counts(self, table: str) -> dict[str, int]:
        with self._errors(InputError, f"Cannot read `{table}` at {self}: "):
            return {row[0]: row[1] for row in self._load(table).groupBy(RUN_KEY).count().collect()}

    def vacuum(self, table: str) -> str | None:
        with self._errors(OSError, f"Cannot write `{table}` at {self}: "):
            for name in (names := self._sql_names([table])):
                self.spark.sql(f"VACUUM {name}").collect()
        return None if names else "Spark cannot VACUUM with --storage-options. Run it yourself"

    @abstractmethod
    def _probe(self, tables: list[str]) -> None: ...

    @abstractmethod
    def _sql_names(self, tables: list[str]) -> list[str]:
        """Return the names of the tables that exist, and that SQL can reach."""

    @abstractmethod
    def _load(self, table: str) -> "DataFrame": ...

    @contextmanager
    def _writing(self, table: str, rows: pa.Table) -> Iterator["DataFrame"]:
        errors = self._errors(OSError, f"Cannot write `{table}` at {self}: ")
        with errors, as_frame(self.spark, rows, self.staging, self.storage_options) as frame:
            yield frame

    def _errors(self, kind: type[Exception], prefix: str = "") -> AbstractContextManager[None]:
        return spark_errors(kind, prefix, dict(getattr(self.place, "options", ())))


class _Folder(_Tables):
    def __init__(self, spark: "SparkSession", place: Location, *others: Any) -> None:
        super().__init__(spark, place, *others)
        self._listing, self._options = SparkListing(spark), hadoop_options(spark, place)
        self.local_folder = place.local_path if self._listing.is_on_this_machine(place) else None
        self._has_delta = False

    def schema(self, table: str) -> pa.Schema | None:
        # Spark takes a tenth of a second to miss a table. Its first try shows that it has Delta.
        if self._has_delta and self.local_folder and not os.path.lexists(self.local_folder / table):
            return None
        schema, self._has_delta = super().schema(table), True
        return schema

    def files(self, table: str) -> Iterable[str]:
        if self.local_folder:
            return local_folder.files_under(self.local_folder / table)
        with self._errors(InputError, f"Cannot list {self}: "):
            names = self._listing.visible_names(self.place.child(table)) or []
        return [f"{table}/{name}".rstrip("/") for name in names]

    def replace(self, table: str, rows: pa.Table, where: str) -> None:
        with self._writing(table, rows) as frame:
            # Only for a new table: one that has since been clustered refuses a partition.
            writer = frame.write if self._exists(table) else frame.write.partitionBy(RUN_KEY)
            _save(
                writer, self._path(table), replaceWhere=where, mergeSchema="true", **self._options
            )

    def overwrite(self, table: str, rows: pa.Table) -> None:
        with self._writing(table, rows) as frame:
            _save(frame.write, self._path(table), overwriteSchema="true", **self._options)

    def _probe(self, tables: list[str]) -> None:
        if self.local_folder:
            return local_folder.probe_writable(self.local_folder, tables)
        # Spark cannot delete a file, but a write of no rows makes and removes a scratch folder.
        nothing = self.spark.sql("SELECT 0 AS part, 0 AS value WHERE false")
        writer = nothing.write.options(**self._options).partitionBy("part").mode("append")
        writer = writer.option("mapreduce.fileoutputcommitter.marksuccessfuljobs", "false")
        try:
            writer.parquet(self.place.spark_path)
        except Exception as error:
            # Another run's probe removed the scratch folder, so it could be made.
            if not re.search(r"FileNotFoundException.*_temporary", str(error)):
                raise

    def _sql_names(self, tables: list[str]) -> list[str]:
        found = [] if self._options else filter(self._exists, tables)  # SQL takes no options
        return [f"delta.{quoted(self._path(table))}" for table in found]

    def _load(self, table: str) -> "DataFrame":
        return self.spark.read.format("delta").options(**self._options).load(self._path(table))

    def _exists(self, table: str) -> bool:
        log = self._listing.names(self.place.child(table).child("_delta_log"))
        return any(name.endswith(".json") for name in log or [])

    def _path(self, table: str) -> str:
        return str(self.place.child(table).spark_path)


class _CatalogSchema(_Tables):
    def replace(self, table: str, rows: pa.Table, where: str) -> None:
        from pyspark.sql.functions import expr

        with self._writing(table, rows) as frame:
            if not self._sql_names([table]):
                self._create(table, frame)
            frame.writeTo(self._name(table)).option("mergeSchema", "true").overwrite(expr(where))

    def overwrite(self, table: str, rows: pa.Table) -> None:
        with self._writing(table, rows) as frame:
            writer = frame.writeTo(name := self._name(table)).using("delta")
            for key, value in _TABLE_PROPERTIES.items():
                writer = writer.tableProperty(key, value)
            try:
                writer.createOrReplace()
            except Exception as error:
                # So it fails, before it writes, from Spark 3.5.6 with Delta up to 3.3.2.
                if "does not support truncate in batch mode" not in str(error):
                    raise
                if self._sql_names([table]):
                    path = self.spark.sql(f"DESCRIBE DETAIL {name}").collect()[0]["location"]
                    _save(frame.write, path, overwriteSchema="true")
                else:
                    writer.create()

    def _create(self, table: str, rows: "DataFrame") -> None:
        """Create it empty: a killed CREATE ... AS SELECT leaves files that block the next one."""
        # The word `timestamp` alone means what spark.sql.timestampType says.
        kinds = ((column, {"timestamp": "timestamp_ltz"}.get(k, k)) for column, k in rows.dtypes)
        columns = ", ".join(f"{quoted(column)} {kind}" for column, kind in kinds)
        properties = ", ".join(f"'{key}' = '{on}'" for key, on in _TABLE_PROPERTIES.items())
        self.spark.sql(
            f"CREATE TABLE IF NOT EXISTS {self._name(table)} ({columns}) USING delta "
            f"PARTITIONED BY ({RUN_KEY}) TBLPROPERTIES ({properties})"
        )

    def _probe(self, tables: list[str]) -> None:
        for name in (existing := self._sql_names(tables)):  # asks for the right to write
            self.spark.sql(f"INSERT INTO {name} SELECT * FROM {name} WHERE false")
        if len(existing) < len(tables):
            probe = self._name(f"write_check_{uuid.uuid4().hex}")
            self.spark.sql(f"CREATE TABLE {probe} (value INT) USING delta")
            self.spark.sql(f"DROP TABLE {probe}")

    def _sql_names(self, tables: list[str]) -> list[str]:
        return list(filter(self.spark.catalog.tableExists, map(self._name, tables)))

    def _load(self, table: str) -> "DataFrame":
        return self.spark.table(self._name(table))

    def _name(self, table: str) -> str:
        return quote_name(f"{self.place}.{table}")


def _save(writer: "DataFrameWriter", path: str, **options: str) -> None:
    writer = writer.options(**options, **_WHOLE_TABLE, **_TABLE_PROPERTIES)
    writer.format("delta").mode("overwrite").save(path)
