"""Running `socialads allocate` as a user would, and watching its time and memory."""

import json
import os
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import psutil
import pyarrow as pa

from benchmarks.workloads import Workload
from socialads_spark.cli.output import STAGE_TITLES
from socialads_spark.engines.local.store import read_delta
from socialads_spark.storage.locations import Location

COMMAND = [sys.executable, "-m", "socialads_spark"]
MEGABYTE = 1e6


@dataclass(frozen=True)
class Job:
    seconds: float
    cpu_seconds: float
    compiled: bool  # whether it had kernels to compile, which a second run would not
    peaks: dict[str, tuple[float, float]]  # stage -> MB of the driver, and of any one worker's own
    run: dict[str, Any]
    out: Path

    @property
    def megabytes(self) -> float:
        return max(driver for driver, _ in self.peaks.values())

    @property
    def allocations(self) -> pa.Table:
        return read_delta(Location.parse(self.out / "allocations"))[0]

    def __str__(self) -> str:
        run, stages = self.run, []
        for stage, (driver, children) in self.peaks.items():
            seconds = f"{run['timings'][stage]:.1f} s, " if stage in run["timings"] else ""
            others = f" (a worker {children:.0f})" if children else ""
            stages.append(f"{stage} {seconds}{driver:.0f}{others} MB")
        return (
            f"{self.seconds:.1f} s ({self.cpu_seconds:.1f} s of CPU), {self.megabytes:.0f} MB, "
            f"{run['seeds']:,} seeds, regret {run['regret'] / run['budget']:.2%}\n      "
            + "; ".join(stages)
        )


def run_job(
    workload: Workload,
    scratch: Path,
    checkout: Path | None = None,
    patience: float | None = None,
    **settings: object,
) -> Job:
    """Run one job, with the code in `checkout` if given, and stop it after `patience` seconds."""
    out = Path(tempfile.mkdtemp(dir=scratch))
    given = workload.settings() | {"out": out, "engine": "local"} | settings
    flags = [f"--{name.replace('_', '-')}={value}" for name, value in given.items()]
    lines: list[str] = []
    peaks: dict[str, tuple[float, float]] = {}
    with tempfile.TemporaryFile() as output:
        start, began, cpu = time.perf_counter(), time.time(), sum(os.times()[2:4])
        process = subprocess.Popen(
            [*COMMAND, "allocate", "--json", *flags],
            stdout=output,
            stderr=subprocess.PIPE,
            text=True,
            cwd=checkout,
        )
        watcher = threading.Thread(
            target=_watch, args=(psutil.Process(process.pid), lines, peaks), daemon=True
        )
        watcher.start()
        threading.Thread(target=_follow, args=(process.stderr, lines), daemon=True).start()
        try:
            if process.wait(patience):
                raise RuntimeError("".join(lines))
        finally:
            process.kill()
            process.wait()
        seconds = time.perf_counter() - start
        watcher.join()
        output.seek(0)
        kernels = (checkout or Path()).glob("socialads_spark/**/*.nbi")
        compiled = any(file.stat().st_mtime > began for file in kernels)
        cpu = sum(os.times()[2:4]) - cpu
        job = Job(seconds, cpu, compiled, peaks, json.load(output)["run"], out)
    print(f"    {workload.folder.name} {checkout or ''} {settings or ''}: {job}", flush=True)
    return job


def _follow(stream: IO[str], lines: list[str]) -> None:
    for line in stream:
        lines.append(line)


def _watch(
    process: psutil.Process, lines: list[str], peaks: dict[str, tuple[float, float]]
) -> None:
    """Memory is put down to the stage that was announced last."""
    stages = {title: stage for stage, title in STAGE_TITLES.items()}
    with suppress(psutil.Error):
        while driver := process.memory_info().rss:
            titles = (line.strip().partition(" ")[2] for line in reversed(lines))
            stage = next((stages[title] for title in titles if title in stages), "import")
            children = 0
            for child in process.children(recursive=True):
                with suppress(psutil.Error):
                    if "python" in child.name():  # less what it maps from files
                        memory = child.memory_info()
                        children = max(children, memory.rss - getattr(memory, "shared", 0))
            most = peaks.get(stage, (0.0, 0.0))
            peaks[stage] = (max(most[0], driver / MEGABYTE), max(most[1], children / MEGABYTE))
            time.sleep(0.05)
