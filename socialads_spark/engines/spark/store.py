"""Delta tables through Spark, by the DataFrame and SQL API alone, which Spark Connect also has."""

import functools
import os
import re
import uuid
from collections.abc import Iterable, Mapping
from contextlib import AbstractContextManager
from pathlib import Path
from typing import TYPE_CHECKING, Literal

import pyarrow as pa

from socialads_spark.engines.spark.columns import quoted
from socialads_spark.engines.spark.dialect import (
    arrow_schema,
    cannot_replace_by_name,
    collect_arrow,
)
from socialads_spark.engines.spark.errors import spark_errors
from socialads_spark.engines.spark.listing import SparkListing, is_on_this_machine
from socialads_spark.engines.spark.options import hadoop_options
from socialads_spark.engines.spark.shipping import as_frame
from socialads_spark.errors import InputError
from socialads_spark.lake import local_folder
from socialads_spark.lake.publish import RUN_KEY, TABLES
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


class SparkStore:
    """The result tables in a catalog schema, or under a folder or URI."""

    def __init__(
        self,
        spark: "SparkSession",
        destination: str | os.PathLike[str],
        storage_options: Mapping[str, str] | None = None,
        staging: str | None = None,
    ) -> None:
        self._spark = spark
        self._as_frame = functools.partial(
            as_frame, spark, staging_parent=staging, storage_options=storage_options
        )
        self._place = _find_place(spark, destination, storage_options)
        self.local_folder, self._has_delta = self._place.local_folder, False

    def __str__(self) -> str:
        return str(self._place)

    def probe_writable(self, tables: Iterable[str] = TABLES) -> None:
        tables = list(tables)
        if self.local_folder:
            local_folder.probe_writable(self.local_folder, tables)
        with spark_errors(OSError, "", self._place.secrets):
            if not self.local_folder:
                self._place.probe_writable(tables)
            for name in self._place.sql_names(tables):
                # Fails on a table that is append-only or too new, and commits nothing.
                self._spark.sql(f"DELETE FROM {name} WHERE false")

    def schema(self, table: str) -> pa.Schema | None:
        # Spark takes a tenth of a second to miss a table. Its first try shows that it has Delta.
        if self._has_delta and self.local_folder and not os.path.lexists(self.local_folder / table):
            return None
        with spark_errors(InputError, f"Cannot open `{table}` at {self}: ", self._place.secrets):
            try:
                return arrow_schema(self._place.load(table).schema)
            except Exception as error:
                if not _NO_TABLE.search(str(error)):
                    raise
        self._has_delta = True
        return None

    def files(self, table: str) -> Iterable[str]:
        if self.local_folder:
            return local_folder.files_under(self.local_folder / table)
        with spark_errors(InputError, f"Cannot list {self}: ", self._place.secrets):
            return self._place.files(table)

    def read(self, table: str, where: str, columns: list[str] | None = None) -> pa.Table:
        with spark_errors(InputError, f"Cannot read `{table}` at {self}: ", self._place.secrets):
            return collect_arrow(self._place.load(table).where(where).select(*columns or ["*"]))

    def replace(self, table: str, rows: pa.Table, where: str) -> None:
        with self._writing(table), self._as_frame(rows) as frame:
            self._place.replace(table, frame, where)

    def overwrite(self, table: str, rows: pa.Table) -> None:
        with self._writing(table), self._as_frame(rows) as frame:
            self._place.overwrite(table, frame)

    def counts(self, table: str) -> dict[str, int]:
        with spark_errors(InputError, f"Cannot read `{table}` at {self}: ", self._place.secrets):
            return {
                row[0]: row[1] for row in self._place.load(table).groupBy(RUN_KEY).count().collect()
            }

    def vacuum(self, table: str) -> str | None:
        with self._writing(table):
            for name in (names := self._place.sql_names([table])):
                self._spark.sql(f"VACUUM {name}").collect()
        return None if names else "Spark cannot VACUUM with --storage-options. Run it yourself"

    def _writing(self, table: str) -> AbstractContextManager[None]:
        return spark_errors(OSError, f"Cannot write `{table}` at {self}: ", self._place.secrets)


