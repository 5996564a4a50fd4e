"""A few sweeps serve ads of every appeal."""

import numpy as np
import pyarrow as pa
import pytest

from socialads_spark import allocate
from socialads_spark.diffusion.branching import Branching, in_process, joined
from socialads_spark.diffusion.graph import AS_GIVEN
from socialads_spark.planning import candidates
from socialads_spark.planning.tasks import Sweep
from socialads_spark.planning.worth import Between, Worth
from tests.support.campaigns import campaign
from tests.support.graphs import graph_of, social_edges
from tests.support.markets import ad, ads_of, column, day, events, noon, wave

USERS = 3000
EDGES = social_edges(0, USERS, 15_000, strength=0.2)


def test_eight_scales_at_once_are_the_same_as_four_and_four():
    scales, workers = 4.0 ** np.arange(8), in_process(graph_of(USERS, EDGES))
    whole, low, high = (
        joined(Branching(workers, AS_GIVEN).certainty_equivalents(own))
        for own in (scales, scales[[0, 1, 2, 7]], scales[4:])
    )
    assert np.array_equal(whole[:, [0, 1, 2, 7]], low) and np.array_equal(whole[:, 4:], high)


@pytest.mark.parametrize("appeal", [0.7, 1.4])
def test_what_is_read_between_two_appeals_is_near_a_sweep_of_its_own(appeal):
    workers = in_process(graph_of(USERS, EDGES))

    def means(own):
        return 1 + joined(Branching(workers, AS_GIVEN.at(own)).means(1e9)[1])

    low = 2 ** np.floor(np.log2(appeal))
    between, sweeps = Between(low, appeal, 2 * low), {own: means(own) for own in (low, 2 * low)}
    worth = Worth(sweeps, between, between, np.zeros(1, np.int64), np.empty(0))
    errors = np.abs(worth.of(np.arange(USERS)) / means(appeal) - 1)
    assert np.quantile(errors, 0.99) < 0.03 and errors.max() < 0.1


def test_a_market_of_many_appeals_and_sizes_takes_few_sweeps(monkeypatch):
    swept, run = [], Sweep.run_on
    monkeypatch.setattr(Sweep, "run_on", lambda own, on: swept.append(own) or run(own, on))
    ads = ads_of(*(ad(str(k), 8 * 1.12**k, -2, 3, ctr=0.3) for k in range(40)))
    src, dst, _ = np.array(EDGES).T.astype(int)
    shown = [events(str(k), np.unique(src)[50 * k :][:3], noon(-2)) for k in range(40)]
    friends = [
        events(str(k), dst[np.isin(src, rows["user_id"])][: k // 6], noon(-1))
        for k, rows in enumerate(shown)
    ]
    logs = {"shown": pa.concat_tables(shown), "engaged": pa.concat_tables(shown + friends)}
    result = allocate(campaign(EDGES, [1.0])[0], ads, now=day(0), appeal_deviation=0.5, **logs)
    assert len(set(result.ad_results["chance_factor"].to_pylist())) > 30 and len(swept) < 10


def test_users_are_dealt_though_one_ad_has_no_clicks_and_another_no_room(monkeypatch):
    monkeypatch.setattr(candidates, "PAIRS", 0)
    users = {"user_id": range(2000), "ctr_factor": [1.0] * 2000, "attention": [0] * 9 + [1] * 1991}
    audiences = {"audience": ["full"] * 9, "user_id": range(9)}
    ads = ad("none", 5, ctr=0.0), ad("full", 5, audience="full"), ad("a", 20), ad("b", 30)
    result = wave(2000, *ads, user_table=users, audiences=audiences)
    assert column(result, "seeds") == {"none": 0, "full": 0, "a": 20, "b": 30}
