"""A few sweeps serve ads of every appeal."""

import numpy as np
import pyarrow as pa

from socialads_spark import allocate
from socialads_spark.diffusion.branching import Branching, in_process, joined
from socialads_spark.diffusion.graph import AS_GIVEN
from socialads_spark.planning import candidates, sweeps
from tests.support.campaigns import campaign, log, statuses
from tests.support.graphs import graph_of, social_edges

USERS = 3000
EDGES = social_edges(0, USERS, 15_000, strength=0.2)


def test_eight_scales_at_once_are_the_same_as_four_and_four():
    scales, workers = 4.0 ** np.arange(8), in_process(graph_of(USERS, EDGES))
    whole, low, high = (
        joined(Branching(workers, AS_GIVEN).certainty_equivalents(part))
        for part in (scales, scales[[0, 1, 2, 7]], scales[4:])
    )
    assert np.array_equal(whole[:, [0, 1, 2, 7]], low) and np.array_equal(whole[:, 4:], high)


def test_ads_of_many_appeals_and_sizes_land_on_few_sweeps(monkeypatch):
    swept, sweep = [], sweeps.sweep
    monkeypatch.setattr(sweeps, "sweep", lambda *terms: swept.append(1) or sweep(*terms))
    src, dst, _ = np.array(EDGES).T.astype(int)
    shown = [log(np.unique(src)[20 + 50 * k :][:3], f"ad{k}") for k in range(30)]
    friends = [
        log(dst[np.isin(src, rows["user_id"])][: k // 6], f"ad{k}") for k, rows in enumerate(shown)
    ]
    friends = [rows for rows in friends if len(rows)]
    logs = {"shown": pa.concat_tables(shown), "engaged": pa.concat_tables(shown + friends)}
    tables = campaign(EDGES, [20 * 1.08**k for k in range(30)])
    result = allocate(*tables, appeal_deviation=0.5, attention=3, **logs)
    assert len(set(result.ad_results["chance_factor"].to_pylist())) > 20 and len(swept) < 12
    assert set(statuses(result)) == {"met"}


def test_users_are_dealt_though_one_ad_has_no_clicks_and_another_no_room(monkeypatch):
    monkeypatch.setattr(candidates, "PAIRS", 0)
    users = {"user_id": range(2000), "ctr_factor": [1.0] * 2000, "attention": [0] * 9 + [1] * 1991}
    audiences = {"audience": ["full"] * 9, "user_id": range(9)}
    terms = {"ctr": [0.0, 1.0, 1.0, 1.0], "audience": [None, "full", None, None]}
    tables = campaign([(0, 1, 0.0)], [5.0, 5.0, 20.0, 30.0], **terms)
    result = allocate(*tables, users, audiences=audiences, objective="risk")
    assert result.ad_results["seeds"].to_pylist() == [0, 0, 20, 30]
