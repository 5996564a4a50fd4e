"""Single campaigns: their figures against enumeration, and plans against brute force."""

import numpy as np
import pyarrow as pa
import pytest

from socialads_spark import InputError, allocate, evaluate
from socialads_spark.planning import risk
from tests.support.campaigns import campaign, log, seeds_of, star, statuses
from tests.support.exact import random_tiny, size_chances
from tests.support.graphs import cynetdiff_sizes, social_edges

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("seed", range(8))
def test_the_expected_miss_and_billing_are_those_of_enumeration(seed):
    tiny = random_tiny(seed)
    result = allocate(**tiny.tables(), **tiny.options)
    for ad, row in enumerate(result.ad_results.to_pylist()):
        seeds = tiny.seeds_of(result)[ad]
        chances = size_chances(tiny.users, tiny.edges[ad], seeds, tiny.ctr[ad][seeds])
        values, noise = row["cpe"] * np.arange(tiny.users + 1), 0.02 * row["cpe"]
        miss, billing = np.abs(values - row["budget"]), np.minimum(values, row["budget"])
        assert row["expected_miss"] == pytest.approx(chances @ miss, abs=noise)
        assert row["expected_billing"] == pytest.approx(chances @ billing, abs=noise)
        assert row["spent"] == 0
    for column in ("expected_miss", "expected_billing"):
        assert result.run[column] == pytest.approx(sum(result.ad_results[column].to_pylist()))


@pytest.mark.parametrize("bystanders", [0, 40])
@pytest.mark.parametrize("unconstrained", [False, True])
def test_risk_nears_the_optimum_and_proves_no_more_than_it_has(unconstrained, bystanders):
    shares = []
    for seed in range(200 + bystanders, 212 + bystanders):
        tiny = random_tiny(seed, unconstrained).for_risk()
        tables = tiny.tables()
        barred = {
            "user_id": np.arange(100, 100 + bystanders),
            "attention": np.zeros(bystanders, int),
        }
        tables["users"] = pa.concat_tables([tables["users"], pa.table(barred)])
        result = allocate(**tables, **tiny.options, objective="risk", precision=0.01)
        shares.append(tiny.score(tiny.seeds_of(result)) / tiny.best())
        assert result.run["proven_share"] <= shares[-1] + 1e-9
    assert np.mean(shares) >= 0.99
    assert min(shares) >= 0.9


LOTTERY = [(0, 1, 0.1), *star(1, range(2, 101))]  # user 0 brings 11 on average, but 1 or 101


def test_it_falls_short_where_reaching_the_budget_would_be_a_gamble():
    tables = campaign([*LOTTERY, *star(200, range(201, 204))], [11.0])
    average, steady = (
        allocate(*tables, max_seeds=1, objective=name) for name in ("average", "risk")
    )
    assert (seeds_of(average), seeds_of(steady)) == ([0], [200])
    assert average.run["expected_miss"] == pytest.approx(18, abs=0.3)
    assert (steady.run["expected_miss"], steady.run["objective"]) == (7, "risk")


def test_a_gamble_that_is_all_there_is_loses_to_showing_nothing():
    users = pa.table({"user_id": range(1, 101), "attention": [0] * 100})
    result = allocate(*campaign([(0, 1, 0.3), *LOTTERY[1:]], [11.0]), users, objective="risk")
    assert (seeds_of(result), statuses(result)) == ([], ["safer short"])


def test_a_viral_cascade_of_the_budgets_size_is_taken():
    edges = social_edges(2, 2000, 30_000, p=0.15)
    giant = evaluate(*campaign(edges, [1000.0]), log([0])).ad_results["engagements"][0].as_py()
    result = allocate(*campaign(edges, [giant]), max_seeds=20, objective="risk", precision=0.01)
    assert result.run["expected_miss"] < 0.05 * giant


@pytest.mark.parametrize(("ctr", "budget"), [(1.0, 500.0), (0.1, 120.0)])
def test_played_campaigns_land_as_it_says_and_far_closer_than_for_the_average(ctr, budget):
    edges, misses = social_edges(0, 3000, 20_000, strength=0.8), {}
    for objective in ("average", "risk"):
        tables = campaign(edges, [budget], ctr=[ctr])
        result = allocate(*tables, objective=objective, max_seeds=1000, precision=0.01)
        seeds = seeds_of(result)
        played = np.abs(cynetdiff_sizes(3000, edges, seeds, [ctr] * len(seeds), 1000) - budget)
        assert result.run["expected_miss"] == pytest.approx(played.mean(), rel=0.2, abs=0.5)
        assert statuses(result) == ["met"]
        misses[objective] = played.mean()
    assert misses["risk"] < misses["average"] / 3


def test_seeds_that_would_not_lower_the_miss_are_not_spent():
    edges = [edge for hub in range(0, 2000, 10) for edge in star(hub, range(hub + 1, hub + 10))]
    result = allocate(*campaign(edges, [300.0]), objective="risk")
    assert (result.run["seeds"], result.run["expected_miss"]) == (30, 0)


def test_a_penalty_is_paid_where_it_buys_a_smaller_miss():
    tables = campaign([(user, user + 1, 0.0) for user in range(1500)], [12.0])
    terms = {"problem": "unconstrained", "max_seeds": 10, "user_penalty": 1, "objective": "risk"}
    assert allocate(*tables, total_penalty=0.01, **terms).run["seeds"] == 12
    assert allocate(*tables, total_penalty=5, **terms).run["seeds"] == 10


def test_only_fit_plans_for_risk():
    with pytest.raises(InputError, match="--algorithm paper plans for the average"):
        allocate(*campaign(LOTTERY, [11.0]), algorithm="paper", objective="risk")


def test_a_giant_cascade_is_not_taken_for_a_sure_thing():
    edges = [*social_edges(2, 2000, 30_000, p=0.15), *star(0, range(1, 60))]
    giant = evaluate(*campaign(edges, [1000.0]), log([0])).ad_results["engagements"][0].as_py()
    alone = pa.table({"user_id": [0, *range(2000, 5000)], "attention": [1] * 3001})
    result = allocate(*campaign(edges, [float(round(giant))]), alone, objective="risk")
    assert result.run["expected_miss"] < 0.005 * giant  # so many users who are alone would be exact


@pytest.mark.parametrize("seed", range(3))
def test_a_last_wave_ends_no_worse_than_a_plan_that_it_checked(seed, monkeypatch):
    """Every draft after the first is spoilt, as ads that compete for few seeds can spoil it."""
    rounds, draft = [], risk.draft_anew

    def spoilt(wave, plan, ads):
        draft(wave, plan, ads)
        if rounds:
            plan.clear(plan.ads)
        rounds.append([len(seeds) for seeds in plan.seeds()])

    monkeypatch.setattr(risk, "draft_anew", spoilt)
    tables = campaign(social_edges(seed, 2000, 10_000, strength=0.3), [300.0, 200.0])
    result = allocate(*tables, max_seeds=100, objective="risk")
    assert len(rounds) > 1
    assert result.ad_results["seeds"].to_pylist() == rounds[0]
    assert result.run["seeds"] == 100
