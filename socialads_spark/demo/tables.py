"""A small made-up campaign, and the log of past posts from which its chances can be learnt."""

from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from socialads_spark.learning.made_up_log import play_posts

USERS, FOLLOWS = 5_000, 40_000
ADS: dict[str, list[Any]] = {
    "ad_id": ["board-game", "city-break", "running-shoes", "sourdough-kit"],
    "budget": [900.0, 4_000.0, 2_400.0, 1_200.0],
    "cpe": [1.5, 4.0, 3.0, 2.5],
}
TOPICS = dict(zip(ADS["ad_id"], ("games", "travel", "sport", "food"), strict=True))
POSTS = 1_000  # on each topic


def demo_tables() -> dict[str, pa.Table]:
    """The edges and ads tables. A few users have most of the followers."""
    rng = np.random.default_rng(0)
    fame = (np.arange(USERS) + 5.0) ** -0.7
    src, dst = rng.choice(USERS, FOLLOWS, p=fame / fame.sum()), rng.integers(USERS, size=FOLLOWS)
    src, dst = np.unique(np.stack([src, dst])[:, src != dst], axis=1)
    share = 1 / np.bincount(dst)[dst]
    chances = [np.minimum(1, 0.6 * share * rng.exponential(size=len(src))) for _ in TOPICS]
    return campaign_of(src, dst, chances)


def campaign_of(src: Any, dst: Any, chances: list[Any]) -> dict[str, pa.Table]:
    """The edges and ads tables, given each ad's chances on one graph."""
    edges = [
        pa.table({"ad_id": pa.repeat(ad_id, len(src)), "src": src, "dst": dst, "p": p})
        for ad_id, p in zip(TOPICS, chances, strict=True)
    ]
    return {"edges": pa.concat_tables(edges), "ads": pa.table(ADS)}


def demo_history() -> dict[str, pa.Table]:
    """The graph, and a log of posts. Those of each ad's topic spread with that ad's chances."""
    edges, rng, logs = demo_tables()["edges"], np.random.default_rng(1), []
    for number, (ad_id, topic) in enumerate(TOPICS.items()):
        of_ad = edges.filter(pc.equal(edges["ad_id"], ad_id))
        posts = range(number * POSTS, (number + 1) * POSTS)
        src, dst, p = (of_ad[name].to_numpy() for name in ("src", "dst", "p"))
        log = play_posts(src, dst, p, posts, rng)
        logs.append(log.append_column("topic", pa.repeat(topic, len(log))))
    actions = pa.concat_tables(logs).sort_by("time")
    return {"edges": of_ad.select(["src", "dst"]), "actions": actions}
