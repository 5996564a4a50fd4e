"""A small made-up market on the demo's graph, with the logs of the weeks before today."""

from datetime import date, timedelta
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from socialads_spark.demo.tables import TOPICS, USERS, demo_tables
from socialads_spark.learning.arrays import starts_of
from socialads_spark.learning.lags import DAY
from socialads_spark.learning.made_up_log import spread

FIRST_DAY, TODAY = date(2026, 4, 4), date(2026, 4, 7)
LIMITS = {"attention": 2, "attention_window": "1d"}
PAST_DAYS, PAST_ADS, PAST_LENGTH = 28, 60, 5  # before the first day; each ad ran for five
APPEAL, FATIGUE, UNPROMPTED = 0.8, 0.5, 3  # the truth to be learnt; the last is users a day

_COLUMNS = ("ad_id", "topic", "budget", "cpe", "ctr", "start", "end", "audience")
# Each ad's row, with its dates as days after the first.
_ADS: tuple[tuple[Any, ...], ...] = (
    ("board-game", "games", 450.0, 1.5, 0.05, 0, 7, None),
    ("city-break", "travel", 1_200.0, 4.0, 0.04, 1, 6, None),
    ("flash-sale", "food", 200.0, 2.0, 0.06, 0, 2, None),
    ("marathon", "sport", 1_500.0, 3.0, 0.03, 1, 5, "runners"),
    ("running-shoes", "sport", 240.0, 3.0, 0.06, 0, 9, "runners"),
    ("sourdough-kit", "food", 600.0, 2.5, 0.05, 5, 10, None),
)
LABELS = {
    "advertiser": ["Meeple", "Roam", "Crumb", "Stride", "Stride", "Crumb"],
    "arm": [*"ABBAAB"],
}


def market_tables(users: int) -> dict[str, pa.Table]:
    """Return the ads, users and audiences, where the users' ids count from 0."""
    ads, ids = [dict(zip(_COLUMNS, row, strict=True)) for row in _ADS], np.arange(users)
    for ad in ads:
        ad |= {name: FIRST_DAY + timedelta(ad[name]) for name in ("start", "end")}
    visit_rates = np.random.default_rng(2).beta(2, 3, users).round(2)
    return {
        "ads": pa.Table.from_pylist(ads),
        "users": pa.table({"user_id": ids, "visit_rate": visit_rates}),
        "audiences": pa.table({"audience": ["runners"] * len(ids[::4]), "user_id": ids[::4]}),
    }


def market_logs(tables: dict[str, pa.Table]) -> dict[str, pa.Table]:
    """Return the `visits`, `shown` and `engaged` up to today, and the `past_ads` of those logs.

    The platform's pacer shows each ad to random visitors, in proportion to its budget.
    """
    rng, days = np.random.default_rng(3), PAST_DAYS + (TODAY - FIRST_DAY).days
    first = np.datetime64(FIRST_DAY - timedelta(PAST_DAYS), "s")
    day, visitor = np.nonzero(rng.random((days, USERS)) < tables["users"]["visit_rate"].to_numpy())
    seconds, factors = DAY * (day + rng.random(len(day))), rng.gamma(1, size=USERS)
    ads, topics = list(_ADS), list(TOPICS.values())
    for k, start in enumerate(rng.integers(-PAST_DAYS, -PAST_LENGTH, PAST_ADS)):
        ctr, end = 0.05 * rng.lognormal(0, 0.3), start + PAST_LENGTH - 1
        ads.append((f"past-{k}", topics[k % len(topics)], 1_000.0, 3.0, ctr, start, end, None))
    edges, logs = demo_tables()["edges"], {"shown": list[Any](), "engaged": list[Any]()}
    graphs = {topic: edges.filter(pc.field("ad_id") == ad_id) for ad_id, topic in TOPICS.items()}
    for ad_id, topic, budget, cpe, ctr, start, end, audience in ads:
        is_open = (start <= day - PAST_DAYS) & (day - PAST_DAYS <= end)
        is_open &= np.isin(visitor, tables["audiences"]["user_id"]) | (audience is None)
        share = budget / cpe / (end + 1 - start) / ctr / USERS
        shown = np.flatnonzero(is_open & (rng.random(len(day)) < min(share, 0.5)))
        order = np.argsort(visitor[shown], kind="stable")
        users, shown = visitor[shown][order], shown[order]
        repeats = np.arange(len(users)) - np.searchsorted(users, users)
        clicks = shown[rng.random(len(users)) < ctr * factors[users] * FATIGUE**repeats]
        finds = np.flatnonzero(is_open & (rng.random(len(day)) < UNPROMPTED / USERS))
        src, dst, p = (graphs[topic][name].to_numpy() for name in ("src", "dst", "p"))
        starts, seeds = starts_of(np.bincount(src, minlength=USERS)), np.append(clicks, finds)
        p = 1 - (1 - p) ** (APPEAL * rng.lognormal(0, 0.15))
        engaged = spread(starts, dst, p, visitor[seeds], seconds[seeds], days * DAY, rng)
        for name, rows in (("shown", (users, seconds[shown])), ("engaged", engaged)):
            logs[name].append(_log(first, *rows, ad_id=pa.repeat(ad_id, len(rows[0]))))
    return {
        "visits": _log(first, visitor, seconds),
        "past_ads": pa.table({name: [ad[k] for ad in ads] for k, name in enumerate(_COLUMNS[:2])}),
        **{name: pa.concat_tables(parts).sort_by("time") for name, parts in logs.items()},
    }


def _log(first: np.datetime64, users: np.ndarray, seconds: np.ndarray, **ad: pa.Array) -> pa.Table:
    times = pa.array(first + seconds.astype("timedelta64[s]"), pa.timestamp("s", "UTC"))
    return pa.table({**ad, "user_id": users, "time": times})
