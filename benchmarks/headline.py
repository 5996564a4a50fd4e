"""The README's headline table: made-up markets, played by `socialads simulate`."""

import argparse
import logging
from typing import Any

import numpy as np
import pyarrow as pa

from socialads_spark import simulate
from socialads_spark.play.options import OURS, RIVALS

FIRST_DAY, DAYS, ADS = np.datetime64("2026-04-01"), 14, 16
USERS, FOLLOWS = 30_000, 150_000
STRENGTH = 0.4  # the sum of the chances that lead to a user; one post in 15 can then go viral
SETTINGS = {
    "now": str(FIRST_DAY),
    "attention": 2,
    "attention_window": "1d",
    "appeal_deviation": 0.6,
    "ctr_deviation": 0.3,
    "priors": {"delay": "3h", "delay_deviation": 0.7},
}
ROUGH = {"serve_rate": 0.6, "organic": 0.15, "half_life": "8d", "log_lag": "6h", "chances": 0.9}
MARKETS: dict[str, dict[str, Any]] = {
    "Supply to spare": {},
    "The same, in a rough world": {"world": ROUGH},
    "Few seeds": {"max_seeds_per_wave": 1_000},
}


def graph(rng: np.random.Generator) -> pa.Table:
    """Return edges on which a few users have most of the followers, and many have none."""
    fame = 1 / (np.arange(USERS) + 10)
    src, dst = rng.choice(USERS, FOLLOWS, p=fame / fame.sum()), rng.integers(USERS, size=FOLLOWS)
    src, dst = np.unique(np.stack([src, dst])[:, src != dst], axis=1)
    p = rng.exponential(STRENGTH / np.bincount(dst)[dst]).clip(max=1)
    return pa.table({"src": src, "dst": dst, "p": p})


def market(seed: int) -> dict[str, Any]:
    """Return the tables of two weeks of ads, half of them for a third of the users."""
    rng, users = np.random.default_rng(seed), np.arange(USERS)
    edges = graph(rng)
    members = users[rng.random(len(users)) < 1 / 3]
    days, is_narrow = rng.integers(3, 9, ADS), np.arange(ADS) % 2 == 0
    start, cpe = FIRST_DAY + rng.integers(DAYS - days + 1), rng.uniform(2, 6, ADS)
    ads = {
        "ad_id": [f"ad{number:02}" for number in range(ADS)],
        "budget": cpe * days * rng.uniform(15, 45, ADS) / (1 + is_narrow),
        "cpe": cpe,
        "ctr": rng.uniform(0.02, 0.05, ADS),
        "start": start,
        "end": start + days - 1,
        "audience": pa.array(["third"] * ADS, mask=~is_narrow),
    }
    return {
        "edges": edges,
        "ads": pa.table(ads),
        "users": pa.table({"user_id": users, "visit_rate": rng.beta(1, 1.5, len(users))}),
        "audiences": pa.table({"audience": ["third"] * len(members), "user_id": members}),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plays", type=int, default=12)
    parser.add_argument("--seed", type=int, default=0, help="of the market and of its plays")
    args = parser.parse_args()
    logging.getLogger("socialads").setLevel(logging.ERROR)
    tables = market(args.seed)
    planners = [f"`{name}`" for name in (OURS, *RIVALS)]
    print(f"| Market | % of | {' | '.join(planners)} |\n|{'---|' * (2 + len(planners))}")
    for name, limits in MARKETS.items():
        played = simulate(**tables, **SETTINGS, **limits, against=RIVALS, **vars(args))
        lines = (
            (name, "Budgets billed", "billed", played["budget"]),
            ("", "Budgets missed by", "capped_miss", played["budget"]),
            ("", "Ads over twice their budget", "runaways", ADS),
        )
        for first, title, figure, whole in lines:
            cells = [f"{100 * row[figure] / whole:.1f}" for row in played["planners"]]
            print(f"| {' | '.join([first, title, *cells])} |", flush=True)


if __name__ == "__main__":
    main()
