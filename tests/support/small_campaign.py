"""A campaign small enough for Spark tests, and the local engine's answer to hold them to."""

from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from socialads_spark import Result, allocate
from socialads_spark.engines.local.store import LocalStore
from socialads_spark.engines.spark.dialect import collect_arrow
from socialads_spark.lake.publish import read_run
from socialads_spark.lake.results import RunTables
from socialads_spark.storage.locations import Location

USERS = 120
ADS = pa.table({"ad_id": ["007", "08"], "budget": [30.0, 50.0], "cpe": [1.0, 2.0]})
QUICK = {"precision": 0.05, "cores": 2}


def edges() -> pa.Table:
    rng = np.random.default_rng(0)
    pairs = rng.choice(USERS**2, 600, replace=False)
    src, dst = np.divmod(pairs[pairs % (USERS + 1) > 0], USERS)
    ad_ids = rng.choice(ADS["ad_id"].to_pylist(), len(src))
    return pa.table({"ad_id": ad_ids, "src": src, "dst": dst, "p": rng.uniform(0, 0.4, len(src))})


def write_tables(folder: Path) -> dict[str, str]:
    """The edges as `ad_id=007/` folders and the ads as one file. Returns their paths."""
    pq.write_to_dataset(edges(), folder / "edges", partition_cols=["ad_id"])
    pq.write_table(ADS, folder / "ads.parquet")
    return {"edges": str(folder / "edges"), "ads": str(folder / "ads.parquet")}


def on_local(*tables, **settings) -> Result:
    return allocate(*(tables or (edges(), ADS)), engine="local", **QUICK | settings)


def rows(table) -> list[dict]:
    """An Arrow table or a DataFrame, without what differs from one run to the next."""
    table = table if isinstance(table, pa.Table) else collect_arrow(table)
    table = table.select([name for name in table.column_names if not name.startswith("run_")])
    keys = [name for name in ("ad_id", "rank") if name in table.column_names]
    return table.sort_by([(name, "ascending") for name in keys]).to_pylist()


def stored(out: Path, run_id: str) -> RunTables:
    return read_run(LocalStore(Location.parse(out)), run_id)
