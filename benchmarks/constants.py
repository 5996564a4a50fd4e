"""Whether a constant of the planner matters: the headline markets, played with and without it."""

import argparse
import logging
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from itertools import product
from unittest.mock import patch

from benchmarks.headline import FIGURES, MARKETS, WORLDS, compared, play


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


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("changes", nargs="+", metavar="NAME=VALUE", help="join several with commas")
    parser.add_argument("--markets", nargs="+", choices=MARKETS, default=list(MARKETS))
    parser.add_argument("--worlds", nargs="+", choices=WORLDS, default=list(WORLDS))
    parser.add_argument("--plays", type=int, default=12)
    args = parser.parse_args()
    logging.getLogger("socialads").setLevel(logging.ERROR)
    print("Each cell is changed / as it is (the difference, with its 90% range).")
    print("Market", "World", "Change", *FIGURES, sep=" | ")
    for name, world in product(args.markets, args.worlds):
        (usual,) = play(name, world, 0, args.plays, against="none")
        for change in args.changes:
            with changed(change):
                (figures,) = play(name, world, 0, args.plays, against="none")
            print(name, world, change, *map(compared, figures, usual), sep=" | ", flush=True)


if __name__ == "__main__":
    main()
