"""Markets of users who bring only themselves, so that every right answer can be counted."""

from collections import Counter
from datetime import UTC, date, datetime, timedelta

import numpy as np
import pyarrow as pa

from socialads_spark import allocate

TODAY = date(2026, 4, 7)
SURE = {"appeal_deviation": 0, "ctr_deviation": 0}


def day(number):
    return TODAY + timedelta(number)


def noon(number):
    return datetime(2026, 4, 7, 12, tzinfo=UTC) + timedelta(number)


def loners(users):
    return pa.table(
        {"src": range(0, users, 2), "dst": range(1, users, 2), "p": [0.0] * (users // 2)}
    )


def ad(ad_id, budget, first=0, last=0, **terms):
    """An ad's row, with its dates as days from today."""
    dates = {
        "start": first if first is None else day(first),
        "end": last if last is None else day(last),
    }
    return {"ad_id": ad_id, "budget": budget, "cpe": 1.0, **dates, **terms}


def ads_of(*rows):
    names = dict.fromkeys(name for row in rows for name in row)
    return pa.table({name: [row.get(name) for row in rows] for name in names})


def events(ad_id, users, time):
    users = pa.array(users, pa.int64())
    times = pa.array([time] * len(users), pa.timestamp("us", "UTC"))
    return pa.table({"ad_id": pa.repeat(ad_id, len(users)), "user_id": users, "time": times})


def wave(users, *rows, on=0, **settings):
    settings = {"attention_window": "1d", "engine": "local", **SURE, **settings}
    table = settings.pop("user_table", None)
    return allocate(loners(users), ads_of(*rows), table, **{"now": day(on)} | settings)


def column(result, name):
    return {row["ad_id"]: row[name] for row in result.ad_results.to_pylist()}


def play(users, *rows, days, **settings):
    """Return each ad's seeds on each day, where everyone who is planned is served and engages."""
    log, seeds = events("none", [0], noon(0))[:0], {row["ad_id"]: [] for row in rows}
    for number in days:
        planned = wave(users, *rows, on=number, shown=log, engaged=log, **settings).allocations
        counts = Counter(planned["ad_id"].to_pylist())
        for ad_id in seeds:
            seeds[ad_id].append(counts[ad_id])
        times = pa.array([noon(number)] * len(planned), log["time"].type)
        log = pa.concat_tables(
            [log, planned.select(["ad_id", "user_id"]).append_column("time", times)]
        )
    return seeds


class Server:
    """Plans a market of loners into a destination, and logs what a test says was served."""

    def __init__(self, users, out, *rows, **settings):
        self._market, self._settings = (users, *rows), {"out": out, **settings}
        self.shown = self.engaged = events("none", [0], noon(0))[:0]

    def plan(self, on, **settings):
        logs = {"shown": self.shown, "engaged": self.engaged, "run_id": str(on)}
        return wave(*self._market, on=on, **self._settings | logs | settings)

    def serve(self, result, on, share=1.0, hours=24):
        """Serve a share of each ad's pairs evenly over a wave. All who are served engage."""
        tables, rng = [self.shown[:0]], np.random.default_rng(int(24 * on))
        for ad_id, users in (
            result.allocations.group_by("ad_id").aggregate([("user_id", "list")]).to_pandas().values
        ):
            own = share[ad_id] if isinstance(share, dict) else share
            users = rng.permutation(users)[: round(own * len(users))].tolist()
            times = [
                noon(on - 0.5) + timedelta(hours=hours) * (k + 0.5) / len(users)
                for k in range(len(users))
            ]
            tables.append(
                events(ad_id, users, noon(0)).set_column(
                    2, "time", pa.array(times, self.shown["time"].type)
                )
            )
        served = pa.concat_tables(tables)
        self.shown = self.engaged = pa.concat_tables([self.shown, served])
        return served
