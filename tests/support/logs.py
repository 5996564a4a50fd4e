"""Logs with known chances, played event by event. Nothing here comes from the product."""

import heapq
from collections import defaultdict
from itertools import zip_longest

import numpy as np
import pyarrow as pa

HOUR, DAY = 3_600, 86_400
START, DAYS = 1_767_225_600, 100  # 1 January 2026


def random_graph(rng, users=300, edges=1_500) -> list[tuple[int, int]]:
    return sorted({(a, b) for a, b in rng.integers(users, size=(edges, 2)).tolist() if a != b})


def edge_table(edges) -> pa.Table:
    return pa.table({"src": [a for a, _ in edges], "dst": [b for _, b in edges]})


def action_table(rows) -> pa.Table:
    names = ["user_id", "item_id", "time", "topic"]
    return pa.table(dict(zip(names, map(list, zip(*rows, strict=True)), strict=False)))


def play(
    rng, chances, items, lag=2 * HOUR, days=(0, DAYS), unprompted=1, appeals=()
) -> list[tuple]:
    """(user, item, seconds) for independent cascades, cut off at the last of the days.

    An item's appeal, which is 1 unless `appeals` has one for each, makes p into 1 - (1 - p)^appeal.
    """
    followers = defaultdict(list)
    for (src, dst), p in chances.items():
        followers[src].append((dst, p))
    users, rows = sorted({user for edge in chances for user in edge}), []
    for item, appeal in zip_longest(items, appeals, fillvalue=1):
        posted = rng.uniform(*days) * DAY
        delays = [0, *rng.exponential(DAY, rng.poisson(unprompted))]
        due = sorted((posted + delay, users[rng.integers(len(users))]) for delay in delays)
        done = set()
        while due and due[0][0] < days[1] * DAY:
            time, user = heapq.heappop(due)
            if user in done:
                continue
            done.add(user)
            rows.append((user, item, START + int(time)))
            for follower, p in followers[user]:
                if rng.random() < 1 - (1 - p) ** appeal:
                    heapq.heappush(due, (time + lag * rng.gamma(2, 0.5), follower))
    return rows


def by_edge(table: pa.Table) -> dict:
    src, dst, p = (table[name].to_pylist() for name in ("src", "dst", "p"))
    return dict(zip(zip(src, dst, strict=True), p, strict=True))


def kinds(model) -> set[str]:
    return {finding["kind"] for finding in model.summary["findings"]}


def known_history(seed=0, items=3_000, **options) -> tuple[dict, list[tuple]]:
    """Chances that differ by source, by receiver and by edge, and a log played with them."""
    rng = np.random.default_rng(seed)
    sway, openness = rng.uniform(0.3, 1.7, (2, 300))
    chances = {
        (a, b): sway[a] * openness[b] * rng.uniform(0.02, 0.24) for a, b in random_graph(rng)
    }
    return chances, play(rng, chances, range(items), **options)
