"""python -m benchmarks [NAME ...] [--all] [--workloads DIR] [--workload FOLDER]"""

import argparse
import logging
import platform
import tempfile
from pathlib import Path

from benchmarks.suite import LONG, QUICK, Bench
from socialads_spark.machine import size_text, total_memory, usable_cores


def main() -> None:
    known = {comparison.__name__: comparison for comparison in (*QUICK, *LONG)}
    parser = argparse.ArgumentParser(prog="benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(known))
    parser.add_argument("--all", action="store_true", help="also the long comparisons")
    parser.add_argument(
        "--workloads",
        type=Path,
        default=Path("build/workloads"),
        help="holds a folder for each workload; those that are missing are generated",
    )
    parser.add_argument("--workload", type=Path, help="any folder to use in place of `reachable`")
    parser.add_argument("--scorer", help="a command to time in place of our cynetdiff scoring")
    parser.add_argument("--seed", type=int, default=0, help="of generated workloads")
    parser.add_argument(
        "--many-ads-precision", type=float, default=0.003, help="coarser is quicker"
    )
    args = parser.parse_args()
    if unknown := set(args.names) - known.keys():
        parser.error(f"unknown: {', '.join(sorted(unknown))}")

    logging.getLogger("socialads").setLevel(logging.ERROR)
    chosen = [known[name] for name in args.names] or [*QUICK, *(LONG if args.all else ())]
    print(f"{platform.machine()}, {usable_cores()} cores, {size_text(total_memory())} of memory")
    rows = []
    with tempfile.TemporaryDirectory() as scratch:
        bench = Bench(
            args.workloads.absolute(),
            Path(scratch),
            args.seed,
            args.workload,
            args.scorer,
            args.many_ads_precision,
        )
        for comparison in chosen:
            print(comparison.__name__, flush=True)
            for row in comparison(bench):
                print("  " + " | ".join(row), flush=True)
                rows.append(row)
    print("\n| What | Measured | Target |\n|---|---|---|")
    print("\n".join(f"| {' | '.join(row)} |" for row in rows))


if __name__ == "__main__":
    main()
