"""Reaching and listing files as Spark does, by the DataFrame API, which Spark Connect also has."""

import functools
import os
import posixpath
import re
from contextlib import closing
from itertools import islice
from typing import TYPE_CHECKING, Any
from urllib.parse import unquote

from socialads_spark.engines.spark.dialect import is_connect
from socialads_spark.engines.spark.errors import spark_errors
from socialads_spark.errors import InputError
from socialads_spark.sources.files.listing import COMMIT_MARK, LOG_FOLDERS, SUCCESS, Listing
from socialads_spark.storage.locations import Location, is_secret

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

# HDFS takes a path below a file for a breach of permissions.
_NOTHING_THERE = re.compile(r"PATH_NOT_FOUND|Path does not exist|is not a directory")
_PARTITION_DEPTHS = range(5)  # as in year/month/day/hour
_ENDPOINT = "fs.s3a.endpoint"
_REDACTED_BY_SPARK = re.compile(r"secret|password|token|access\.key")  # its default


@functools.lru_cache(maxsize=1)
def _default_file_system(spark: Any) -> str:
    # `spark.conf` does not see Hadoop's settings, and a first query would take seconds.
    return str(spark._jsparkSession.sessionState().newHadoopConf().get("fs.defaultFS"))


def hadoop_options(spark: "SparkSession", location: Location) -> dict[str, str]:
    """Return the options with which Spark's readers and writers reach a location."""
    options = location.spark_options()
    # Spark hands its driver's keys to the executors, but not all that says where the server is.
    inherited = location.spark_options(with_environment=True)
    if _ENDPOINT in inherited and not is_connect(spark):
        site_has_endpoint = spark.sparkContext.getConf().contains(f"spark.hadoop.{_ENDPOINT}")
        options = options if site_has_endpoint else inherited
    # Each secret moves to a name that Spark keeps out of its event log and its web pages. Hadoop
    # expands `${name}` in a value. Delta passes on only the names that begin with `fs.`.
    for number, (name, value) in enumerate(list(options.items())):
        if is_secret(name) and not _REDACTED_BY_SPARK.search(name):
            stand_in = f"fs.socialads.secret.{number}"
            options |= {name: f"${{{stand_in}}}", stand_in: value}
    return options


class SparkListing(Listing):
    def __init__(self, spark: "SparkSession") -> None:
        self.spark = spark

    def is_on_this_machine(self, location: Location) -> bool:
        """Say whether Spark and this process see the same files at the location."""
        if location.local_path is None or is_connect(self.spark):
            return False
        return location.scheme == "file" or _default_file_system(self.spark).startswith("file:")

    def exists(self, location: Location) -> bool:
        if self.is_on_this_machine(location):
            return super().exists(location)
        return self.visible_names(location) is not None

    def names(self, root: Location, pattern: str = "") -> list[str] | None:
        if self.is_on_this_machine(root):
            return super().names(root, pattern)
        names = self.visible_names(root, pattern)
        if names:  # Spark lists a log's folder only when it is asked for by name
            for depth in range(1, max(name.count("/") for name in names) + 1):
                logs = "*/" * depth + f"{{{','.join(LOG_FOLDERS)}}}"
                names += self.visible_names(root, logs) or []
        elif names is not None:  # it never lists SUCCESS, but tells whether a pattern matches one
            marks = (posixpath.join(pattern, "*/" * depth, SUCCESS) for depth in _PARTITION_DEPTHS)
            names += islice((m for m in marks if self.visible_names(root, m) is not None), 1)
        return names

    def commit_marks(self, folder: Location) -> dict[str, bytes]:
        """No DataFrame can hold a file whose name begins with `_`, so this needs the JVM."""
        is_connected = is_connect(self.spark)
        if self.is_on_this_machine(folder) or (is_connected and folder.local_path):
            return super().commit_marks(folder)
        # Databricks, which alone has that function, obeys the marks as it lists.
        is_databricks = "DATABRICKS_RUNTIME_VERSION" in os.environ
        if is_databricks or self.spark.catalog.functionExists("current_version"):
            return {}
        if is_connected:
            return self._marks_without_spark(folder)
        spark: Any = self.spark
        with spark_errors(OSError, "", dict(folder.options)):
            settings = spark._jsparkSession.sessionState().newHadoopConf()
            for name, value in hadoop_options(spark, folder).items():
                settings.set(name, value)
            pattern = spark._jvm.org.apache.hadoop.fs.Path(f"{folder.spark_pattern}/_*")
            filesystem, marks = pattern.getFileSystem(settings), {}
            for path in (entry.getPath() for entry in filesystem.globStatus(pattern)):
                if COMMIT_MARK.fullmatch(path.getName()):
                    with closing(filesystem.open(path)) as file:
                        content = spark._jvm.org.apache.commons.io.IOUtils.toByteArray(file)
                    marks[path.getName()] = bytes(content)
            return marks

    def _marks_without_spark(self, folder: Location) -> dict[str, bytes]:
        """Read them from the client, if there are any. That much the server can tell."""
        if self.visible_names(folder, "_{started,committed}_*") is None:
            return {}
        try:
            return super().commit_marks(folder)
        except (InputError, OSError) as error:
            raise InputError(
                f"{folder} has Databricks' commit marks, which tell the files that count. This "
                "Spark Connect server does not obey them, and the client cannot read them "
                f"({folder.redact(str(error))}). Give the client access with --storage-options, "
                "or write the table as Delta."
            ) from None

    def visible_names(
        self, root: Location, pattern: str = "", committed: bool = False
    ) -> list[str] | None:
        """With `committed`, only the files that a streaming job's log lists."""
        path = f"{root.spark_pattern}/{pattern}" if pattern else root.spark_pattern
        reader = self.spark.read.format("binaryFile").options(**hadoop_options(self.spark, root))
        reader = reader.option("recursiveFileLookup", not committed)
        with spark_errors(OSError, "", dict(root.options)):
            try:
                # Given one path, Spark looks for a stream's log, and logs a trace if none is there.
                files = reader.load(path if committed else [path, path])
                return sorted({relative_name(uri, root) for uri in files.inputFiles()})
            except Exception as error:
                if _NOTHING_THERE.search(str(error)):
                    return None
                raise


def relative_name(uri: str, root: Location) -> str:
    """Return a file's path from the root. Spark may add a host, and takes out `.` and `..`."""
    below_host = root.path.partition("/")[2]
    top = posixpath.normpath(f"/{below_host}").rstrip("/")
    return re.sub(r"^[\w+.-]+:(//[^/]*)?", "", unquote(uri)).removeprefix(top).lstrip("/")
