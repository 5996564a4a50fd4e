"""Writing a run to the three result tables, and reading it back whole.

Delta has no transaction across tables. So each table is replaced in one commit, `runs` last, and
every row carries an `attempt` label by which a reader tells whether the three belong together.
"""

import hashlib
import json
import random
import re
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, Protocol

import pyarrow as pa

from socialads_spark.errors import InputError
from socialads_spark.lake.canonical import canonical, digest
from socialads_spark.lake.local_folder import locked
from socialads_spark.lake.results import FORMAT_VERSION, RunTables, added_after, result_schemas
from socialads_spark.sources.times.parsing import DAY

TABLES = ("allocations", "ad_results", "runs")  # in the order of writing
RUN_KEY = "run_key"
ATTEMPT = "attempt"
Row = dict[str, Any]

LABEL_ROWS = 1 << 16
WRITE_TRIES = 20
MOST_WAVES = 14  # that a market learns from; older ones would weigh under a hundredth of the latest
READ_PAUSES = (0.1, 0.4, 1.5)  # seconds given to a writer that may be between two tables

# What a first write leaves if it is killed before its commit, and hidden files.
_DEBRIS = re.compile(rf"(^|/)({RUN_KEY}=[0-9a-f]+/|_delta_log/|\.[^/]*$)")


class WriteConflict(RuntimeError):
    """Another writer committed first. Nothing was changed, and trying again is safe."""


class Store(Protocol):
    """A destination's tables, as one engine reaches them. `str` names it, without credentials."""

    @property
    def local_folder(self) -> Path | None:
        """The destination, if it is a folder on this machine."""

    def probe_writable(self, tables: Iterable[str] = TABLES) -> None:
        """Raise OSError if the tables could not be written."""

    def schema(self, table: str) -> pa.Schema | None:
        """The table's columns, or None if there is no such table."""

    def files(self, table: str) -> Iterable[str]:
        """The files in the place of a table that does not exist."""

    def read(self, table: str, where: str, columns: list[str] | None = None) -> pa.Table:
        """The rows that meet a SQL condition, at one version; by default with all columns."""

    def replace(self, table: str, rows: pa.Table, where: str) -> None:
        """In one commit, put `rows` in place of those that meet a SQL condition.

        Creates the table, partitioned by RUN_KEY, if need be. May raise WriteConflict.
        """

    def overwrite(self, table: str, rows: pa.Table) -> None:
        """In one commit, put `rows` in place of the whole table."""

    def counts(self, table: str) -> dict[str, int]:
        """The number of rows of each RUN_KEY that has any."""

    def vacuum(self, table: str) -> str | None:
        """Delete the files that the table no longer retains, or return why it cannot be done."""


def run_key(run_id: str) -> str:
    """A stand-in for the run id that is safe in SQL and in a path."""
    if not run_id:
        raise InputError("The run id is empty. Give any other text, or none to have one made.")
    try:
        return hashlib.sha256(run_id.encode()).hexdigest()[:32]
    except UnicodeEncodeError:
        raise InputError(f"The run id {run_id!r} is not valid Unicode text.") from None


def check_destination(store: Store, user_type: pa.DataType) -> None:
    """Raise InputError unless a run with such user ids can be published. Writes no table."""
    schemas = _checked_schemas(store)
    _check_user_type(store, schemas["allocations"], user_type)
    _check_all_formats(store, schemas["runs"])
    for table in (table for table in TABLES if schemas[table] is None):
        check_free(store, table)
    check_writable(store)


def publish(store: Store, tables: RunTables, may_write: Callable[[], bool] = lambda: True) -> None:
    """Write a run in place of any with its id. `may_write` is asked while other writers wait."""
    key = run_key(tables.runs["run_id"][0].as_py())
    user_type = tables.allocations.schema.field("user_id").type
    tables = canonical(tables)
    labels = {RUN_KEY: key, ATTEMPT: digest(tables)}
    check_destination(store, user_type)
    # Spark commits to a local disk by a rename, which lets two processes overwrite each other.
    with locked(store.local_folder):
        if not may_write():
            return
        for table in TABLES:
            rows = getattr(tables, table)
            for name, label in labels.items():
                rows = rows.append_column(name, _repeated(label, len(rows)))
            replace_rows(store, table, rows, key)


