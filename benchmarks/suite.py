"""The comparisons. Each yields rows of (what, measured, target)."""

import functools
import os
import shlex
import subprocess
import time
from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np

from benchmarks import rivals
from benchmarks.whole_job import COMMAND, MEGABYTE, Job, run_job
from benchmarks.workloads import Workload, obtain
from socialads_spark import allocate
from socialads_spark.campaign.reading import read_inputs
from socialads_spark.diffusion.graph import graph_bytes
from socialads_spark.diffusion.layout import Edges, lay_out
from socialads_spark.diffusion.rr_sets import sample_rr_sets
from socialads_spark.diffusion.streams import stream
from socialads_spark.engines.local.engine import LocalEngine
from socialads_spark.measuring.simulator import Request
from socialads_spark.planning.sampler import Sampler
from socialads_spark.progress import Progress
from socialads_spark.session import Session
from socialads_spark.settings import Settings

Row = tuple[str, str, str]
REPEATS = 3


def timed(work: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    outcome = work()
    return time.perf_counter() - start, outcome


def best_of(*works: Callable[[], Any]) -> list[float]:
    """The least time of each, taking turns so that a slow spell of the machine hits all alike."""
    return np.min([[timed(work)[0] for work in works] for _ in range(REPEATS)], axis=0).tolist()


@dataclass(frozen=True)
class Bench:
    root: Path
    scratch: Path
    seed: int
    main_folder: Path | None  # stands in for `reachable`
    scorer: str | None
    many_ads_precision: float

    def workload(self, name: str) -> Workload:
        if name == "reachable" and self.main_folder:
            return Workload(self.main_folder)
        return obtain(name, self.root, self.seed)

    @functools.cache  # noqa: B019
    def job(self, name: str, **settings: object) -> Job:
        if name != "tiny":
            self.job("tiny")  # compiles and caches the kernels
        return run_job(self.workload(name), self.scratch, **settings)


def _sampling_row(workload: Workload, count: int, target: str) -> Row:
    edges = workload.edges_of(workload.ads["ad_id"][0].as_py())
    src, dst, p, users = edges
    graph, _ = lay_out(Edges(dst, src, p[:, None]), range(users), users)
    coins = rivals.CoinSampler(edges)
    roots = np.arange(count) % graph.users

    def ours() -> int:
        return len(sample_rr_sets(graph, graph.users, count, stream(0), stream(1)).members)

    if abs(ours() / coins.sample(roots) - 1) > 0.1:
        raise AssertionError("the two samplers disagree on the size of RR sets")
    new, old = best_of(ours, lambda: coins.sample(roots))
    measured = f"{old / new:.1f} x ({count / new:,.0f} against {count / old:,.0f})"
    return f"RR sets a second, {workload.folder.name}", measured, target


def rr_sets(bench: Bench) -> Iterator[Row]:
    yield _sampling_row(bench.workload("reachable"), 500_000, "6 x")


def rr_sets_large(bench: Bench) -> Iterator[Row]:
    yield _sampling_row(bench.workload("powerlaw-20m"), 100_000, "8 x")


class _Stages:
    """A workload's graphs on so many threads, to time sampling and simulation alone."""

    def __init__(self, workload: Workload, cores: int) -> None:
        self.engine = LocalEngine(Settings(cores=cores))
        self._day, network, *_ = read_inputs(self.engine, workload.settings(), Progress())
        self.campaign, self._session = self._day.campaign, Session(self.engine, network, Progress())
        self._session.graphs(self._day)

    def close(self) -> None:
        self.engine.close()

    def sample(self) -> None:
        wave = self._session.wave(self._day)
        sampler = Sampler(wave)
        graphs = sampler.first_sizes(wave.aims.live, are_required=True)
        sampler.grow_to(dict.fromkeys(graphs, 4 * self.campaign.users))

    def simulate(self, job: Job, ads: int | None = None) -> list[Any]:
        requests, allocations = {}, job.allocations
        for number, ad in enumerate(self.campaign.ads[:ads]):
            ids = self.campaign.index.ids.to_numpy()
            seeds = np.searchsorted(ids, rivals.seeds_of(allocations, ad.id))
            requests[number] = Request(seeds, "bench", 0.003 * ad.budget / ad.cpe)
        return list(self._session.wave(self._day).simulator.measure(requests).values())


def simulation(bench: Bench) -> Iterator[Row]:
    workload, job, ads = bench.workload("reachable"), bench.job("reachable"), 3
    with closing(_Stages(workload, 1)) as stages:
        spreads = stages.simulate(job, ads)
        (new,) = best_of(lambda: stages.simulate(job, ads))
    old = 0.0
    for ad, spread in zip(stages.campaign.ads, spreads, strict=False):
        rival = rivals.Cynetdiff(workload.edges_of(ad.id), rivals.seeds_of(job.allocations, ad.id))
        seconds, mean = timed(functools.partial(rival.spread, spread.stderr))
        old += seconds
        if (
            ad.ctr == 1
            and not stages.campaign.clicks
            and abs(mean - spread.mean) > 6 * spread.stderr
        ):
            raise AssertionError(
                f"cynetdiff finds {mean:.1f} for {ad.id}, and we {spread.mean:.1f}"
            )
    yield (
        "Simulation to equal error, against cynetdiff",
        f"{old / new:.0f} x ({new:.2f} s against {old:.1f} s)",
        "25 x",
    )


def two_cores(bench: Bench) -> Iterator[Row]:
    workload, job = bench.workload("reachable"), bench.job("reachable")
    with closing(_Stages(workload, 1)) as one, closing(_Stages(workload, 2)) as two:
        slow, fast = best_of(one.sample, two.sample)
        yield "Sampling and indexing, two cores against one", f"{slow / fast:.2f} x", "1.8 x"
        slow, fast = best_of(lambda: one.simulate(job), lambda: two.simulate(job))
        yield "Simulation, two cores against one", f"{slow / fast:.2f} x", "1.8 x"


def whole_job(bench: Bench) -> Iterator[Row]:
    workload, job = bench.workload("reachable"), bench.job("reachable")
    if bench.scorer:
        words = [*shlex.split(bench.scorer), str(workload.folder), str(job.out / "allocations")]
        seconds, _ = timed(lambda: subprocess.run(words, check=True))
    else:
        seconds, regret = timed(lambda: rivals.regret_by_cynetdiff(workload, job.allocations))
        print(f"    regret by cynetdiff: {regret:.2%}")
    measured = f"{job.seconds / seconds:.2f} ({job.seconds:.1f} s against {seconds:.1f} s)"
    measured += f", {job.megabytes:.0f} MB"
    yield "Whole job, against scoring it with cynetdiff", measured, "0.5, in 1 GB"


def campaigns(bench: Bench) -> Iterator[Row]:
    for name, objective in product(("reachable", "feed-2m"), ("average", "risk")):
        job = bench.job(name, objective=objective)
        job = (
            run_job(bench.workload(name), bench.scratch, objective=objective)
            if job.compiled
            else job
        )
        regret, miss = (job.run[key] / job.run["budget"] for key in ("regret", "expected_miss"))
        measured = f"{job.seconds:.1f} s, {job.megabytes:.0f} MB, {job.run['seeds']:,} seeds, "
        yield f"{name}, {objective}", f"{measured}regret {regret:.2%}, miss {miss:.2%}", ""


def viral(bench: Bench) -> Iterator[Row]:
    job, usual = bench.job("viral", memory="1g"), bench.job("reachable")
    ads = len(bench.workload("viral").ads)
    graphs = ads * graph_bytes(job.run["users"], job.run["inputs"]["edges"]["rows"] // ads)
    measured = f"{job.seconds / usual.seconds:.1f} x ({job.seconds:.1f} s), {job.megabytes:.0f} MB"
    yield "viral, against reachable", measured, f"3 x, in {(2**30 + graphs) / MEGABYTE:.0f} MB"


def influence(bench: Bench) -> Iterator[Row]:
    workload = bench.workload("reachable").first_ads(
        1, bench.scratch / "one-ad", budget=1e6, cpe=1.0, max_seeds=50
    )
    edges = workload.edges_of(workload.ads["ad_id"][0].as_py())
    found = rivals.pynetim_seeds(edges, 50, epsilon=0.1)
    for precision in (0.1, 0.03, 0.01, 0.003):
        run = functools.partial(allocate, **workload.settings(), precision=precision, cores=1)
        seconds, result = timed(run)
        found[f"ours at precision {precision}"] = (
            result.allocations["user_id"].to_pylist(),
            seconds,
        )
    for name, (seeds, seconds) in found.items():
        spread = rivals.Cynetdiff(edges, seeds).spread(stderr=20)
        yield (
            f"Spread of 50 seeds, {name}",
            f"{spread:,.0f} ± 20 in {seconds:.1f} s",
            "ours highest",
        )


def scale(bench: Bench) -> Iterator[Row]:
    small, large = bench.job("powerlaw-2m"), bench.job("powerlaw-20m")
    slower, larger = large.seconds / small.seconds, large.megabytes / small.megabytes
    measured = f"{slower:.1f} x the time, {larger:.1f} x the memory"
    yield "powerlaw-20m, against powerlaw-2m", measured, "14 x, 10 x"


def _ten_ads(bench: Bench) -> Workload:
    folder = bench.scratch / "ten-ads"
    return Workload(folder) if folder.exists() else bench.workload("many-ads").first_ads(10, folder)


def many_ads(bench: Bench) -> Iterator[Row]:
    precision = bench.many_ads_precision
    many = bench.job("many-ads", precision=precision)
    few = run_job(_ten_ads(bench), bench.scratch, precision=precision)
    yield "100 ads, against 10", f"{many.seconds / few.seconds:.1f} x", "11 x"


def spark_actions(bench: Bench) -> Iterator[Row]:
    from socialads_spark.engines.spark.session import open_session

    spark, counts = open_session()[0], []
    for workload in (bench.workload("many-ads"), _ten_ads(bench)):
        spark.sparkContext.setJobGroup(str(workload.folder), "benchmark")
        allocate(**workload.settings(), engine="spark", precision=bench.many_ads_precision)
        counts.append(
            len(spark.sparkContext.statusTracker().getJobIdsForGroup(str(workload.folder)))
        )
    spark.stop()
    yield "Spark actions, 100 ads against 10", f"{counts[0]} against {counts[1]}", "no more"


def spark(bench: Bench) -> Iterator[Row]:
    local, job = bench.job("powerlaw-20m"), bench.job("powerlaw-20m", engine="spark")
    if job.allocations.select(["ad_id", "user_id"]) != local.allocations.select(
        ["ad_id", "user_id"]
    ):
        raise AssertionError("the engines disagree")
    measured = (
        f"{job.seconds / local.seconds:.2f} x ({job.seconds:.0f} s against {local.seconds:.0f} s)"
    )
    yield "Spark on powerlaw-20m, against the local engine", measured, "2 x"


def start_up(bench: Bench) -> Iterator[Row]:
    tiny = bench.workload("tiny")
    with mock.patch.dict(os.environ, NUMBA_CACHE_DIR=str(bench.scratch / "kernels")):
        first = run_job(tiny, bench.scratch)
        cached = min(run_job(tiny, bench.scratch).seconds for _ in range(REPEATS))
    (usage,) = best_of(
        lambda: subprocess.run([*COMMAND, "--help"], check=True, capture_output=True)
    )
    yield "Tiny campaign", f"{cached:.1f} s; {first.seconds:.0f} s with compiling", "2 s"
    yield "--help", f"{usage:.2f} s", "at once"


def risk(bench: Bench) -> Iterator[Row]:
    bench.job("tiny", objective="risk")
    for name in ("reachable", "feed-2m", "feed-20m"):
        job, average = bench.job(name, objective="risk"), bench.job(name)
        measured = f"{job.seconds / average.seconds:.1f} x the time, {job.megabytes:.0f} MB"
        yield f"risk on {name}, against average", measured, "3 x, in 4 GB"


def _staged_row(bench: Bench, name: str) -> Row:
    job = bench.job(name, engine="spark", staging=bench.scratch)
    measured = f"{job.seconds:.0f} s, driver {job.megabytes:.0f} MB, "
    measured += f"a worker {job.peaks['graphs'][1]:.0f} MB while it builds"
    return f"{name} on Spark", measured, "1 GB a worker"


def huge(bench: Bench) -> Iterator[Row]:
    yield _staged_row(bench, "shared-100m")


def largest(bench: Bench) -> Iterator[Row]:
    yield _staged_row(bench, "shared-1b")


QUICK = (start_up, rr_sets, simulation, two_cores, whole_job, campaigns, viral, influence)
LONG = (rr_sets_large, scale, many_ads, spark, spark_actions, risk, huge, largest)
