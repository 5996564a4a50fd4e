"""Logs that are nearly the same give nearly the same chances, whatever was tuned on them."""

import numpy as np
import pytest

from socialads_spark import learn
from tests.support.logs import DAY, HOUR, START, action_table, edge_table, play, random_graph


def drawn_log(rng) -> tuple[list, list]:
    """Under 1,000 rows, with any delay and background, and with chances that may have drifted."""
    edges, drift, rows = random_graph(rng, 60, 240), rng.uniform(0, 1), []
    options = {"lag": HOUR * 10 ** rng.uniform(-1, 1.5), "unprompted": rng.uniform(0, 1)}
    deviation = rng.uniform(0, 0.5)
    for half, days in enumerate([(0, 30), (30, 60)]):
        chances = {(a, b): 0.14 * (1 + drift * (-1) ** (b + half)) for a, b in edges}
        posts, appeals = range(130 * half, 130 * (half + 1)), rng.lognormal(0, deviation, 130)
        rows += play(rng, chances, posts, days=days, appeals=appeals, **options)
    return edges, rows


@pytest.mark.parametrize("seed", range(40))
def test_three_lost_rows_move_the_chances_little(seed):
    rng = np.random.default_rng(seed)
    edges, rows = drawn_log(rng)
    kept = np.sort(rng.permutation(len(rows))[3:])
    whole, less = (
        learn(edge_table(edges), log, cores=1)
        for log in (action_table(rows), action_table(rows).take(kept))
    )
    assert less.summary["mean_p"] == pytest.approx(whole.summary["mean_p"], rel=0.08)
    deviations = [model.summary["appeal_deviation"] for model in (whole, less)]
    assert deviations[0] == pytest.approx(deviations[1], abs=0.1)


@pytest.mark.parametrize(("days", "stray_age"), [(4, 0.01), (12, 0.01), (28, 0.01), (20, 400)])
def test_one_row_that_lengthens_a_log_of_slow_responses_moves_the_chances_little(days, stray_age):
    """The window is then as long as the log allows. A quarter of most of these is a round span."""
    rng = np.random.default_rng(days)
    edges = random_graph(rng, 60, 240)
    rows = play(rng, dict.fromkeys(edges, 0.12), range(600), lag=days * DAY / 6, days=(0, days))
    stray = (0, -1, START - int(days * stray_age * DAY))
    plain, longer = (
        learn(edge_table(edges), action_table(log), cores=1) for log in (rows, [stray, *rows])
    )
    assert longer.summary["mean_p"] == pytest.approx(plain.summary["mean_p"], rel=0.05)