def read_run(store: Store, run_id: str | None = None) -> RunTables:
    """One attempt's rows of all three tables; by default, of the latest run or wave."""
    where = "true" if run_id is None else is_run(run_key(run_id))
    for pause in (0, *READ_PAUSES):
        time.sleep(pause)
        present = [table for table, schema in _checked_schemas(store).items() if schema]
        if not present:
            raise InputError(f"There are no results at {store}. Check the destination.")
        if len(present) == len(TABLES) and (runs := _by_finish(store.read("runs", where))):
            run = waves_among(runs)[-1] if runs[-1].get("now") else runs[-1]
            _check_format(store, [run])
            if whole := whole_run(store, run):
                return whole
            unfinished = f"Run {run['run_id']!r}"
        elif any(store.read(table, where) for table in present):
            unfinished = "The first run" if run_id is None else f"Run {run_id!r}"
        else:
            wanted = "finished run" if run_id is None else f"run {run_id!r}"
            raise InputError(f"There is no {wanted} at {store}. {_latest_runs(store, present)}")
    raise InputError(
        f"{unfinished} at {store} was interrupted, or is still being written. "
        "Rerun it with the same run id to mend it."
    )


def _latest_runs(store: Store, present: Sequence[str]) -> str:
    if "runs" not in present or not (runs := store.read("runs", "true", ["run_id", "finished_at"])):
        return "Run `socialads allocate` first."
    ids = [run["run_id"] for run in reversed(_by_finish(runs)[-5:])]
    return f"The latest runs there are {', '.join(map(repr, ids))}."


def whole_run(store: Store, run: Row) -> RunTables | None:
    """Return the tables of a `runs` row, whole or pruned; None if a part has been replaced."""
    where = is_run(run_key(run["run_id"]))
    allocations, ad_results = (store.read(table, where) for table in TABLES[:2])
    for part in (allocations, ad_results):
        if set(part[ATTEMPT].unique().to_pylist()) - {run[ATTEMPT]}:
            return None
    tables = canonical(RunTables(allocations, ad_results, pa.Table.from_pylist([run])))
    # An empty part has no row to carry its label, so only the content can vouch for it.
    if (allocations and ad_results) or digest(tables) == run[ATTEMPT]:
        return tables
    now = run.get("now")  # only a wave that has another after it is ever pruned
    return tables if ad_results and now and waves_among(all_runs(store))[-1]["now"] > now else None


def all_runs(store: Store) -> list[Row]:
    """Return the rows of `runs`, in the order in which they finished."""
    if store.schema("runs") is None or not all(_checked_schemas(store).values()):
        return []
    _check_format(store, runs := _by_finish(store.read("runs", "true")))
    return runs


def _by_finish(runs: pa.Table) -> list[Row]:
    return runs.sort_by([("finished_at", "ascending"), ("run_id", "ascending")]).to_pylist()


def waves_among(runs: Sequence[Row]) -> list[Row]:
    """Return a market's waves in order: of those with one `now`, the last to finish."""
    waves = {run["now"]: run for run in runs if run.get("now")}
    return [waves[now] for now in sorted(waves)]


def wave_length(run: Row) -> float:
    """Return the seconds for which the wave of a `runs` row is served."""
    if run.get("wave_end"):
        return (run["wave_end"] - run["now"]).total_seconds()
    return json.loads(run["settings"]).get("wave_length") or DAY


def seeds_of(store: Store, run: Row) -> pa.Table:
    """Return the pairs of a `runs` row. A run that is half replaced has none."""
    attempt = re.sub("[^0-9a-f]", "", run[ATTEMPT])
    where = f"{is_run(run_key(run['run_id']))} AND {ATTEMPT} = '{attempt}'"
    return store.read("allocations", where, ["ad_id", "user_id"])


