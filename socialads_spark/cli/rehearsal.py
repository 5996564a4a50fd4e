"""Compiling the planner's kernels in a second process, while the first reads or learns.

numba compiles one function at a time in a process. So a first run starts this module as a program,
which calls the kernels on nothing, and thereby leaves them in the cache for the real run.
"""

import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from socialads_spark.cli.startup import claim_process, is_claimed, shut_out_extras
from socialads_spark.machine import usable_cores

NICENESS = 5  # the run itself goes first wherever cores are short


@contextmanager
def rehearsing(cores: int | None) -> Iterator[None]:
    """Run the rehearsal beside the block, if the cache is empty and there is a core for it."""
    from socialads_spark.diffusion import cascades
    from socialads_spark.jit.compiled import awaits_caching

    process = None
    if is_claimed() and (cores or usable_cores()) > 1 and awaits_caching(cascades._simulate):
        paths = [str(Path(__file__).parents[2]), *filter(None, [os.environ.get("PYTHONPATH")])]
        with suppress(OSError):  # the run then compiles all that it needs
            process = subprocess.Popen(
                [sys.executable, "-P", "-m", __name__],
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


def rehearse() -> None:
    """Take the planner's steps in reverse, so that the run and this do not compile the same."""
    import numpy as np

    from socialads_spark.diffusion.branching import SCALES, Branching, in_process
    from socialads_spark.diffusion.cascades import simulate_cascades
    from socialads_spark.diffusion.graph import AS_GIVEN, NODE, SLOT, read_only
    from socialads_spark.planning.market.choice import Chooser, Prices
    from socialads_spark.planning.market.programme import AD, Programme
    from socialads_spark.planning.market.users import ROW, Users
    from socialads_spark.selection.attention import Limits
    from socialads_spark.selection.greedy import fill_to_fit
    from socialads_spark.selection.plan import Plan
    from socialads_spark.selection.ratings import Risks

    no_edges = np.empty(0, SLOT), np.empty((0, 1), np.float32), np.empty(0, np.float32)
    graph = read_only(np.zeros(2, NODE), *no_edges)
    simulate_cascades(graph, np.empty(0), np.empty(0), 0, np.uint64(0))
    one, row, no_rows = np.ones(1, np.float32), np.ones((1, 1)), np.empty(0, ROW)
    users: tuple[Any, ...] = (*[one] * 5, row.astype("u2"), row.astype("u1"), no_rows, no_rows)
    terms: tuple[Any, ...] = (*[one] * 3, np.arange(2.0), row, row, row, one, 1.0, 0.0, 0.0)
    programme = Programme._make((np.zeros(1, AD), np.zeros((2, 1, 3), np.float32), *terms))
    Chooser(Users._make((one.astype("u4"), *users))).choose(programme, Prices(row, one))
    plan = Plan([1.0], Limits(np.ones(1, np.int32)))
    plan.rank(plan.ads, 1.0)
    fill_to_fit(plan, plan.ads)
    Branching(in_process(graph), AS_GIVEN).certainty_equivalents(np.ones(SCALES))
    Risks(np.empty((0, 3), np.float32), np.arange(3.0)).at(1.0, 1.0, 1.0)
    plan.add(0, [])
    plan.coverages[0].gains([])


if __name__ == "__main__":
    claim_process()
    shut_out_extras("local")
    if hasattr(os, "nice"):
        os.nice(NICENESS)
    rehearse()
