"""A graph is the same whatever its slices, and wherever they are staged."""

from contextlib import closing

import numpy as np
import pyarrow as pa
import pytest

from socialads_spark.campaign.reading import read_inputs
from socialads_spark.engines.base import Engine
from socialads_spark.engines.local.engine import LocalEngine
from socialads_spark.engines.staged_graph import load_graph
from socialads_spark.network import slices, survey
from socialads_spark.progress import Progress
from socialads_spark.session import Session
from socialads_spark.settings import Settings
from socialads_spark.storage.locations import Location
from socialads_spark.storage.staging import Staging, discard
from tests.support.stars import saved


def graphs_of(tables, staging, **settings):
    with closing(LocalEngine(Settings(**settings))) as engine:
        engine.staging = staging
        day, network, *_ = read_inputs(engine, tables, Progress())
        session = Session(engine, network, Progress())
        graphs = session.graphs(day)
        staged = [*(graph.table for graph in graphs.of_ad), *graphs.turned([0])]
        arrays = [array.tobytes() for table in staged for array in load_graph(table)]
        return arrays, session.network.dropped


@pytest.mark.parametrize(
    "settings", [{}, {"direction": "both"}, {"probability": "weighted-cascade"}]
)
@pytest.mark.parametrize("slice_bytes", [3_000, 40_000])
def test_slices_join_to_the_whole_graph(settings, slice_bytes, tmp_path, monkeypatch):
    rng = np.random.default_rng(0)
    for part in range(5):  # with loops, repeats, and a hub larger than a slice
        src, dst = (500 * rng.random((2, 1500)) ** [[4], [1]]).astype(int)
        p = (rng.random((1500, 2)) * (rng.random((1500, 1)) < 0.9)).tolist()
        saved(pa.table({"src": src, "dst": dst, "p": p}), tmp_path / f"edges/{part}.parquet")
    ads = {"ad_id": ["a", "b"], "budget": [5, 5], "cpe": [1, 1], "topics": [[1, 0], [0.5, 0.5]]}
    tables = {"edges": tmp_path / "edges", "ads": pa.table(ads)}
    whole = graphs_of(tables, Staging(), **settings)
    assert whole[1]["self_loops"] and whole[1]["repeated_edges"]

    monkeypatch.setattr(slices, "SLICE_BYTES", slice_bytes)
    assert graphs_of(tables, Staging(), **settings) == whole
    removed = []
    monkeypatch.setattr(Engine, "discard", lambda _, table: removed.append(discard(table)))
    assert graphs_of(tables, Staging(Location.parse(tmp_path)), **settings) == whole
    assert len(removed) > 12
    assert len(list(tmp_path.glob("*.arrow"))) <= 3  # the graph each way, and the survey's ids


@pytest.mark.parametrize(
    ("first_ids", "other_users", "settings", "is_sorted_again"),
    [
        ((0, 0, 0), [], {}, False),
        ((0, 700, 40), [-5, 9_000], {"direction": "follows"}, False),
        ((0, 0, 0), [], {"probability": "weighted-cascade"}, False),
        ((0, 0, 0), [], {"direction": "both"}, True),
        ((2**30, 2**30, 2**30), [], {}, True),
        ((0, 2**40, 0), [], {}, True),
        ((0, -9, 0), [], {}, True),
    ],
)
def test_the_survey_sorts_a_large_table_where_its_ids_allow(
    first_ids, other_users, settings, is_sorted_again, tmp_path, monkeypatch
):
    rng, ids = np.random.default_rng(1), set(other_users)
    for part, first in enumerate(first_ids):
        src, dst = first + 3 * rng.integers(200 * (part + 1), size=(2, 2000))
        rows = pa.table({"src": src, "dst": dst, "p": rng.random(2000)})
        saved(rows, tmp_path / f"edges/{part}.parquet")
        ids |= {*src.tolist(), *dst.tolist()}
    tables = {
        "edges": tmp_path / "edges",
        "ads": pa.table({"ad_id": ["a"], "budget": [5], "cpe": [1]}),
        "users": pa.table({"user_id": list(ids), "attention": [1] * len(ids)}),
    }
    whole = graphs_of(tables, Staging(), **settings)

    sorted_, sort = [], slices._sort_piece
    monkeypatch.setattr(slices, "_sort_piece", lambda s, to: sorted_.append(s) or sort(s, to))
    monkeypatch.setattr(slices, "SLICE_BYTES", 10_000)
    monkeypatch.setattr(survey, "SURVEY_ROWS", 2000)
    assert graphs_of(tables, Staging(Location.parse(tmp_path)), **settings) == whole
    assert any(isinstance(source, slices.EdgeRows) for source in sorted_) == is_sorted_again
