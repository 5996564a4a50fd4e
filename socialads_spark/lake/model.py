"""The table of learnt edges. What is known of a model is in the metadata of its column `p`, so one
commit writes both, and neither can be seen without the other."""

import json
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any, cast

import numpy as np
import pyarrow as pa

from socialads_spark.errors import InputError
from socialads_spark.lake.local_folder import locked
from socialads_spark.lake.publish import Store

TABLE = "edges"
FORMAT = 1
SUMMARY_KEY, TOPICS_KEY = b"socialads.model", b"socialads.topics"
CHUNK_VALUES = 1 << 24  # a list column has 32-bit offsets
_HIDDEN = re.compile(r"(^|/)[._]")

LEARNT_DELAY_DEVIATION = 0.7  # most posts are within twice or half of a platform's usual delay
Summary = dict[str, Any]


def edges_table(
    src: pa.ChunkedArray, dst: pa.ChunkedArray, p: np.ndarray, summary: Summary
) -> pa.Table:
    """`p` is [edges], or [edges, topics]."""
    metadata = {SUMMARY_KEY: json.dumps({"format": FORMAT, **summary}, allow_nan=False)}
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


def topic_names(metadata: Mapping[bytes, bytes]) -> list[str]:
    """The topics of a learnt `p`, in the order of its lists."""
    return list(json.loads(metadata.get(TOPICS_KEY, b"[]")))


def check_destination(store: Store) -> None:
    """Raise InputError unless a model can be written. Only a learnt table is ever replaced."""
    schema = store.schema(TABLE)
    if schema is None:
        files = (file for file in store.files(TABLE) if not _HIDDEN.search(file))
        if (stray := next(files, None)) and not ((log := _log_folder(store)) and log.is_dir()):
            raise _other_data(store, f"it holds {stray} and is not a Delta table")
    elif _stored_summary(store, schema) is None:
        raise _other_data(store, "`socialads learn` did not write it")
    try:
        cast(Any, store).probe_writable([TABLE])
    except OSError as error:
        reason = error.strerror or error
        raise InputError(
            f"Cannot write to {store}: {reason}. Choose another destination."
        ) from None


def publish(store: Store, edges: pa.Table) -> None:
    with locked(store.local_folder):
        check_destination(store)
        if log := _log_folder(store):
            # Made first, it tells the files of a killed first write from someone's own Parquet.
            log.mkdir(parents=True, exist_ok=True)
        cast(Any, store).overwrite(TABLE, edges)


def _log_folder(store: Store) -> Path | None:
    return store.local_folder and store.local_folder / TABLE / "_delta_log"


def read_summary(store: Store) -> Summary | None:
    """None where there is no model."""
    schema = store.schema(TABLE)
    return None if schema is None else _stored_summary(store, schema)


def _stored_summary(store: Store, schema: pa.Schema) -> Summary | None:
    metadata = schema.field("p").metadata if "p" in schema.names else None
    if not metadata or SUMMARY_KEY not in metadata:
        return None
    summary: Summary = json.loads(metadata[SUMMARY_KEY])
    if (found := summary.pop("format")) > FORMAT:
        raise InputError(
            f"{store} holds a model of format {found}, and this release knows {FORMAT}. "
            "Upgrade socialads-spark."
        )
    return summary


def _other_data(store: Store, evidence: str) -> InputError:
    return InputError(
        f"`{TABLE}` at {store} holds other data: {evidence}. Choose another destination."
    )


def learnt_priors(summary: Summary) -> dict[str, float]:
    """Return the priors that a model's summary gives, by their names in `Priors`."""
    priors = {}
    if summary.get("appeal_deviation") is not None:
        priors["appeal_deviation"] = summary["appeal_deviation"]
    shares, seconds = (
        [k[name] for k in summary.get("delays", [])] for name in ("share", "seconds")
    )
    if shares and shares[0] < 0.5:  # or else the log's times were too coarse to tell
        priors["usual_delay_seconds"] = float(np.interp(0.5, shares, seconds))
        priors["delay_deviation"] = LEARNT_DELAY_DEVIATION
    return priors
