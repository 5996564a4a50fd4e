"""Known chances come back from logs that were played with them, and none from logs without."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pytest

from socialads_spark import demo_tables, learn
from tests.support.logs import (
    DAY,
    DAYS,
    HOUR,
    START,
    action_table,
    by_edge,
    edge_table,
    kinds,
    known_history,
    play,
    random_graph,
)


@pytest.fixture(scope="module")
def history():
    return known_history()


def compared(model, chances):
    learnt = by_edge(model.edges)
    return np.array([learnt[edge] for edge in chances]), np.array(list(chances.values()))


def test_known_chances_are_recovered(history):
    chances, rows = history
    model = learn(edge_table(chances), action_table(rows))
    learnt, truth = compared(model, chances)
    assert learnt.mean() == pytest.approx(truth.mean(), rel=0.04)
    assert np.corrcoef(learnt, truth)[0, 1] > 0.85
    # The edges that look best are as good as they look: an optimiser goes for those.
    best = np.argsort(learnt)[-150:]
    assert learnt[best].mean() == pytest.approx(truth[best].mean(), rel=0.06)
    assert learnt.min() > 0
    assert kinds(model) == set()
    assert 8 * HOUR <= model.summary["window_seconds"] <= DAY
    test = model.summary["backtest"]
    assert test["models"][0]["reach"] == pytest.approx(test["observed_reach"], rel=0.2)


def test_high_chances_are_recovered_too():
    chances = {(2 * k, 2 * k + 1): p for k, p in enumerate([0.05, 0.5, 0.95] * 4)}
    rows = play(np.random.default_rng(1), chances, range(6_000), unprompted=0)
    learnt, truth = compared(learn(edge_table(chances), action_table(rows)), chances)
    assert learnt.reshape(4, 3).mean(axis=0) == pytest.approx(truth[:3], abs=0.04)


def test_each_topic_has_its_own_chances_and_a_rare_one_the_overall():
    rng = np.random.default_rng(2)
    edges = random_graph(rng, 100, 300)
    is_sporty = rng.random(len(edges)) < 0.5
    truth = {"music": np.where(is_sporty, 0.03, 0.3), "sport": np.where(is_sporty, 0.4, 0.03)}
    rows = [(0, -1, START, "chess")]
    for k, (topic, p) in enumerate(truth.items()):
        log = play(rng, dict(zip(edges, p, strict=True)), range(3_000 * k, 3_000 * (k + 1)))
        rows += [(*row, topic) for row in log]
    model = learn(edge_table(edges), action_table(rows))
    assert [line["topic"] for line in model.summary["topics"]] == ["chess", "music", "sport"]
    chess, music, sport = np.array([by_edge(model.edges)[edge] for edge in edges]).T
    assert np.abs(music - truth["music"]).mean() < 0.04
    assert np.abs(sport - truth["sport"]).mean() < 0.04
    assert np.abs(chess - (truth["music"] + truth["sport"]) / 2).mean() < 0.04


@pytest.fixture(scope="module")
def seldom_tried():
    """Strong edges with two trials each, whose rates stay in doubt, and two topics alike."""
    rng = np.random.default_rng(9)
    chances = {(2 * k, 2 * k + 1): rng.beta(1, 2) for k in range(3_000)}
    rows = play(rng, chances, range(12_000), unprompted=0)
    return learn(edge_table(chances), action_table([(*row, "ab"[row[1] % 2]) for row in rows]))


def test_topics_that_do_not_differ_have_the_overall_chances(seldom_tried):
    by_topic = [topic["mean_p"] for topic in seldom_tried.summary["topics"]]
    assert by_topic == pytest.approx([seldom_tried.summary["mean_p"]] * 2, rel=0.06)


@pytest.mark.xfail(strict=True, reason="a known limit: they come out about 8% too low")
def test_strong_edges_that_are_seldom_tried_are_right_on_average(seldom_tried):
    assert seldom_tried.summary["mean_p"] == pytest.approx(1 / 3, rel=0.06)


def test_responses_that_the_logs_end_cuts_off_are_no_failures():
    chances = {(2 * k, 2 * k + 1): 0.3 for k in range(50)}
    rng = np.random.default_rng(3)
    rows = play(rng, chances, range(12_000), lag=5 * DAY, days=(0, 20), unprompted=0)
    responses = len(rows) - 12_000
    assert responses / 6_000 < 0.25, "a plain share of successes is too low"
    learnt, _ = compared(learn(edge_table(chances), action_table(rows), window="20d"), chances)
    assert learnt.mean() == pytest.approx(0.3, abs=0.025)


def test_times_cut_to_dates_still_give_the_chances():
    rng = np.random.default_rng(4)
    one_way = random_graph(rng, edges=900)
    chances = dict.fromkeys([*one_way, *((b, a) for a, b in one_way[::2])], 0.1)
    rows = [
        (user, item, time // DAY * DAY) for user, item, time in play(rng, chances, range(3_000))
    ]
    learnt, _ = compared(learn(edge_table(chances), action_table(rows)), chances)
    assert learnt.mean() == pytest.approx(0.1, rel=0.12)


def test_recent_behaviour_is_favoured_where_it_has_changed():
    rng = np.random.default_rng(5)
    edges = random_graph(rng)
    old, new = ({(a, b): 0.25 if b % 2 == k else 0.01 for a, b in edges} for k in (0, 1))
    rows = play(rng, old, range(2_000), days=(0, 45))
    rows += play(rng, new, range(2_000, 4_500), days=(45, DAYS))
    model = learn(edge_table(edges), action_table(rows))
    learnt, truth = compared(model, new)
    assert model.summary["half_life_seconds"] < 30 * DAY
    assert np.abs(learnt - truth).mean() < 0.03


def unrelated_actions(rng, choose_users) -> pa.Table:
    """Items differ in popularity, and each has its burst."""
    rows = []
    for item in range(1_500):
        posted = START + rng.uniform(0, DAYS * DAY)
        users = choose_users(2 + int(rng.exponential(12)))
        rows += [(user, item, int(posted + rng.exponential(6 * HOUR))) for user in users.tolist()]
    return action_table(rows)


def test_no_influence_is_found_where_there_is_none():
    rng = np.random.default_rng(6)
    edges, activity = random_graph(rng), rng.dirichlet(np.full(300, 2))
    model = learn(
        edge_table(edges), unrelated_actions(rng, lambda n: rng.choice(300, n, p=activity))
    )
    test = model.summary["backtest"]
    assert test["successes"] / test["trials"] > 0.025, "friends often follow by coincidence"
    assert model.summary["mean_p"] < 0.005
    assert min(model.edges["p"].to_pylist()) > 0
    assert "no_influence" in kinds(model)


def test_friends_with_the_same_tastes_are_not_taken_for_influence():
    rng = np.random.default_rng(7)
    edges = [(a, b) for a, b in random_graph(rng, edges=15_000) if a // 30 == b // 30]
    actions = unrelated_actions(rng, lambda n: 30 * rng.integers(10) + rng.integers(30, size=n))
    assert "alike" in kinds(learn(edge_table(edges), actions))


def test_edges_that_point_the_wrong_way_are_noticed(history):
    chances, rows = history
    edges, actions = edge_table([(b, a) for a, b in chances]), action_table(rows)
    texts = {found["kind"]: found["text"] for found in learn(edges, actions).summary["findings"]}
    assert "--direction follows" in texts["reversed"]
    mended = learn(edges, actions, direction="follows")
    assert kinds(mended) == set()
    assert by_edge(mended.edges).keys() == chances.keys()


def test_a_thin_log_is_called_thin(history):
    chances, rows = history
    assert "thin" in kinds(learn(edge_table(chances), action_table(rows[:200])))


def test_equal_chances_are_no_better_than_a_constant():
    rng = np.random.default_rng(8)
    chances = dict.fromkeys(random_graph(rng), 0.1)
    model = learn(edge_table(chances), action_table(play(rng, chances, range(3_000))))
    assert kinds(model) == {"weak", "no_better"}
    assert compared(model, chances)[0].std() < 0.02


def test_a_few_large_posts_are_too_few_to_tell():
    history = demo_tables(history=True)
    sizes = history["actions"].group_by("item_id").aggregate([([], "count_all")])
    largest = sizes.sort_by([("count_all", "descending")])["item_id"][:8]
    actions = history["actions"].filter(pc.is_in(history["actions"]["item_id"], largest))
    found = kinds(learn(history["edges"], actions))
    assert "few_posts" in found and not {"no_influence", "alike"} & set(found)