def _repeated(label: str, count: int) -> pa.ChunkedArray:
    """Return a column whose chunks share one buffer, as millions of copies would fill memory."""
    chunk = pa.repeat(label, min(count, LABEL_ROWS))
    return pa.chunked_array([chunk] * (count // LABEL_ROWS + 1)).slice(0, count)


def is_run(*keys: str) -> str:
    listed = ", ".join(f"'{key}'" for key in keys)
    return f"{RUN_KEY} IN ({listed})"


def replace_rows(store: Store, table: str, rows: pa.Table, *keys: str) -> None:
    """Put rows in place of those with these run keys, trying again where another writer won."""
    for tries in range(1, WRITE_TRIES + 1):
        if table == "allocations":  # a rival may have created it since, with another id type
            _check_user_type(store, store.schema(table), rows.schema.field("user_id").type)
        try:
            return store.replace(table, rows, is_run(*keys))
        except WriteConflict:
            if tries == WRITE_TRIES:
                raise
            time.sleep(random.uniform(0, min(0.05 * 2**tries, 3)))


def check_writable(store: Store, tables: Iterable[str] = TABLES) -> None:
    try:
        store.probe_writable(tables)
    except OSError as error:
        message = f"Cannot write to {store}: {error.strerror or error}. Choose another destination."
        raise InputError(message) from None


def check_free(store: Store, table: str) -> None:
    """Refuse to make a table where other files lie."""
    if stray := next((file for file in store.files(table) if not _DEBRIS.search(file)), None):
        raise other_data(store, table, f"it holds {stray} and is not a Delta table")


def _checked_schemas(store: Store) -> dict[str, pa.Schema | None]:
    """Return each table's stored columns, and refuse a table that holds other data."""
    schemas = {table: store.schema(table) for table in TABLES}
    for table, found in schemas.items():
        if found is None:
            continue
        has_text_ids = pa.field("user_id", pa.string()) in list(found)
        expected = result_schemas(pa.string() if has_text_ids else pa.int64())[table]
        labels = [pa.field(RUN_KEY, pa.string()), pa.field(ATTEMPT, pa.string())]
        yet_to_add = added_after(1) - {*found.names}  # a write adds them to an older table
        odd = _columns([*expected, *labels]) ^ _columns(found)
        if odd := {column for column in odd if column[0] not in yet_to_add}:
            _check_all_formats(store, schemas["runs"])  # the better explanation, if it applies
            names = ", ".join(sorted({name for name, _ in odd}))
            raise other_data(store, table, f"it differs from a result table in {names}")
    return schemas


def _columns(fields: Iterable[pa.Field]) -> set[tuple[str, pa.DataType]]:
    return {(field.name, field.type) for field in fields}


def other_data(store: Store, table: str, evidence: str) -> InputError:
    return InputError(
        f"`{table}` at {store} holds other data: {evidence}. Choose another destination."
    )


def _check_user_type(store: Store, allocations: pa.Schema | None, user_type: pa.DataType) -> None:
    if allocations is not None and allocations.field("user_id").type != user_type:
        ours, theirs = ("text", "integer") if user_type == pa.string() else ("integer", "text")
        raise InputError(
            f"{store} holds {theirs} user ids, and this run has {ours} ids. "
            "Choose another destination."
        )


def _check_all_formats(store: Store, runs: pa.Schema | None) -> None:
    if runs is not None and ("format_version", pa.int64()) in _columns(runs):
        _check_format(store, store.read("runs", f"format_version > {FORMAT_VERSION}").to_pylist())


def _check_format(store: Store, runs: Sequence[Row]) -> None:
    newest = max((run["format_version"] for run in runs), default=FORMAT_VERSION)
    if newest > FORMAT_VERSION:
        raise InputError(
            f"{store} holds results in format_version {newest}, and this release knows "
            f"{FORMAT_VERSION}. Upgrade socialads-spark."
        )
