"""python -m benchmarks.market FOLDER [--users N] [--ads N] [--seed N]

Makes up one day of a platform, as Delta tables, with a `day.toml` for `benchmarks.day`.
"""

import argparse
from datetime import date
from pathlib import Path

import numpy as np
import pyarrow as pa
from deltalake import write_deltalake

NOW = date(2026, 4, 7)
FOLLOWERS, AUDIENCES = 10, 50  # a user has so many on average, and is in one of so many
IMPRESSIONS = 0.5  # for each user in a day, whatever the number of ads
STRENGTH = 0.3  # the sum of the chances that lead to a user
SETTINGS = 'attention = 3\nattention_window = "1d"\nappeal_deviation = 0.5\n'


def edges_of(users: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return src, dst and p, sorted by src. The numbers of followers have a power law."""
    fame = (rng.permutation(users) + 10.0) ** -0.7
    pairs = np.repeat(np.arange(users) << 32, rng.poisson(FOLLOWERS * fame / fame.mean()))
    pairs |= rng.integers(users, size=len(pairs))
    pairs.sort()
    pairs = pairs[(np.diff(pairs, prepend=-1) > 0) & (pairs >> 32 != pairs & 0xFFFFFFFF)]
    p = rng.standard_exponential(len(pairs), np.float32) * np.float32(STRENGTH / FOLLOWERS)
    return pairs >> 32, pairs & 0xFFFFFFFF, p.clip(max=1)


def write_day(folder: Path, users: int, live: int, seed: int) -> None:
    """As many ads as are live have ended, and all have been served to random users."""
    rng, today, everyone = np.random.default_rng(seed), np.datetime64(NOW), np.arange(users)
    src, dst, p = edges_of(users, rng)
    count, daily = 2 * live, IMPRESSIONS * users / live
    days = rng.integers(3, 20, count)
    ages = np.where(
        np.arange(count) < live, rng.integers(days), days + rng.integers(10, size=count)
    )
    ids, start = pa.array([f"ad-{k}" for k in range(count)]), today - ages.astype("timedelta64[D]")
    ctr, cpe = rng.uniform(0.01, 0.03, count), rng.uniform(2, 6, count)
    tables = {
        "edges": {"src": src, "dst": dst, "p": p},
        "users": {"user_id": everyone, "visit_rate": rng.beta(1, 1.5, users)},
        "audiences": {"audience": rng.integers(AUDIENCES, size=users), "user_id": everyone},
        "ads": {
            "ad_id": ids,
            "budget": cpe * ctr * daily * days * rng.uniform(1, 2, count),
            "cpe": cpe,
            "ctr": ctr,
            "start": start,
            "end": start + (days - 1).astype("timedelta64[D]"),
            "audience": pa.array(rng.integers(AUDIENCES, size=count), mask=ctr < 0.02),
        },
    }
    for name, columns in tables.items():
        write_deltalake(folder / name, pa.table(columns))

    appeals = rng.lognormal(0, 0.5, count)
    for age in range(ages.max(), 0, -1):
        ad = np.repeat(np.arange(count), rng.poisson(daily * (age <= ages) * (ages - days < age)))
        user, day = rng.integers(users, size=len(ad)), today - np.timedelta64(age, "D")
        time = day + rng.integers(86_400, size=len(ad)).astype("timedelta64[s]")
        clicks = np.flatnonzero(rng.random(len(ad)) < ctr[ad])
        # Each click is passed on for one hop.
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
        for name, (numbers, who, when) in logs.items():
            times = pa.array(when).cast(pa.timestamp("us", "UTC"))
            rows = pa.table({"ad_id": ids.take(numbers), "user_id": who, "time": times})
            write_deltalake(folder / name, rows, mode="append")

    places = [f"{name} = '{(folder / name).absolute()}'\n" for name in (*tables, *logs)]
    (folder / "day.toml").write_text(f'{"".join(places)}now = "{NOW}"\n{SETTINGS}')


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[-1])
    parser.add_argument("folder", type=Path, help="a new one")
    parser.add_argument("--users", type=int, default=200_000)
    parser.add_argument("--ads", type=int, default=1_000, help="that are live")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    write_day(args.folder, args.users, args.ads, args.seed)


if __name__ == "__main__":
    main()
