"""python -m benchmarks.day CONFIG [--spark] [--again] [--command FILE] [--review] [FLAG ...]

Times one day of a market, whose tables and `now` a config names, and reads its tables back.
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import psutil

from benchmarks.whole_job import COMMAND
from socialads_spark import read_run
from socialads_spark.lake import reach

JOBS = Path(__file__).parents[1] / "jobs"


def role_of(process: psutil.Process) -> str:
    if process.name() == "java":
        return "jvm"
    return "workers" if "pyspark.daemon" in process.cmdline() else "driver"


def watch(command: list[str], output: Path) -> dict[str, float]:
    """Run a command, and return its seconds and each kind of process's peak memory."""
    peaks, start, cpu = dict[str, float](), time.perf_counter(), sum(os.times()[2:4])
    environment = os.environ | {"PYSPARK_PYTHON": sys.executable}
    with output.open("w") as out:
        job = psutil.Popen(command, stdout=out, stderr=subprocess.STDOUT, env=environment)
        while job.poll() is None:
            held = dict[str, float]()
            for process in (job, *job.children(recursive=True)):
                with suppress(psutil.Error):  # it has just ended
                    role, memory = role_of(process), process.memory_info()
                    # The workers share the files that they map, which the system can drop.
                    size = memory.rss - memory.shared * (role == "workers")
                    held[role] = held.get(role, 0) + size / 1e9
            held["driver_and_jvm"] = held.get("driver", 0) + held.get("jvm", 0)
            peaks |= {role: max(size, peaks.get(role, 0)) for role, size in held.items()}
            time.sleep(0.2)
    if job.returncode:
        sys.exit(output.read_text()[-3000:])
    figures = {"seconds": time.perf_counter() - start, **{f"{r}_gb": peaks[r] for r in peaks}}
    if "jvm" not in peaks:  # nobody waits for Spark's workers, so their time is not counted
        figures["cpu_seconds"] = sum(os.times()[2:4]) - cpu
    return {name: round(figure, 2) for name, figure in figures.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[-1])
    parser.add_argument("config")
    parser.add_argument("--spark", action="store_true", help="through spark-submit, on all cores")
    parser.add_argument("--again", action="store_true", help="then with the graph's reach kept")
    parser.add_argument("--command", help="the `socialads` of another release")
    parser.add_argument("--review", action="store_true", help="review the logs, and plan nothing")
    options, flags = parser.parse_known_args()
    job = "review" if options.review else "allocate"
    command = [*([options.command] if options.command else COMMAND), job]
    if options.spark:
        submit = Path(sys.executable).with_name("spark-submit")
        command = [str(submit), "--master", "local[*]", str(JOBS / f"{job}.py")]
    with tempfile.TemporaryDirectory() as folder:
        first, second = Path(folder, "first"), Path(folder, "second")
        for out in (first, second) if options.again else (first,):
            if (kept := first / reach.TABLE).exists():
                shutil.copytree(kept, out / reach.TABLE)
            words = [*command, f"--config={options.config}", f"--out={out}", *flags]
            figures: dict[str, object] = dict(watch(words, Path(folder, "output")))
            if not options.review:
                run = read_run(out, engine="local").run
                figures |= {"seeds": run["seeds"], "timings": run["timings"]}
                figures["forecast_pct"] = 100 * run["forecast_billing"] / run["budget"]
            print(json.dumps(figures), flush=True)


if __name__ == "__main__":
    main()
