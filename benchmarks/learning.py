"""python -m benchmarks.learning [scale] [lopsided] [rival] [appeal] [--edges N] [--rival-python F]

Times `socialads learn` on made-up logs, and compares its chances with those that made them.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import NormalDist
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from benchmarks.whole_job import COMMAND
from socialads_spark.engines.local.store import read_delta
from socialads_spark.learning.made_up_log import play_posts
from socialads_spark.storage.locations import Location

EDGES_PER_USER, EDGES_PER_ACTION = 20, 2
TRIAL_POSTS = 2_000
CROWD = 1_000_000
RIVAL_EDGES, RIVAL_ACTIONS = 20_000, 10_000
APPEAL_EDGES, APPEAL_LEVELS, POSTS_PER_LEVEL = 200_000, 200, 50
# The appeal of the post at each quantile. That of the median post is 1.
SPREADS = {
    "log-normal": lambda q: np.exp(0.6 * NormalDist().inv_cdf(q)),
    "log-uniform": lambda q: np.exp(2 * q - 1),
    "heavy-tailed": lambda q: (2 * q) ** 0.4 if q < 0.5 else (2 - 2 * q) ** -0.4,
    "exponential": lambda q: -np.log2(1 - q),
    "rare-hits": lambda q: 5.0 if q > 0.95 else 1.0,
}


def make_graph(edges: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Draw a graph with a few famous users: its sources, its receivers and its true chances."""
    users = edges // EDGES_PER_USER
    names = rng.permutation(users)
    # The power of a uniform draw gives the user of rank r about 1 / sqrt(r) of the edges.
    src, dst = ((users * rng.random(edges * 11 // 10) ** k).astype(np.int64) for k in (2, 1.5))
    keys = np.sort((names[src] * users + dst)[names[src] != dst])
    keys = keys[np.append(True, np.diff(keys) > 0)]
    src, dst = np.divmod(keys[rng.random(len(keys)) < edges / len(keys)], users)
    sway, openness = rng.gamma(2, 0.5, (2, users))
    rate = 0.6 * sway[src] * openness[dst] * rng.gamma(3, 1 / 3, len(src)) / np.bincount(dst)[dst]
    return src, dst, -np.expm1(-rate).astype(np.float32)


def make_history(folder: Path, edges: int, actions: int, seed: int) -> Path:
    """Write a graph with its true chances, and the earliest actions of a log."""
    rng = np.random.default_rng(seed)
    src, dst, p = make_graph(edges, rng)
    per_post = len(play_posts(src, dst, p, range(TRIAL_POSTS), rng)) / TRIAL_POSTS
    log = play_posts(src, dst, p, range(int(1.1 * actions / per_post)), rng)[:actions]
    return write_history(folder, src, dst, p, log)


def write_history(
    folder: Path, src: np.ndarray, dst: np.ndarray, p: np.ndarray, log: pa.Table
) -> Path:
    folder.mkdir()
    pq.write_table(pa.table({"src": src, "dst": dst, "truth": p}), folder / "graph.parquet")
    pq.write_table(log, folder / "actions.parquet")
    return folder


def timed(command: list[object]) -> tuple[str, float, float, float]:
    """What it printed, its wall and CPU seconds, and its peak memory in MB."""
    start = time.perf_counter()
    process = subprocess.Popen(list(map(str, command)), stdout=subprocess.PIPE, text=True)
    output = process.stdout.read()
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"{command} failed.")
    megabytes = usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)
    return output, time.perf_counter() - start, usage.ru_utime + usage.ru_stime, megabytes


def accuracy(folder: Path, learnt: pa.Table) -> str:
    both = learnt.join(pq.read_table(folder / "graph.parquet"), ["src", "dst"])
    p, truth = (both[name].to_numpy().astype(np.float64) for name in ("p", "truth"))
    return (
        f"RMSE {np.sqrt(np.mean((p - truth) ** 2)):.4f} (a constant: {truth.std():.4f}), "
        f"correlation {np.corrcoef(p, truth)[0, 1]:.2f}, mean {p.mean() / truth.mean():.1%} of true"
    )


def learn(folder: Path, knows_truth: bool = True) -> tuple[dict[str, Any], float, float]:
    """Run the command, and return its summary and its wall and CPU seconds."""
    tables = [f"--edges={folder}/graph.parquet", f"--actions={folder}/actions.parquet"]
    command = [*COMMAND, "learn", *tables, f"--out={folder}", "--engine=local", "--json"]
    output, wall, cpu, megabytes = timed(command)
    model = json.loads(output)["model"]
    print(
        f"{folder.name}: {model['edges']:,} edges, {model['actions']:,} actions: {wall:.1f} s, "
        f"{cpu:.1f} CPU s, {megabytes:,.0f} MB",
        flush=True,
    )
    if knows_truth:
        print(f"  {accuracy(folder, read_delta(Location.parse(folder / 'edges'))[0])}", flush=True)
    return model, wall, cpu


def scale(scratch: Path, flags: argparse.Namespace) -> None:
    small, large = (
        learn(make_history(scratch / name, edges, edges // EDGES_PER_ACTION, flags.seed))[1:]
        for name, edges in (("tenth", flags.edges // 10), ("whole", flags.edges))
    )
    wall, cpu = np.divide(large, small)
    print(f"Ten times the data takes {wall:.1f} times as long, and {cpu:.1f} times the CPU.")


def lopsided(scratch: Path, flags: argparse.Namespace) -> None:
    """One account has a million followers and posts 10,000 times; all of them act on one post."""
    rng, posts = np.random.default_rng(flags.seed), np.arange(10_000)
    fans, posted = np.arange(1, CROWD + 1), 600.0 * posts
    liked = np.append(np.full(CROWD, posts[len(posts) // 2]), rng.choice(posts, CROWD // 10))
    log = {
        "user_id": np.concatenate([0 * posts, fans, rng.choice(fans, CROWD // 10)]),
        "item_id": np.append(posts, liked),
        "time": np.append(posted, posted[liked] + rng.exponential(3_600, len(liked))).round(),
    }
    graph = {"src": np.append(0 * fans, rng.choice(fans, CROWD)), "dst": np.append(fans, fans)}
    (folder := scratch / "lopsided").mkdir()
    pq.write_table(pa.table(graph), folder / "graph.parquet")
    pq.write_table(pa.table(log), folder / "actions.parquet")
    learn(folder, knows_truth=False)


def rival(scratch: Path, flags: argparse.Namespace) -> None:
    folder = make_history(scratch / "small", RIVAL_EDGES, RIVAL_ACTIONS, flags.seed)
    learn(folder)
    if flags.rival_python is None:
        return print("To compare, give --rival-python: one with InfluenceDiffusion and pyarrow.")
    script = Path(__file__).with_name("influence_diffusion.py")
    output, wall, cpu, megabytes = timed([flags.rival_python, script, folder])
    print(
        f"InfluenceDiffusion: {wall:.1f} s, {cpu:.1f} CPU s, {megabytes:,.0f} MB; {output}", end=""
    )
    print(f"  {accuracy(folder, pq.read_table(folder / 'rival.parquet'))}")


def appeal(scratch: Path, flags: argparse.Namespace) -> None:
    """Posts differ in appeal, and only in the first log as the model takes them to."""
    rng = np.random.default_rng(flags.seed)
    src, dst, p = make_graph(APPEAL_EDGES, rng)
    p = 1 - (1 - p) ** 0.6  # so that only the most catching posts go viral
    for name, spread in SPREADS.items():
        appeals = [spread((level + 0.5) / APPEAL_LEVELS) for level in range(APPEAL_LEVELS)]
        posts = range(APPEAL_LEVELS * POSTS_PER_LEVEL)
        log = pa.concat_tables(
            play_posts(src, dst, 1 - (1 - p) ** float(value), posts[level::APPEAL_LEVELS], rng)
            for level, value in enumerate(appeals)
        )
        model, _, _ = learn(write_history(scratch / name, src, dst, p, log))
        sizes = model["backtest"]["sizes"]
        print(
            f"  deviation {model['appeal_deviation']:.2f} (true: {np.log(appeals).std():.2f}), "
            f"sizes inside their range {sizes['inside']:.1%}, "
            f"and {sizes['inside_of_largest']:.1%} of the largest tenth"
        )


def main() -> None:
    known = {comparison.__name__: comparison for comparison in (scale, lopsided, rival, appeal)}
    parser = argparse.ArgumentParser(prog="benchmarks.learning", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(known))
    parser.add_argument("--edges", type=int, default=20_000_000, help="of the larger `scale`")
    parser.add_argument("--rival-python", type=Path)
    parser.add_argument("--seed", type=int, default=0)
    flags = parser.parse_args()
    if unknown := set(flags.names) - known.keys():
        parser.error(f"unknown: {', '.join(sorted(unknown))}")
    with tempfile.TemporaryDirectory() as scratch:
        # So that no timed run compiles the kernels.
        learn(make_history(Path(scratch, "warm-up"), 20_000, 10_000, flags.seed), knows_truth=False)
        for name in flags.names or known:
            known[name](Path(scratch), flags)


if __name__ == "__main__":
    main()
