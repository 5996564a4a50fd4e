"""A quality gate: exits with 1 if a stored run's regret is over a share of its budgets."""

import argparse
import sys

from socialads_spark import InputError, read_run


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", required=True, metavar="DEST")
    parser.add_argument("--run-id", required=True, metavar="ID")
    parser.add_argument("--max-regret", required=True, type=float, metavar="SHARE")
    parser.add_argument("--config", metavar="FILE", help="for its storage options")
    flags = parser.parse_args()
    try:
        read = read_run(flags.out, flags.run_id, config=flags.config)
    except InputError as error:
        parser.error(str(error))
    run = read.run
    if run["now"] or run["settings"].get("waves_left", 1) > 1:  # what it leaves is no fault
        rows = read.ad_results
        rows = rows.to_pylist() if hasattr(type(rows), "to_pylist") else rows.collect()
        if run["now"]:  # an ad that went viral last week must not stop today's wave
            rows = [row for row in rows if row["seeds"]]
            run["budget"] = sum(row["budget"] for row in rows)
        run["regret"] = sum(row["free_service"] for row in rows)
    allowed = flags.max_regret * run["budget"]
    passed = run["regret"] <= allowed
    print(f"Regret {run['regret']:,.2f} is {'within' if passed else 'over'} {allowed:,.2f}.")
    if not passed:  # Databricks takes any exit for a failure
        sys.exit(1)


if __name__ == "__main__":
    main()
