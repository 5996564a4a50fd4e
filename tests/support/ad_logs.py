"""A platform's logs with known rates. Nothing here comes from the product."""

import heapq
from collections import defaultdict

import numpy as np
import pandas as pd

from tests.support.logs import DAY, HOUR, START


def stamped(rows: pd.DataFrame) -> pd.DataFrame:
    """Turn `time`, in seconds from the start, into timestamps."""
    return rows.assign(time=pd.to_datetime(START + rows.time.astype(int), unit="s", utc=True))


def visit_log(rng, rates: np.ndarray) -> pd.DataFrame:
    """`rates` is [days, users]."""
    day, user = np.nonzero(rng.random(rates.shape) < rates)
    return stamped(pd.DataFrame({"user_id": user, "time": DAY * (day + rng.random(len(day)))}))


def ad_logs(rng, ctrs, factors, chosen, fatigue=1.0, showings=1, fading=1.0, lag=0) -> dict:
    """Ad k runs from day k % 20. It is shown daily to each of `chosen(k)` until they click."""
    shown, engaged = [], []
    for ad, ctr in enumerate(ctrs):
        users = chosen(ad)
        starts = ad % 20 + rng.integers(3, size=len(users))
        for turn in range(showings):
            times = DAY * (starts + turn + rng.random(len(users)))
            rates = ctr * factors[users] * fatigue**turn * fading ** (times / DAY - ad % 20)
            clicks = rng.random(len(users)) < rates
            shown.append(pd.DataFrame({"ad_id": f"ad{ad}", "user_id": users, "time": times}))
            delays = rng.exponential(lag, clicks.sum())
            engaged.append(shown[-1][clicks].assign(time=times[clicks] + delays))
            users, starts = users[~clicks], starts[~clicks]
    return {"shown": stamped(pd.concat(shown)), "engaged": stamped(pd.concat(engaged))}


def promoted_logs(
    rng, chances: dict, appeals, users=300, seeds=60, finders=2
) -> tuple[dict, float]:
    """Return the logs of ads that spread, and the share of engagements that came unprompted."""
    followers, shown, engaged, unprompted = defaultdict(list), [], [], 0
    for (src, dst), p in chances.items():
        followers[src].append((dst, p))
    for ad, appeal in enumerate(appeals):
        rows = [
            (f"ad{ad}", u, (ad % 90 + 5 * rng.random()) * DAY) for u in rng.choice(users, seeds)
        ]
        due = [(time, user, False) for _, user, time in rows if rng.random() < 0.1]
        due += [((ad % 90 + 5 * rng.random()) * DAY, u, True) for u in rng.choice(users, finders)]
        shown, done = shown + rows, set()
        heapq.heapify(due)
        while due:
            time, user, is_alone = heapq.heappop(due)
            if user not in done:
                done.add(user)
                engaged.append((f"ad{ad}", user, time))
                unprompted += is_alone
                for follower, p in followers[user]:
                    if rng.random() < 1 - (1 - p) ** appeal:
                        heapq.heappush(due, (time + 2 * HOUR * rng.gamma(2, 0.5), follower, False))
    logs = {"shown": shown, "engaged": engaged}
    columns = ["ad_id", "user_id", "time"]
    logs = {name: stamped(pd.DataFrame(rows, columns=columns)) for name, rows in logs.items()}
    return logs, unprompted / len(engaged)
