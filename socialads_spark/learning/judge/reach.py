"""Predicted against observed reach: cascades simulated from those who truly began them.

A starter is one who acted with no friend before them in the window. An item's reach, or size, is
the number of the others who acted.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from socialads_spark.diffusion.streams import STEP, mix, stream, uniform
from socialads_spark.engines.base import sized
from socialads_spark.jit.compiled import helper, kernel
from socialads_spark.lake.model import Summary
from socialads_spark.learning.arrays import load_array, share_array, unpack
from socialads_spark.learning.fit.fitting import Fitter
from socialads_spark.learning.fit.pooling import Fit
from socialads_spark.learning.lags import Delay
from socialads_spark.learning.prepare.network import Network
from socialads_spark.learning.prepare.shards import Cascades
from socialads_spark.storage.staging import StagedTable

TAIL = 0.05  # of the outcomes on each side of a 90% range
POINTS_PER_FOLD = 3  # on each axis of the chart, so that a summary holds a few hundred at most
# Runs of each item. Of 99, the 5th least and the 5th most enclose a further one 9 times in 10.
# A baseline needs only its mean, and the observed reach that it is compared with is one run.
RUNS, BASELINE_RUNS = 99, 10
# A run of all items may try this many edges, which takes a moment, and one for every second edge
# and action of the input, which is little beside the fit. Items are left out to keep to it.
RUN_WORK = 2_000_000


class Reach(NamedTuple):
    """The observed and the simulated reach of some items."""

    starters: np.ndarray  # [items]
    observed: np.ndarray  # [items]
    runs: np.ndarray  # [items, runs] of the learnt model
    baselines: np.ndarray  # [items, baselines]: the mean, or NaN where one ran out of work

    def means(self) -> list[np.ndarray]:
        """Each model's mean for each item. One that was not simulated has the others' mean."""
        return [
            np.nan_to_num(means, nan=float(np.nanmean(means))) if len(means) else means
            for means in (self.runs.mean(axis=1), *self.baselines.T)
        ]


class _Setup(NamedTuple):
    """How a model is simulated."""

    delay: Delay
    end: float  # of the log
    run_work: int  # edges that one run of all items may try
    deviation: float  # of the logarithm of the appeal, which each run draws afresh
    is_by_edge: bool  # whether the chances are in the order of the followers, or by receiver


def simulate_reach(fitter: Fitter, fit: Fit, baselines: np.ndarray) -> Reach:
    """Simulate the latest items with a fit, and with each baseline's chances by receiver."""
    engine, history, ((p, _),) = fitter.engine, fitter.history, fitter.chances([fit])
    models = [share_array(engine, each) for each in (p[history.network.follower_edges], *baselines)]
    work = (RUN_WORK + (len(p) + history.timeline.actions) // 2) // len(history.cascades)
    setup = _Setup(fit.params.delay, history.timeline.last, work, fit.appeal.deviation, True)
    simulate = partial(_simulate_bucket, history.graph.staged_network, models, setup)
    tasks = [
        sized(partial(simulate, cascades, stream(engine.settings.seed, "reach", number)), 1 << 22)
        for number, cascades in enumerate(history.cascades)
    ]
    return Reach._make(map(np.concatenate, zip(*engine.run(tasks), strict=True)))


def _simulate_bucket(
    staged_network: StagedTable,
    models: list[StagedTable],
    setup: _Setup,
    staged: StagedTable,
    key: np.uint64,
) -> Reach:
    """The work of the first model, which is the learnt one, sets the number of items."""
    cascades, network = unpack(Cascades, staged), unpack(Network, staged_network)
    starters = np.flatnonzero(cascades.nearest > setup.delay.last_bin)
    starts = np.searchsorted(starters, cascades.starts)
    seeds = Cascades(starts, *(column[starters] for column in cascades[1:]))

    def simulate(p: StagedTable, setup: _Setup, items: int, runs: int) -> np.ndarray:
        reach, users = np.empty((items, runs), np.int32), network.users
        scratch = (np.zeros(users, np.int64), np.empty(users, np.int64), np.empty(users))
        return reach[: _simulate(seeds, network, load_array(p), setup, key, scratch, reach)]

    runs = simulate(models[0], setup, len(starts) - 1, RUNS)
    baselines = np.full((len(runs), len(models) - 1), np.nan)
    for column, p in enumerate(models[1:]):
        plain = setup._replace(deviation=0.0, is_by_edge=False)
        means = simulate(p, plain, len(runs), BASELINE_RUNS).mean(axis=1)
        baselines[: len(means), column] = means
    counts = np.diff(starts)[: len(runs)]
    return Reach(counts, np.diff(cascades.starts)[: len(runs)] - counts, runs, baselines)


def describe_sizes(reach: Reach) -> Summary | None:
    """Say how the items' observed reach lay against the 90% range of their simulated runs."""
    if not len(reach.observed):
        return None
    runs, observed = np.sort(reach.runs, axis=1), reach.observed
    rank = round(TAIL * (runs.shape[1] + 1))
    low, high = runs[:, rank - 1], runs[:, -rank]
    is_inside = (low <= observed) & (observed <= high)
    # A plain mean would rank the items by whether one of their runs happened to go viral.
    predicted = np.expm1(np.log1p(runs).mean(axis=1))
    largest = np.argsort(-predicted, kind="stable")[: -(-len(runs) // 10)]
    places = np.ceil(POINTS_PER_FOLD * np.log1p([predicted, observed]))
    _, point, counts = np.unique(
        np.vstack([places, is_inside]), axis=1, return_inverse=True, return_counts=True
    )
    xs, ys, insides = (
        (np.bincount(point.ravel(), column) / counts).tolist()
        for column in (predicted, observed, is_inside)
    )
    return {
        "inside": float(is_inside.mean()),
        "above": float((observed > high).mean()),
        "below": float((observed < low).mean()),
        "inside_of_largest": float(is_inside[largest].mean()),
        # Sizes are whole numbers and often 0, so a right range holds more than 90% of them.
        "inside_if_right": float(((low[:, None] <= runs) & (runs <= high[:, None])).mean()),
        "points": [
            {"predicted": round(x, 2), "observed": round(y, 2), "inside": bool(inside), "items": n}
            for x, y, inside, n in zip(xs, ys, insides, counts.tolist(), strict=True)
        ],
    }


@kernel
def _simulate(
    seeds: Cascades,
    network: Network,
    p: np.ndarray,
    setup: _Setup,
    key: np.uint64,
    scratch: tuple[np.ndarray, np.ndarray, np.ndarray],
    reach: np.ndarray,
) -> int:
    """Run independent cascades breadth first, each with a log-normal appeal drawn by Box-Muller.

    It fills `reach`, [items, runs], until the work is used up, and counts the items done.
    `scratch` has each user's last run, a queue of users, and their times.
    """
    (last_run, queue, times), (items, runs), work = scratch, reach.shape, 0
    for item in range(items):
        for run in range(runs):
            number, done, count = item * runs + run + 1, 0, 0
            state = mix(key + np.uint64(number))
            radius, state = np.sqrt(-2 * np.log1p(-uniform(state))), state + STEP
            appeal = np.exp(setup.deviation * radius * np.cos(2 * np.pi * uniform(state)))
            for seed in range(seeds.starts[item], seeds.starts[item + 1]):
                user = seeds.user[seed]
                last_run[user], queue[count], times[count] = number, user, seeds.time[seed]
                count += 1
            starters, most = count, max(appeal, 1.0)  # `most` x p bounds the chance at that appeal
            while done < count:
                source = queue[done]
                first, end = network.follower_starts[source], network.follower_starts[source + 1]
                for at in range(first, end):
                    user, state = network.followers[at], state + STEP
                    draw, chance = uniform(state), p[at if setup.is_by_edge else user]
                    if draw < most * chance and last_run[user] != number:
                        time = times[done] + _lag(setup.delay, draw, chance, appeal)
                        if time <= setup.end:
                            last_run[user], queue[count], times[count] = number, user, time
                            count += 1
                done, work = done + 1, work + end - first
            reach[item, run] = count - starters
        if work > setup.run_work * runs:
            return item + 1
    return items


@helper
def _lag(delay: Delay, draw: float, p: float, appeal: float) -> float:
    """Turn one uniform draw into the time that an edge takes to fire, or inf if it does not."""
    share, b = draw / -np.expm1(appeal * np.log1p(-np.float64(p))), 0
    if share >= 1:
        return np.inf
    while b < delay.last_bin and delay.done[b + 1] <= share:
        b += 1
    return delay.knots[b] + (share - delay.done[b]) / delay.density[b]
