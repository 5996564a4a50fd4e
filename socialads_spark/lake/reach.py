"""The table `graph_reach`, in which a destination keeps the reach of its latest graphs."""

from collections.abc import Mapping

import numpy as np
import pyarrow as pa

from socialads_spark.diffusion.reach import APPEALS, CAPS, Reach
from socialads_spark.lake.local_folder import locked
from socialads_spark.lake.publish import Store, check_free

TABLE = "graph_reach"
SCHEMA = pa.schema([("digest", pa.string()), ("part", pa.int64()), ("data", pa.binary())])
PART_USERS = 1 << 21  # part 0 has the classes' sizes, and the later ones the users' classes


def read_reach(store: Store) -> dict[str, Reach]:
    if (found := store.schema(TABLE)) is None or found.names != SCHEMA.names:
        return {}
    parts: dict[str, list[bytes]] = {}
    for row in store.read(TABLE, "true").sort_by("part").to_pylist():
        parts.setdefault(row["digest"], []).append(row["data"])
    return {
        digest: Reach(
            np.frombuffer(b"".join(classes), "<u2"),
            np.frombuffer(sizes, "<f4").reshape(len(APPEALS), len(CAPS), -1),
        )
        for digest, (sizes, *classes) in parts.items()
    }


def write_reach(store: Store, reach: Mapping[str, Reach]) -> None:
    """Replace the table, unless its place holds something else."""
    if (found := store.schema(TABLE)) is None:
        check_free(store, TABLE)
    elif found.names != SCHEMA.names:
        raise OSError(f"`{TABLE}` at {store} is another table")
    rows = []
    for digest, one in reach.items():
        parts = np.split(one.classes, range(PART_USERS, len(one.classes), PART_USERS))
        for part, array in enumerate([one.sizes, *parts]):
            rows.append({"digest": digest, "part": part, "data": array.tobytes()})
    with locked(store.local_folder):
        store.overwrite(TABLE, pa.Table.from_pylist(rows, SCHEMA))
