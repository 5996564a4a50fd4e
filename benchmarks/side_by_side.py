"""Run every workload with this checkout and with an earlier commit, and print one table.

python -m benchmarks.side_by_side COMMIT [NAME ...] [--maker SCRIPT] [--seeds 0 1]
"""

import argparse
import compileall
import runpy
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

from benchmarks.whole_job import Job, run_job
from benchmarks.workloads import RECIPES, Workload, obtain

ROOT = Path(__file__).resolve().parent.parent
HEADINGS = ("Workload", "Seed", "Seconds", "CPU seconds", "MB", "Seeds", "Regret", "Miss")


def checkout(commit: str, root: Path) -> Path:
    """Return a folder that holds a commit's files. It is kept, and its compiled kernels with it."""
    if not (folder := root / commit).exists():
        with tempfile.NamedTemporaryFile() as archive:
            subprocess.run(["git", "archive", "-o", archive.name, commit], cwd=ROOT, check=True)
            with tarfile.open(archive.name) as files:
                files.extractall(folder, filter="data")
    return folder


def made(name: str, seed: int, root: Path, maker: Path | None) -> Workload:
    """Return a workload of `maker`, or else one of our own recipes."""
    if maker is None:
        return obtain(name, root / f"seed-{seed}", seed)
    if not ((folder := root / f"{name}-{seed}") / "limits.json").exists():
        subprocess.run([sys.executable, maker, name, folder, f"--seed={seed}"], check=True)
    return Workload(folder)


def cells(job: Job | None) -> list[str]:
    if job is None:
        return ["stopped", *["-"] * 5]
    shares = [job.run.get(name, 0) / job.run["budget"] for name in ("regret", "expected_miss")]
    costs = [f"{job.seconds:.1f}", f"{job.cpu_seconds:.1f}", f"{job.megabytes:.0f}"]
    return [*costs, f"{job.run['seeds']:,}", *(f"{share:.2%}" for share in shares)]


def main() -> None:
    parser = argparse.ArgumentParser(prog="side_by_side", description=__doc__.splitlines()[0])
    parser.add_argument("commit")
    parser.add_argument("names", nargs="*", metavar="NAME", help="by default all workloads")
    parser.add_argument("--maker", type=Path, help="a script with WORKLOADS, run as NAME DIR")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1])
    parser.add_argument("--objective", choices=["average", "risk"], default="average")
    parser.add_argument("--patience", type=float, default=600, help="seconds for one job")
    parser.add_argument("--workloads", type=Path, default=Path("build/workloads"))
    parser.add_argument("--checkouts", type=Path, default=Path("build/checkouts"))
    args = parser.parse_args()
    ours = [name for name in RECIPES if name != "tiny" and not name.startswith("shared")]
    names = args.names or (runpy.run_path(args.maker)["WORKLOADS"] if args.maker else ours)
    settings = {} if args.objective == "average" else {"objective": args.objective}
    trees, rows = (checkout(args.commit, args.checkouts.absolute()), ROOT), []
    for tree in trees:  # as pip does, and a run may not
        compileall.compile_dir(tree / "socialads_spark", quiet=1)

    def job(workload: Workload, tree: Path) -> Job | None:
        with tempfile.TemporaryDirectory() as scratch:
            try:
                found = run_job(workload, Path(scratch), tree, args.patience, **settings)
            except subprocess.TimeoutExpired:
                return None
        return job(workload, tree) if found.compiled else found

    for name in names:
        for seed in args.seeds:
            workload = made(name, seed, args.workloads.absolute(), args.maker)
            pairs = zip(*(cells(job(workload, tree)) for tree in trees), strict=True)
            rows.append((name, str(seed), *map(" → ".join, pairs)))
    print(f"\nEach cell is {args.commit} → this checkout.\n")
    for row in (HEADINGS, ["---"] * len(HEADINGS), *rows):
        print(f"| {' | '.join(row)} |")


if __name__ == "__main__":
    main()
