"""One small log of actions, and the same log with the oddities of real systems."""

from datetime import UTC, datetime
from itertools import cycle

import numpy as np
import pyarrow as pa

from tests.support.logs import action_table, by_edge, edge_table, play, random_graph
from tests.support.stars import changed

_rng = np.random.default_rng(0)
_edges = random_graph(_rng, users=40, edges=150)
_rows = play(_rng, dict.fromkeys(_edges, 0.15), range(120))
GRAPH = edge_table(_edges)
ACTIONS = action_table([(*row, ("café", "sport")[row[1] % 2]) for row in _rows])


def with_row(table: pa.Table, **cells) -> pa.Table:
    row = pa.Table.from_pylist([table.to_pylist()[0] | cells], table.schema)
    return pa.concat_tables([table, row])


def chances(model) -> dict:
    edges = model.edges
    return by_edge(edges if isinstance(edges, pa.Table) else pa.table(edges.toPandas()))


def _in_turn(column: str, *spellings) -> pa.Table:
    values = zip(cycle(spellings), ACTIONS[column].to_pylist())
    return changed(ACTIONS, **{column: [spell(value) for spell, value in values]})


def _full_width(name: str) -> str:
    return "".join(chr(ord(c) + 0xFEE0) if c.isascii() else c for c in name)


def _digits(seconds: int) -> int:
    return int(f"{datetime.fromtimestamp(seconds, UTC):%Y%m%d%H%M%S}")


# Each with some words of the warning that it must bring.
ODD_LOGS = {
    "a clock a year ahead": (with_row(ACTIONS, user_id=7, time=1_800_000_000), "2027-01-15"),
    "a time never set": (with_row(ACTIONS, time=0), "1970-01-01"),
    "a stray among digits": (with_row(_in_turn("time", _digits), time=0), "1970-01-01"),
    "a visitor": (with_row(ACTIONS, user_id=None), "`user_id` is null in 1 of"),
    "topics": (
        _in_turn("topic", str, str.upper, "#{}".format, "{}.".format, _full_width),
        "2 topics in several ways",
    ),
    "lists of one": (_in_turn("topic", lambda name: [name]), ""),
    "items with a point": (_in_turn("item_id", str, "{}.0".format), ""),
}
