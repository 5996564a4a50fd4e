"""Whether a constant of the planner matters: the headline markets, played with and without it."""

import argparse
import logging
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any
from unittest.mock import patch

import numpy as np

from benchmarks.headline import MARKETS, SETTINGS, market
from socialads_spark import simulate
from socialads_spark.measuring.ranges import range_of_mean


@contextmanager
def changed(change: str) -> Iterator[None]:
    """Set each NAME=VALUE in every module of `planning` that has it."""
    with ExitStack() as stack:
        for name, _, value in (pair.partition("=") for pair in change.split(",")):
            modules = [
                m for key, m in sys.modules.items() if key.startswith("socialads_spark.planning")
            ]
            if not (owners := [module for module in modules if name in vars(module)]):
                sys.exit(f"The planner has no constant {name}.")
            for module in owners:
                stack.enter_context(patch.object(module, name, float(value)))
        yield


def figures(settings: dict[str, Any]) -> dict[str, np.ndarray]:
    """Return each play's figures, the money in percent of all budgets."""
    results = simulate(**settings, against="none")._results
    budgets, (own,) = results.budgets, results.arms
    money = {"billed": own.values, "missed": np.abs(own.values - budgets)}
    shares = {n: 100 * np.minimum(m, budgets).sum(axis=1) / budgets.sum() for n, m in money.items()}
    return shares | {"thousand impressions": own.impressions.sum(axis=1) / 1000}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("changes", nargs="+", metavar="NAME=VALUE", help="join several with commas")
    parser.add_argument("--markets", nargs="+", choices=MARKETS, default=list(MARKETS))
    parser.add_argument("--plays", type=int, default=12)
    args = parser.parse_args()
    logging.getLogger("socialads").setLevel(logging.ERROR)
    tables = market(0)
    for name in args.markets:
        settings = tables | SETTINGS | MARKETS[name] | {"plays": args.plays}
        usual = figures(settings)
        print(name, *(f"{figure} {own.mean():.1f}" for figure, own in usual.items()), sep=" | ")
        for change in args.changes:
            with changed(change):
                ranges = {f: range_of_mean(own - usual[f]) for f, own in figures(settings).items()}
            cells = (
                f"{figure} {low:+.1f} to {high:+.1f}" for figure, (low, high) in ranges.items()
            )
            print(f"  {change}", *cells, sep=" | ", flush=True)


if __name__ == "__main__":
    main()
