"""One day of a large market, with a short and with a long history of ended ads."""

import json
from datetime import date
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from benchmarks.workloads import Workload

NOW = date(2026, 4, 7)
LIVE_ADS, AUDIENCES = 1_000, 20
IMPRESSIONS_A_DAY = 200  # for each ad; all the live ones then fill most of a feed's attention


def market_on(feed: Workload, ended: int, folder: Path, seed: int) -> tuple[Workload, dict]:
    """Write a market on a workload's graph, and return it with the flags of its day.

    The live ads and their logs are the same for any number of `ended` ones.
    """
    edges, rng = pq.read_table(feed.folder / "edges"), np.random.default_rng(seed)
    src, dst, p = (edges.sort_by("src")[name].to_numpy() for name in ("src", "dst", "p"))
    users, today = np.union1d(src, dst), np.datetime64(NOW)
    for name in ("shown", "engaged"):
        (folder / name).mkdir(parents=True)
    (folder / "edges").symlink_to(feed.folder / "edges")
    (folder / "limits.json").write_text(json.dumps(feed.limits))
    tables = {
        "users": {"user_id": users, "visit_rate": rng.beta(0.8, 1.2, len(users))},
        "audiences": {"audience": rng.integers(AUDIENCES, size=len(users)), "user_id": users},
    }

    def play(prefix: str, count: int, ages: np.ndarray, days: np.ndarray) -> pa.Table:
        """Serve random users, pass each click on for one hop, and return the ads."""
        ids, ctr = pa.array([f"{prefix}-{k}" for k in range(count)]), rng.uniform(0.01, 0.03, count)
        served_days, appeals = np.minimum(ages, days), rng.lognormal(0, 0.5, count)
        ad = np.repeat(np.arange(count), IMPRESSIONS_A_DAY * served_days)
        user = rng.choice(users, len(ad))
        seconds = 86_400 * (served_days[ad] * rng.random(len(ad)) - ages[ad])
        time = today + seconds.astype("timedelta64[s]")
        clicks = np.flatnonzero(rng.random(len(ad)) < ctr[ad])
        begins, ends = (np.searchsorted(src, user[clicks], side) for side in ("left", "right"))
        cause = np.repeat(clicks, ends - begins)
        edge = np.arange(len(cause)) + np.repeat(ends - np.cumsum(ends - begins), ends - begins)
        fires = rng.random(len(edge)) < 1 - (1 - p[edge]) ** appeals[ad[cause]]
        cause, friends = cause[fires], dst[edge[fires]]
        logs = {
            "shown": (ad, user, time),
            "engaged": (
                ad[np.append(clicks, cause)],
                np.append(user[clicks], friends),
                np.append(time[clicks], time[cause] + np.timedelta64(4, "h")),
            ),
        }
        for name, (numbers, *columns) in logs.items():
            rows = pa.table([ids.take(numbers), *columns], ["ad_id", "user_id", "time"])
            pq.write_table(rows, folder / name / f"{prefix}.parquet")
        cpe, start = rng.uniform(2, 6, count), today - ages.astype("timedelta64[D]")
        return pa.table(
            {
                "ad_id": ids,
                "budget": cpe * ctr * IMPRESSIONS_A_DAY * days * rng.uniform(1, 2, count),
                "cpe": cpe,
                "ctr": ctr,
                "start": start,
                "end": start + (days - 1).astype("timedelta64[D]"),
                "audience": pa.array(rng.integers(AUDIENCES, size=count), mask=ctr < 0.02),
            }
        )

    days = rng.integers(3, 20, LIVE_ADS)
    ads = [play("live", LIVE_ADS, rng.integers(days), days)]
    days = rng.integers(3, 20, ended)
    ads.append(play("ended", ended, days + rng.integers(2, 365, ended), days))
    tables["ads"] = pa.concat_tables(ads)
    for name, table in tables.items():
        pq.write_table(pa.table(table), folder / f"{name}.parquet")
    flags = {name: folder / f"{name}.parquet" for name in ("users", "audiences")}
    flags |= {name: folder / name for name in ("shown", "engaged")}
    return Workload(folder), flags | {"now": NOW, "attention_window": "1d", "appeal_deviation": 0.5}