class _Folder:
    def __init__(self, spark: "SparkSession", location: Location) -> None:
        self._spark = spark
        self._location = location
        self._options = hadoop_options(spark, location)
        self.secrets = dict(location.options)
        self.local_folder = location.local_path if is_on_this_machine(spark, location) else None

    def __str__(self) -> str:
        return str(self._location)

    def probe_writable(self, tables: list[str]) -> None:
        # Spark cannot delete a file, but a write of no rows makes and removes a scratch folder.
        nothing = self._spark.sql("SELECT 0 AS part, 0 AS value WHERE false")
        writer = nothing.write.options(**self._options).partitionBy("part").mode("append")
        writer = writer.option("mapreduce.fileoutputcommitter.marksuccessfuljobs", "false")
        try:
            writer.parquet(self._location.spark_path)
        except Exception as error:
            # Another run's probe removed the scratch folder, so it could be made.
            if not re.search(r"FileNotFoundException.*_temporary", str(error)):
                raise

    def sql_names(self, tables: list[str]) -> list[str]:
        """Of those that exist; none where it takes storage options, which SQL cannot be given."""
        found = [] if self._options else filter(self._exists, tables)
        return [f"delta.{quoted(self._location.child(table).spark_path)}" for table in found]

    def _exists(self, table: str) -> bool:
        log = SparkListing(self._spark).names(self._location.child(table).child("_delta_log"))
        return any(name.endswith(".json") for name in log or [])

    def files(self, table: str) -> list[str]:
        names = SparkListing(self._spark).visible_names(self._location.child(table)) or []
        return [f"{table}/{name}".rstrip("/") for name in names]

    def load(self, table: str) -> "DataFrame":
        reader = self._spark.read.format("delta").options(**self._options)
        return reader.load(self._location.child(table).spark_path)

    def replace(self, table: str, rows: "DataFrame", where: str) -> None:
        # Only for a new table: one that has since been clustered refuses a partition.
        writer = rows.write if self._exists(table) else rows.write.partitionBy(RUN_KEY)
        self._save(table, writer, replaceWhere=where, mergeSchema="true")

    def overwrite(self, table: str, rows: "DataFrame") -> None:
        self._save(table, rows.write, overwriteSchema="true")

    def _save(self, table: str, writer: "DataFrameWriter", **how: str) -> None:
        _save(writer, self._location.child(table).spark_path, **how, **self._options)


class _CatalogSchema:
    def __init__(self, spark: "SparkSession", name: str) -> None:
        self._spark = spark
        self._name = name
        self.secrets: dict[str, str] = {}
        self.local_folder: Path | None = None

    def __str__(self) -> str:
        return self._name

    def probe_writable(self, tables: list[str]) -> None:
        existing = self.sql_names(tables)
        for name in existing:  # asks for the right to write, and commits nothing
            self._spark.sql(f"INSERT INTO {name} SELECT * FROM {name} WHERE false")
        if len(existing) < len(tables):
            probe = self._full_name(f"write_check_{uuid.uuid4().hex}")
            self._spark.sql(f"CREATE TABLE {probe} (value INT) USING delta")
            self._spark.sql(f"DROP TABLE {probe}")

    def sql_names(self, tables: list[str]) -> list[str]:
        return [name for name in map(self._full_name, tables) if self._exists(name)]

    def files(self, table: str) -> list[str]:
        return []

    def load(self, table: str) -> "DataFrame":
        return self._spark.table(self._full_name(table))

    def replace(self, table: str, rows: "DataFrame", where: str) -> None:
        from pyspark.sql.functions import expr

        name = self._created(table, rows)
        rows.writeTo(name).option("mergeSchema", "true").overwrite(expr(where))

    def overwrite(self, table: str, rows: "DataFrame") -> None:
        name = self._full_name(table)
        writer = rows.writeTo(name).using("delta")
        for key, value in _TABLE_PROPERTIES.items():
            writer = writer.tableProperty(key, value)
        try:
            writer.createOrReplace()
        except Exception as error:
            if not cannot_replace_by_name(error):
                raise
            if self._exists(name):
                path = self._spark.sql(f"DESCRIBE DETAIL {name}").collect()[0]["location"]
                _save(rows.write, path, overwriteSchema="true")
            else:
                writer.create()

    def _created(self, table: str, rows: "DataFrame") -> str:
        """Created empty: a killed CREATE ... AS SELECT leaves files that block the next one."""
        name = self._full_name(table)
        if not self._exists(name):
            # The word `timestamp` alone means what spark.sql.timestampType says.
            kinds = (
                (column, {"timestamp": "timestamp_ltz"}.get(k, k)) for column, k in rows.dtypes
            )
            columns = ", ".join(f"{quoted(column)} {kind}" for column, kind in kinds)
            properties = ", ".join(f"'{key}' = '{on}'" for key, on in _TABLE_PROPERTIES.items())
            self._spark.sql(
                f"CREATE TABLE IF NOT EXISTS {name} ({columns}) USING delta "
                f"PARTITIONED BY ({RUN_KEY}) TBLPROPERTIES ({properties})"
            )
        return name

    def _full_name(self, table: str) -> str:
        return quote_name(f"{self._name}.{table}")

    def _exists(self, full_name: str) -> bool:
        return self._spark.catalog.tableExists(full_name)


def _save(writer: "DataFrameWriter", path: str, **options: str) -> None:
    writer = writer.options(**options, **_WHOLE_TABLE, **_TABLE_PROPERTIES)
    writer.format("delta").mode("overwrite").save(path)


def _find_place(
    spark: "SparkSession",
    destination: str | os.PathLike[str],
    storage_options: Mapping[str, str] | None,
) -> _Folder | _CatalogSchema:
    if isinstance(destination, str) and _CATALOG_NAME.fullmatch(destination):
        if is_catalog_name(spark, destination, "schema"):
            return _CatalogSchema(spark, destination)
        if "." in destination and not Path(destination).is_dir():
            raise InputError(
                f"The catalog has no schema {destination}. Create it with CREATE SCHEMA, "
                f"or write ./{destination} for a folder."
            )
    location = Location.parse(destination, storage_options)
    folder = _Folder(spark, location)
    if not (location.scheme or folder.local_folder or Path(destination).is_absolute()):
        raise InputError(
            f"{destination} is no schema in the catalog, and this cluster does not share the "
            "working directory. Give an existing schema, an absolute path or a URI."
        )
    return folder
