"""A log of posts that spread with known chances, for the demo and the benchmark."""

import numpy as np
import pyarrow as pa

from socialads_spark.learning.arrays import starts_of
from socialads_spark.learning.lags import DAY, HOUR

START = np.datetime64("2026-01-05T00:00:00", "s")
DAYS = 60
MEAN_LAG = 5 * HOUR
UNPROMPTED = 2  # users for each post beside its author, on average
POSTS_AT_ONCE = 20_000


def play_posts(
    src: np.ndarray, dst: np.ndarray, p: np.ndarray, posts: range, rng: np.random.Generator
) -> pa.Table:
    """`user_id`, `item_id` and `time`. Users are numbers from 0, and the edges are by source."""
    users = int(max(src.max(), dst.max())) + 1
    starts = starts_of(np.bincount(src, minlength=users))
    blocks = [posts[at : at + POSTS_AT_ONCE] for at in range(0, len(posts), POSTS_AT_ONCE)]
    played = [_play(starts, dst, p, np.array(block), rng) for block in blocks]
    keys, seconds = map(np.concatenate, zip(*played, strict=True))
    order = np.argsort(seconds)
    time = pa.array(START + seconds[order].astype("timedelta64[s]"), pa.timestamp("s", "UTC"))
    return pa.table({"user_id": keys[order] % users, "item_id": keys[order] // users, "time": time})


def _play(
    starts: np.ndarray, dst: np.ndarray, p: np.ndarray, posts: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Each action as post x users + user, and its time."""
    users, posted = len(starts) - 1, rng.uniform(0, DAYS * DAY, len(posts))
    noticed = np.repeat(np.arange(len(posts)), rng.poisson(UNPROMPTED, len(posts)))
    # The source of a random edge: those with many followers post more.
    authors = np.searchsorted(starts, rng.integers(len(dst), size=len(posts)), "right") - 1
    others = rng.integers(users, size=len(noticed))
    keys = np.append(posts * users + authors, posts[noticed] * users + others)
    times = np.append(posted, posted[noticed] + rng.exponential(DAY, len(noticed)))
    return spread(starts, dst, p, keys, times, DAYS * DAY, rng)


def spread(
    starts: np.ndarray,
    dst: np.ndarray,
    p: np.ndarray,
    keys: np.ndarray,
    times: np.ndarray,
    end: float,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """Add to some actions those that they prompt before an end, a hop at a time."""
    users, all_keys, all_times = len(starts) - 1, keys[:0], times[:0]
    while len(keys):
        order = np.argsort(times)[: np.count_nonzero(times < end)]
        order = order[np.unique(keys[order], return_index=True)[1]]
        order = order[~np.isin(keys[order], all_keys, assume_unique=True)]
        keys, times = keys[order], times[order]
        all_keys, all_times = np.append(all_keys, keys), np.append(all_times, times)
        user = keys % users
        followers = starts[user + 1] - starts[user]
        cause = np.repeat(np.arange(len(keys)), followers)
        edges = np.arange(len(cause)) + (starts[user] - starts_of(followers)[:-1])[cause]
        fires = rng.random(len(edges), np.float32) < p[edges]
        cause, edges = cause[fires], edges[fires]
        keys = (keys - user)[cause] + dst[edges]
        times = times[cause] + rng.exponential(MEAN_LAG, len(cause))
    return all_keys, all_times
