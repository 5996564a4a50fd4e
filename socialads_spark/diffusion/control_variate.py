"""The guess behind the control variate: how many engagements reaching each user would add.

Any guess leaves the estimate unbiased. A good one explains most of a cascade's variance, so that
far fewer trials reach the same error.
"""

import numpy as np

from socialads_spark.diffusion.branching import Branching, Hold, in_process, joined
from socialads_spark.diffusion.cascades import ControlVariate, simulate_cascades
from socialads_spark.diffusion.graph import LANES, AdView, Graph

WORK_PER_EDGE = 1.5  # the measured cost of all the sweeps, in users reached by simulation


def control_variate_work(edges: int, spread: float) -> float:
    """Return about what `fit_control_variate` costs, in users reached by simulation."""
    return LANES * spread + WORK_PER_EDGE * edges


def fit_control_variate(
    graph: Graph,
    view: AdView,
    seeds: np.ndarray,
    ctr: np.ndarray,
    state: np.uint64,
    hold: Hold = np.asarray,
) -> ControlVariate:
    """Guess each user's worth, which is little where these seeds would mostly reach it anyway.

    With no seeds, the guess serves any whose cascades are small beside the graph.
    """
    ceiling, scale, unreached = graph.users, graph.users, None
    if len(seeds):
        pilot = simulate_cascades(graph, seeds, ctr, LANES, state, view, count_reached=True)
        sizes, unreached = pilot.sizes + 1.0, 1 - pilot.reached
        ceiling, scale = 4 * sizes.max() + 1000, np.average(sizes, weights=sizes)
    worth = Branching(in_process(graph, hold), view).means(ceiling, unreached)
    return ControlVariate(np.hstack(list(map(joined, worth))), float(scale))
