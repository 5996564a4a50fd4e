"""Getting tables to the executors: through a shared folder, or as files that Spark copies."""

import atexit
import functools
import hashlib
import os
import shutil
import signal
import stat
import tempfile
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING

import pyarrow as pa

from socialads_spark.engines.spark.dialect import (
    create_frame,
    is_connect,
    is_local,
    plain_schema,
    spark_schema,
)
from socialads_spark.engines.spark.errors import spark_errors
from socialads_spark.engines.spark.worker import Shipped, emit_rows
from socialads_spark.errors import InputError
from socialads_spark.storage.locations import Location
from socialads_spark.storage.staging import StagedTable, Staging

if TYPE_CHECKING:
    from pyspark.sql import DataFrame, SparkSession

DIRECT_BYTES = 16 << 20  # larger tables bypass the heap of the driver's JVM
SLICE_BYTES = 128 << 20  # of a large table, for one task

_open_folders: dict[Staging, int] = {}  # each with the process that made it


def open_staging(
    spark: "SparkSession", parent: str | None, storage_options: Mapping[str, str] | None
) -> Staging:
    """A new folder under `--staging`, or a temporary one where Spark is one local process."""
    if parent is None:
        if not is_local(spark):
            return Staging()
        parent = tempfile.gettempdir()
    folder = Location.parse(parent, storage_options).child(f"socialads-{uuid.uuid4().hex}")
    filesystem, path = folder.filesystem()
    try:
        filesystem.create_dir(path)
    except OSError as error:
        problem = f"--staging: cannot write there ({folder.redact(str(error))})"
        raise InputError(f"{problem}. Give another folder.") from None
    if folder.local_path:
        _shut_out_readers(folder.local_path)
    return _removed_on_sigterm(Staging(folder))


def _shut_out_readers(folder: Path) -> None:
    """Executors may run as another user, but must write here. So only writers need to read."""
    with suppress(OSError):  # some mounts have no modes
        mode = stat.S_IMODE(folder.stat().st_mode)
        for writing, access in ((stat.S_IWGRP, stat.S_IRWXG), (stat.S_IWOTH, stat.S_IRWXO)):
            mode = mode if mode & writing else mode & ~access
        folder.chmod(mode)


def close_staging(staging: Staging) -> None:
    staging.remove()
    _open_folders.pop(staging, None)
    if not _open_folders:
        _swap_handler(_terminate, signal.SIG_DFL)


def _removed_on_sigterm(staging: Staging) -> Staging:
    """Schedulers stop a job with SIGTERM, which runs no `finally`. A program's handler stays."""
    _open_folders[staging] = os.getpid()
    _swap_handler(signal.SIG_DFL, _terminate)
    return staging


def _swap_handler(old: "signal._HANDLER", new: "signal._HANDLER") -> None:
    if signal.getsignal(signal.SIGTERM) == old:
        with suppress(ValueError):  # only the main thread may
            signal.signal(signal.SIGTERM, new)


def _terminate(number: int, _: object) -> None:
    try:
        for staging, process in list(_open_folders.items()):
            if process == os.getpid():  # a forked child inherits the handler
                staging.remove()
    finally:
        signal.signal(number, signal.SIG_DFL)
        signal.raise_signal(number)


def share_table(spark: "SparkSession", staging: Staging, table: pa.Table) -> StagedTable:
    return staging.put(table) if staging.folder else _ship_table(spark, table)


@contextmanager
def as_frame(
    spark: "SparkSession",
    rows: pa.Table,
    staging_parent: str | None,
    storage_options: Mapping[str, str] | None,
) -> Iterator["DataFrame"]:
    """The rows as a DataFrame, which is good until the block ends."""
    schema, plain = spark_schema(rows.schema), plain_schema(rows.schema)
    if rows.nbytes <= DIRECT_BYTES:
        yield create_frame(spark, rows).coalesce(1)
        return
    staging = open_staging(spark, staging_parent, storage_options)
    try:
        step = max(1, len(rows) * SLICE_BYTES // rows.nbytes)
        slices = [
            share_table(spark, staging, rows.slice(start, step).cast(plain))
            for start in range(0, len(rows), step)
        ]
        numbers = spark.range(0, len(slices), 1, len(slices))
        yield numbers.mapInArrow(functools.partial(emit_rows, slices), schema)
    finally:
        close_staging(staging)


def _ship_table(spark: "SparkSession", table: pa.Table) -> Shipped:
    """Files are named by content, as Spark ignores or refuses a name that it has seen."""
    draft = _outbox() / uuid.uuid4().hex
    with pa.ipc.new_file(str(draft), table.schema) as out:
        out.write_table(table)
    with draft.open("rb") as file:
        digest = hashlib.file_digest(file, "sha256").hexdigest()
    path = draft.replace(draft.with_name(f"{digest[:32]}.arrow"))
    _add_file(spark, path)
    return Shipped(path)


@functools.cache
def _add_file(spark: "SparkSession", path: Path) -> None:
    with spark_errors(InputError, "Give --staging, a folder that all executors can reach: "):
        if is_connect(spark):
            spark.addArtifacts(str(path), file=True)
        else:
            spark.sparkContext.addFile(path.as_uri())


@functools.cache
def ship_wheel(spark: "SparkSession") -> None:
    """`--py-files` puts our wheel on the driver's path alone. Executors take it named as a zip."""
    if (archive := Path(__file__).parents[3]).suffix == ".whl":
        renamed = shutil.copyfile(archive, _outbox() / f"{archive.stem}.zip")
        spark.sparkContext.addPyFile(str(renamed))


@functools.cache
def _outbox() -> Path:
    """It lasts as long as the process: an executor that joins later fetches every added file."""
    folder = tempfile.mkdtemp(prefix="socialads-")
    atexit.register(_removed_on_sigterm(Staging(Location.parse(folder))).remove)
    return Path(folder)
