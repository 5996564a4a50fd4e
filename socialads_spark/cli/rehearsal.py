"""Compiling the planner's kernels in a second process, while the first reads or learns.

numba compiles one function at a time in a process. So a first run starts this module as a program,
which plans a tiny campaign and thereby leaves the kernels in the cache for the real one.
"""

import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from socialads_spark.cli.startup import claim_process, is_claimed, shut_out_extras
from socialads_spark.machine import usable_cores

NICENESS = 5  # the run itself goes first wherever cores are short


@contextmanager
def rehearsing(cores: int | None, is_market: bool) -> Iterator[None]:
    """Run the rehearsal beside the block, if the cache is empty and there is a core for it."""
    from socialads_spark.compiled import awaits_caching
    from socialads_spark.diffusion import cascades

    process = None
    if is_claimed() and (cores or usable_cores()) > 1 and awaits_caching(cascades._simulate):
        paths = [str(Path(__file__).parents[2]), *filter(None, [os.environ.get("PYTHONPATH")])]
        with suppress(OSError):  # the run then compiles all that it needs
            process = subprocess.Popen(
                [sys.executable, "-P", "-m", __name__, *["market"] * is_market],
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                env=os.environ | {"PYTHONPATH": os.pathsep.join(paths)},
            )
    try:
        yield
    finally:
        if process:
            process.kill()
            process.wait()


def rehearse(is_market: bool) -> None:
    """Simulate first: that kernel takes longest to compile, and a run comes to it last."""
    import numpy as np
    import pyarrow as pa

    from socialads_spark import allocate
    from socialads_spark.diffusion.cascades import simulate_cascades
    from socialads_spark.diffusion.graph import NODE, SLOT, read_only

    no_edges = np.empty(0, SLOT), np.empty((0, 1), np.float32), np.empty(0, np.float32)
    simulate_cascades(
        read_only(np.zeros(2, NODE), *no_edges), np.empty(0), np.empty(0), 0, np.uint64(0)
    )
    edges = pa.table({"src": range(400), "dst": range(1, 401), "p": [0.1] * 400})
    ads = {"ad_id": ["ad"], "budget": [200], "cpe": [1], "end": ["2000-01-04"]}
    now = "2000-01-01" if is_market else None
    allocate(edges, pa.table(ads), engine="local", objective="risk", now=now, cores=1)


if __name__ == "__main__":
    claim_process()
    shut_out_extras("local")
    if hasattr(os, "nice"):
        os.nice(NICENESS)
    rehearse("market" in sys.argv)
