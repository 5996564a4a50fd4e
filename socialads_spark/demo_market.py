"""A small made-up market on the demo's graph, and a stand-in for its ad server."""

from datetime import date, timedelta
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

FIRST_DAY, TODAY = date(2026, 4, 4), date(2026, 4, 7)
HOP = np.timedelta64(3, "h")  # that a post takes from a user to a follower
LIMITS = {"attention": 2, "attention_window": "1d", "appeal_deviation": 0.3}

_COLUMNS = ("ad_id", "topic", "budget", "cpe", "ctr", "start", "end", "audience")
# Each ad's row, with its dates as days after the first, and last the appeal that nobody is told.
_ADS: tuple[tuple[Any, ...], ...] = (
    ("board-game", "games", 450.0, 1.5, 0.05, 0, 7, None, 1.0),
    ("city-break", "travel", 1_200.0, 4.0, 0.04, 1, 6, None, 1.4),
    ("flash-sale", "food", 200.0, 2.0, 0.06, 0, 2, None, 0.9),
    ("marathon", "sport", 1_500.0, 3.0, 0.03, 1, 5, "runners", 0.7),
    ("running-shoes", "sport", 240.0, 3.0, 0.06, 0, 9, "runners", 1.1),
    ("sourdough-kit", "food", 600.0, 2.5, 0.05, 5, 10, None, 1.0),
)


class DemoMarket:
    """Serves the planned pairs to the users who visit, and logs who engages.

    `true_edges` has the real chances of each topic's posts.
    """

    def __init__(self, true_edges: dict[str, pa.Table], users: int) -> None:
        self._rng, ids = np.random.default_rng(2), np.arange(users)
        self._visit_rates = self._rng.beta(2, 3, users).round(2)
        ads = [dict(zip(_COLUMNS, row, strict=False)) for row in _ADS]
        for ad in ads:
            ad |= {name: FIRST_DAY + timedelta(ad[name]) for name in ("start", "end")}
        self._tables = {
            "ads": pa.Table.from_pylist(ads),
            "users": pa.table({"user_id": ids, "visit_rate": self._visit_rates}),
            "audiences": pa.table({"audience": ["runners"] * len(ids[::4]), "user_id": ids[::4]}),
        }
        self._live_edges = []
        for _, topic, *_, appeal in _ADS:
            src, dst, p = (true_edges[topic][name].to_numpy() for name in ("src", "dst", "p"))
            fires = self._rng.random(len(p)) < 1 - (1 - p) ** appeal
            self._live_edges.append((src[fires], dst[fires]))
        self._shown, self._engaged = np.full((2, len(_ADS), users), np.datetime64("NaT", "s"))

    def tables(self) -> dict[str, pa.Table]:
        """Return the ads, users, audiences, and the logs so far."""
        logs = {}
        for name, times in (("shown", self._shown), ("engaged", self._engaged)):
            ad, user = np.nonzero(~np.isnat(times))
            ad_ids = self._tables["ads"]["ad_id"].take(ad)
            logs[name] = pa.table({"ad_id": ad_ids, "user_id": user, "time": times[ad, user]})
        return self._tables | logs

    def serve(self, day: date, allocations: pa.Table) -> None:
        visits = self._rng.random(len(self._visit_rates)) < self._visit_rates
        times = np.datetime64(day, "s") + self._rng.integers(86_400, size=len(visits))
        for number, (ad_id, _, _, _, ctr, *_) in enumerate(_ADS):
            planned = allocations.filter(pc.equal(allocations["ad_id"], ad_id))[
                "user_id"
            ].to_numpy()
            served = planned[visits[planned]]
            self._shown[number, served] = times[served]
            users = served[self._rng.random(len(served)) < ctr]
            (src, dst), engaged, when = (
                self._live_edges[number],
                self._engaged[number],
                times[users],
            )
            while (is_new := np.isnat(engaged[users])).any():
                engaged[users[is_new]] = when[is_new]
                onward = np.isin(src, users[is_new])
                users, when = dst[onward], engaged[src[onward]] + HOP
