"""DuckDB, which runs conditions and parses dates. It is imported late, as most runs need none."""

from functools import cache
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa

if TYPE_CHECKING:
    from duckdb import DuckDBPyConnection


def query(sql: str, rows: pa.Table | None = None, *parameters: str) -> np.ndarray:
    """Return the one column of a query, which may name the table `rows`."""
    with _connection().cursor() as cursor:
        if rows is not None:
            cursor.register("rows", rows)
        (column,) = cursor.execute(sql, parameters).fetchnumpy().values()
    return column


@cache
def _connection() -> "DuckDBPyConnection":
    import duckdb

    # A query reads no file and fetches no extension. Filters stay in DuckDB: it would hand some
    # to Arrow, whose rules differ.
    switches = ("enable_external_access", "autoinstall_known_extensions")
    config: dict[str, Any] = dict.fromkeys(switches, False)
    connection = duckdb.connect(config=config | {"disabled_optimizers": "filter_pushdown"})
    return connection.execute("SET GLOBAL TimeZone = 'UTC'")
