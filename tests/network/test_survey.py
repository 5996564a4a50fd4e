"""The first pass over the edges finds their users, and spares the files a second reading."""

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from socialads_spark import InputError, allocate, evaluate
from socialads_spark.network import survey
from socialads_spark.network.user_ids import UserIndex
from socialads_spark.sources.parts import FilePart

ADS = pa.table({"ad_id": ["a"], "budget": [100], "cpe": [1]})


@pytest.mark.parametrize("seed", range(6))
def test_each_file_is_read_once_whatever_the_range_of_its_ids(seed, tmp_path, monkeypatch):
    rng, chain = np.random.default_rng(seed), [0]
    for part, (low, high) in enumerate(rng.permutation([(1, 90), (-90, 0), (2**31, 2**31 + 90)])):
        ids = [chain[-1], *rng.choice(np.arange(low, high), 20, replace=False).tolist()]
        edges = pa.table({"src": ids[:-1], "dst": ids[1:], "p": [1.0] * 20})
        pq.write_table(edges, tmp_path / f"{part}.parquet")
        chain += ids[1:]
    read, batches = [], FilePart.batches
    monkeypatch.setattr(FilePart, "batches", lambda part: read.append(1) or batches(part))
    monkeypatch.setattr(survey, "SURVEY_ROWS", 20)
    seeds = pa.table({"ad_id": ["a"], "user_id": [chain[10]]})
    result = evaluate(tmp_path, ADS, seeds, engine="local")
    assert (len(read), result.run["users"]) == (3, 61)
    assert result.ad_results["engagements"].to_pylist() == [51]


def test_empty_lists_of_chances_are_refused(tmp_path):
    chances = pa.array([[]], pa.list_(pa.float64()))
    pq.write_table(pa.table({"src": [1], "dst": [2], "p": chances}), tmp_path / "edges.parquet")
    with pytest.raises(InputError, match="column `topics` is missing"):
        allocate(tmp_path / "edges.parquet", ADS, engine="local")


@pytest.mark.parametrize("seed", range(5))
def test_ids_with_gaps_are_found_at_their_ranks(seed):
    rng = np.random.default_rng(seed)
    low, span = int(rng.integers(-(2**40), 2**40)), int(rng.integers(40, 400))
    ids = (low + np.flatnonzero(rng.random(span) < rng.uniform(0.3, 0.99))).tolist()
    index, asked = UserIndex(pa.chunked_array([ids])), range(ids[0], ids[-1] + 1)
    assert index.dense
    found = index.find(pa.chunked_array([list(asked)]))
    assert found.tolist() == [ids.index(id_) if id_ in ids else -1 for id_ in asked]
