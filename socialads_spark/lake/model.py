"""A model's two tables: the edges with their chances, and the users with their rates.

Each holds the summary of the run that wrote it, in the metadata of one column, and a day takes each
prior from the table that it belongs with. So one commit replaces figures and priors together, and
the edges of one run make a sound model with the users of another.
"""

import json
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from socialads_spark.errors import InputError
from socialads_spark.lake.local_folder import locked
from socialads_spark.lake.publish import Store, check_free, check_writable, other_data

SUMMARY_COLUMNS = {"users": "user_id", "edges": "p"}  # by table, in the order of writing
USER_COLUMNS = ("visit_rate", "ctr_factor", "reach", "visit_rate_stderr", "ctr_factor_stderr")
FORMAT = 1
SUMMARY_KEY, TOPICS_KEY = b"socialads.model", b"socialads.topics"
CHUNK_VALUES = 1 << 24  # a list column has 32-bit offsets
LEARNT_DELAY_DEVIATION = 0.7  # most posts are within twice or half of a platform's usual delay

Summary = dict[str, Any]


def edges_table(
    src: pa.ChunkedArray, dst: pa.ChunkedArray, p: np.ndarray, summary: Summary
) -> pa.Table:
    """`p` is [edges], or [edges, topics]."""
    metadata = _metadata(summary)
    if p.ndim == 1:
        chances = pa.chunked_array([p])
    else:
        metadata[TOPICS_KEY] = json.dumps([topic["topic"] for topic in summary["topics"]])
        blocks = np.array_split(p, p.size // CHUNK_VALUES + 1)
        chances = pa.chunked_array(
            pa.ListArray.from_arrays(p.shape[1] * np.arange(len(block) + 1), block.ravel())
            for block in blocks
        )
    fields = [("src", src.type), ("dst", dst.type), pa.field("p", chances.type, metadata=metadata)]
    return pa.table([src, dst, chances], schema=pa.schema(fields))


def users_table(
    ids: pa.ChunkedArray, columns: Mapping[str, np.ndarray], summary: Summary
) -> pa.Table:
    """A column that was not learnt is null."""
    unknown = pa.nulls(len(ids), pa.float32())
    rates = [np.float32(columns[name]) if name in columns else unknown for name in USER_COLUMNS]
    fields = [pa.field("user_id", ids.type, metadata=_metadata(summary))]
    fields += [(name, pa.float32()) for name in USER_COLUMNS]
    return pa.table([ids, *rates], schema=pa.schema(fields))


def _metadata(summary: Summary) -> dict[bytes, str]:
    return {SUMMARY_KEY: json.dumps({"format": FORMAT, **summary}, allow_nan=False)}


def topic_names(metadata: Mapping[bytes, bytes]) -> list[str]:
    """The topics of a learnt `p`, in the order of its lists."""
    return list(json.loads(metadata.get(TOPICS_KEY, b"[]")))


def check_destination(store: Store, tables: Collection[str]) -> None:
    """Raise InputError unless these tables can be written. Only a learnt one is ever replaced."""
    for table in tables:
        if (schema := store.schema(table)) is None:
            if not ((log := _log_folder(store, table)) and log.is_dir()):
                check_free(store, table)
        elif _stored_summary(store, table, schema) is None:
            raise other_data(store, table, "`socialads learn` did not write it")
    check_writable(store, tables)


def publish(store: Store, tables: Mapping[str, pa.Table]) -> None:
    with locked(store.local_folder):
        check_destination(store, tables)
        for table in filter(tables.__contains__, SUMMARY_COLUMNS):
            if log := _log_folder(store, table):
                # Made first, it tells the files of a killed first write from a user's Parquet.
                log.mkdir(parents=True, exist_ok=True)
            store.overwrite(table, tables[table])


def _log_folder(store: Store, table: str) -> Path | None:
    return store.local_folder and store.local_folder / table / "_delta_log"


def read_summaries(store: Store) -> dict[str, Summary]:
    """Return the summary in each of a destination's learnt tables."""
    found = {table: _stored_summary(store, table, store.schema(table)) for table in SUMMARY_COLUMNS}
    return {table: summary for table, summary in found.items() if summary is not None}


def read_summary(store: Store) -> Summary | None:
    """Return what is known of the model as it stands, or None where there is none."""
    summaries = read_summaries(store)
    if len(summaries) < len(SUMMARY_COLUMNS):
        return next(iter(summaries.values()), None)
    edges, users = summaries["edges"], summaries["users"]
    if edges["finished_at"] == users["finished_at"]:
        return edges
    outdated, later = edges.get("rates", {}), max(edges, users, key=lambda run: run["finished_at"])
    findings = [found for found in edges["findings"] if found not in outdated.get("findings", ())]
    note = f"The edges are of the run {edges['run_id']!r}, and the users of {users['run_id']!r}."
    return edges | {
        "run_id": later["run_id"],
        "finished_at": later["finished_at"],
        "rates": users["rates"],
        "findings": findings + users["rates"]["findings"],
        "warnings": [note, *edges["warnings"], *users["warnings"]],
    }


def _stored_summary(store: Store, table: str, schema: pa.Schema | None) -> Summary | None:
    column = SUMMARY_COLUMNS[table]
    metadata = schema.field(column).metadata if schema and column in schema.names else None
    if not metadata or SUMMARY_KEY not in metadata:
        return None
    summary: Summary = json.loads(metadata[SUMMARY_KEY])
    if (found := summary.pop("format")) > FORMAT:
        raise InputError(
            f"{store} holds a model of format {found}, and this release knows {FORMAT}. "
            "Upgrade socialads-spark."
        )
    return summary


def learnt_priors(summary: Summary) -> dict[str, float]:
    """Return the priors that belong with a model's edges, by their names in `Priors`."""
    priors = {}
    if (deviation := summary.get("promoted", summary).get("appeal_deviation")) is not None:
        priors["appeal_deviation"] = deviation
    delays = summary.get("delays", [])
    shares, seconds = [point["share"] for point in delays], [point["seconds"] for point in delays]
    if shares and shares[0] < 0.5:  # or else the log's times were too coarse to tell
        priors["usual_delay_seconds"] = float(np.interp(0.5, shares, seconds))
        priors["delay_deviation"] = LEARNT_DELAY_DEVIATION
    return priors
