"""The README's table: our planner against `ranked`, behind an ad server that stops spent ads."""

import argparse
import logging
from contextlib import nullcontext
from typing import Any

import numpy as np
import pyarrow as pa

from benchmarks.rough_world import rough_world
from socialads_spark import simulate
from socialads_spark.measuring.ranges import range_of_mean

FIRST_DAY, DAYS, ADS = np.datetime64("2026-04-01"), 10, 16
USERS, FOLLOWS = 20_000, 100_000
STRENGTH = 0.4  # the sum of the chances that lead to a user
SETTINGS = {
    "now": str(FIRST_DAY),
    "attention": 2,
    "attention_window": "1d",
    "server_stops": True,
    "appeal_deviation": 0.6,
    "ctr_deviation": 0.3,
    "priors": {"delay": "3h", "delay_deviation": 0.7},
}
# A factor on the budgets, and the limits.
MARKETS: dict[str, tuple[float, dict[str, Any]]] = {
    "Supply to spare": (1, {}),
    "Attention sold out": (3, {"attention": 1}),
    "Few seeds": (1, {"max_seeds_per_wave": 500}),
}
WORLDS = {"Our model": nullcontext, "Rough": rough_world}
FIGURES = ("Billed, %", "Capped miss, %", "Impressions for a billed engagement")


def graph(rng: np.random.Generator) -> pa.Table:
    """Return edges on which a few users have most of the followers, and many have none."""
    fame = 1 / (np.arange(USERS) + 10)
    src, dst = rng.choice(USERS, FOLLOWS, p=fame / fame.sum()), rng.integers(USERS, size=FOLLOWS)
    src, dst = np.unique(np.stack([src, dst])[:, src != dst], axis=1)
    p = rng.exponential(STRENGTH / np.bincount(dst)[dst]).clip(max=1)
    return pa.table({"src": src, "dst": dst, "p": p})


def market(seed: int, demand: float) -> dict[str, Any]:
    """Return the tables of a market whose ads overlap, half of them for a third of the users."""
    rng, users = np.random.default_rng(seed), np.arange(USERS)
    edges = graph(rng)
    members = users[rng.random(USERS) < 1 / 3]
    days, is_narrow = rng.integers(3, 9, ADS), np.arange(ADS) % 2 == 0
    start, cpe = FIRST_DAY + rng.integers(DAYS - days + 1), rng.uniform(2, 6, ADS)
    ads = {
        "ad_id": [f"ad{number:02}" for number in range(ADS)],
        "budget": demand * cpe * days * rng.uniform(10, 30, ADS) / (1 + is_narrow),
        "cpe": cpe,
        "ctr": rng.uniform(0.02, 0.05, ADS),
        "start": start,
        "end": start + days - 1,
        "audience": pa.array(["third"] * ADS, mask=~is_narrow),
    }
    rates = {"visit_rate": rng.beta(1, 1.5, USERS), "ctr_factor": rng.gamma(2, 1 / 2, USERS)}
    return {
        "edges": edges,
        "ads": pa.table(ads),
        "users": pa.table({"user_id": users, **rates}),
        "audiences": pa.table({"audience": ["third"] * len(members), "user_id": members}),
    }


def play(name: str, world: str, seed: int, plays: int, against: str = "ranked") -> np.ndarray:
    """Return the FIGURES of a market in a world: [planners, figures, plays]."""
    demand, limits = MARKETS[name]
    settings = market(seed, demand) | SETTINGS | limits
    with WORLDS[world]():
        results = simulate(**settings, against=against, plays=plays, seed=seed)._results
    budgets, prices = results.budgets, [ad.cpe for ad in results.ads]
    return np.array(
        [
            (
                100 * arm.billed.sum(axis=1) / budgets.sum(),
                100 * np.minimum(abs(arm.values - budgets), budgets).sum(axis=1) / budgets.sum(),
                arm.impressions.sum(axis=1) / (arm.billed / prices).sum(axis=1),
            )
            for arm in results.arms
        ]
    )


def compared(ours: np.ndarray, theirs: np.ndarray) -> str:
    """Return both means, and their difference with half the width of its 90% range."""
    low, high = range_of_mean(ours - theirs)
    difference = f"{(low + high) / 2:+.1f} ± {(high - low) / 2:.1f}"
    return f"{ours.mean():.1f} / {theirs.mean():.1f} ({difference})"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plays", type=int, default=12, help="at least 2")
    parser.add_argument("--seed", type=int, default=0, help="of the market and of its plays")
    args = parser.parse_args()
    if args.plays < 2:
        parser.error("--plays must be at least 2, or the noise cannot be told")
    logging.getLogger("socialads").setLevel(logging.ERROR)
    print("Each cell is socialads / ranked (the difference, with its 90% range).\n")
    print(f"| Market | World | {' | '.join(FIGURES)} |\n|{'---|' * (2 + len(FIGURES))}")
    for name in MARKETS:
        for world in WORLDS:
            cells = map(compared, *play(name, world, args.seed, args.plays))
            print(f"| {' | '.join([name, world, *cells])} |", flush=True)


if __name__ == "__main__":
    main()
