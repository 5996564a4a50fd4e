"""The planner beside a platform's own pacer, in a world that it is not told of."""

import numpy as np
import pyarrow as pa
import pytest

from socialads_spark import simulate
from tests.support.campaigns import campaign
from tests.support.graphs import social_edges
from tests.support.markets import ad, ads_of, day

USERS = 4000
WORLD = {"serve_rate": 0.7, "half_life": "5d", "log_lag": "5h", "chances": 0.8, "organic": 0.05}


def billed_by_ours_and_by_ranked(seed):
    rng = np.random.default_rng(seed)
    users = {
        "user_id": range(USERS),
        "visit_rate": rng.beta(1, 1.5, USERS),
        "ctr_factor": rng.lognormal(-0.5, 1, USERS),
    }
    ads = [
        ad(f"a{k}", 200 * (1 + k % 2), k // 2, 3 + k, ctr=0.05, cpe=1.0 + k % 2) for k in range(4)
    ]
    ours, ranked = simulate(
        campaign(social_edges(seed, USERS, 20_000, strength=0.5), [1.0])[0],
        ads_of(*ads),
        users=pa.table(users),
        now=day(0),
        attention_window="1d",
        max_seeds_per_wave=200,
        appeal_deviation=0.4,
        priors={"delay": "3h", "delay_deviation": 0.7},
        server_stops=True,
        world=WORLD,
        against="ranked",
        plays=4,
        seed=seed,
    )["planners"]
    return ours["billed"], ranked["billed"]


@pytest.mark.slow
def test_it_bills_more_than_ranked_where_posts_spread_and_seeds_are_few():
    """Four plays of one market are mostly luck, so eight markets are added up."""
    ours, ranked = np.sum([billed_by_ours_and_by_ranked(seed) for seed in range(8)], axis=0)
    assert ours > ranked
