"""Predicted against observed reach: cascades simulated from those who truly began them.

A starter is one who acted with no friend before them in the window. An item's reach, or size, is
the number of the others who acted.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from socialads_spark.diffusion.streams import STEP, mix, stream, uniform
from socialads_spark.jit.compiled import helper, kernel
from socialads_spark.learning.arrays import as_array, unpack
from socialads_spark.learning.lags import Delay
from socialads_spark.learning.prepare.network import Network
from socialads_spark.learning.prepare.shards import Cascades
from socialads_spark.storage.staging import StagedTable

TAIL = 0.05  # of the outcomes on each side of a 90% range
POINTS_PER_FOLD = 3  # on each axis of the chart, so that a summary holds a few hundred at most


class Simulated(NamedTuple):
    """One model to simulate."""

    chances: StagedTable  # `by_edge`, in the order of the followers; or `by_receiver`
    deviation: float  # of the logarithm of the appeal, which each run draws afresh
    runs: int  # of each item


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


class _Cascade(NamedTuple):
    """All that a run reads."""

    seed_starts: np.ndarray  # [items + 1], into the next two
    seeds: np.ndarray
    seed_times: np.ndarray
    follower_starts: np.ndarray  # [users + 1]
    followers: np.ndarray  # [edges]
    p: np.ndarray  # [edges], or [users] of receivers
    by_edge: bool
    delay: Delay
    end: float  # of the log


@dataclass(frozen=True)
class SimulateReach:
    """Simulate some items with each model. The first model's work sets the number of items."""

    cascades: StagedTable
    network: StagedTable
    models: Sequence[Simulated]
    delay: Delay
    end: float
    name: tuple[object, ...]
    run_work: int  # edges that one run of all items may try. Items are left out to keep to it
    result_bytes: int = 1 << 22

    def __call__(self) -> Reach:
        cascades, network = unpack(Cascades, self.cascades), unpack(Network, self.network)
        starters = np.flatnonzero(cascades.nearest > self.delay.last_bin)
        starts = np.searchsorted(starters, cascades.starts)
        seeds = (starts, cascades.user[starters], cascades.time[starters])

        def simulate(model: Simulated, items: int) -> np.ndarray:
            (name,), (p,) = model.chances.load().column_names, model.chances.load().columns
            graph = (network.follower_starts, network.followers, as_array(p), name == "by_edge")
            cascade = _Cascade._make([*seeds, *graph, self.delay, self.end])
            work = self.run_work * model.runs
            users, reach = len(network.follower_starts) - 1, np.empty((items, model.runs), np.int32)
            scratch = (np.zeros(users, np.int64), np.empty(users, np.int64), np.empty(users))
            key = stream(*self.name)
            return reach[: _simulate(cascade, model.deviation, key, work, scratch, reach)]

        runs = simulate(self.models[0], len(starts) - 1)
        baselines = np.full((len(runs), len(self.models) - 1), np.nan)
        for column, model in enumerate(self.models[1:]):
            means = simulate(model, len(runs)).mean(axis=1)
            baselines[: len(means), column] = means
        counts = np.diff(starts)[: len(runs)]
        return Reach(counts, np.diff(cascades.starts)[: len(runs)] - counts, runs, baselines)


def describe_sizes(reach: Reach) -> dict[str, Any] | None:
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
    means = (
        np.bincount(point.ravel(), column) / counts for column in (predicted, observed, is_inside)
    )
    return {
        "inside": float(is_inside.mean()),
        "above": float((observed > high).mean()),
        "below": float((observed < low).mean()),
        "inside_of_largest": float(is_inside[largest].mean()),
        # Sizes are whole numbers and often 0, so a right range holds more than 90% of them.
        "inside_if_right": float(((low[:, None] <= runs) & (runs <= high[:, None])).mean()),
        "points": [
            {
                "predicted": round(x, 2),
                "observed": round(y, 2),
                "inside": bool(inside),
                "items": count,
            }
            for x, y, inside, count in zip(*(c.tolist() for c in (*means, counts)), strict=True)
        ],
    }


@kernel
def _simulate(
    cascade: _Cascade,
    deviation: float,
    key: np.uint64,
    most_work: int,
    scratch: tuple[np.ndarray, np.ndarray, np.ndarray],
    reach: np.ndarray,
) -> int:
    """Run independent cascades, each with a log-normal appeal drawn by the Box-Muller method.

    It fills `reach`, [items, runs], until `most_work` edges were tried, and counts the items done.
    `scratch` has each user's last run, a queue of users, and their times.
    """
    (last_run, queue, times), (items, runs), work = scratch, reach.shape, 0
    for item in range(items):
        first, end = cascade.seed_starts[item], cascade.seed_starts[item + 1]
        for run in range(runs):
            number = item * runs + run + 1
            state = mix(key + np.uint64(number))
            radius = np.sqrt(-2 * np.log1p(-uniform(state)))
            appeal = np.exp(deviation * radius * np.cos(2 * np.pi * uniform(state + STEP)))
            for seed in range(first, end):
                last_run[cascade.seeds[seed]] = number
                queue[seed - first], times[seed - first] = (
                    cascade.seeds[seed],
                    cascade.seed_times[seed],
                )
            count, tried = _spread(cascade, appeal, state + STEP, number, end - first, scratch)
            reach[item, run], work = count - (end - first), work + tried
        if work > most_work:
            return item + 1
    return items


@helper
def _spread(
    cascade: _Cascade,
    appeal: float,
    state: np.uint64,
    number: int,
    count: int,
    scratch: tuple[np.ndarray, np.ndarray, np.ndarray],
) -> tuple[int, int]:
    """Search breadth first from the `count` users in the queue. Returns users and edges tried."""
    (last_run, queue, times), delay = scratch, cascade.delay
    done = tried = 0
    most = max(appeal, 1.0)  # times its chance, so that few edges need the exact power
    while done < count:
        first, end = cascade.follower_starts[queue[done]], cascade.follower_starts[queue[done] + 1]
        for at in range(first, end):
            state += STEP
            user, draw = cascade.followers[at], uniform(state)
            p = cascade.p[at if cascade.by_edge else user]
            if draw >= most * p or last_run[user] == number:
                continue
            share, b = draw / -np.expm1(appeal * np.log1p(-np.float64(p))), 0
            if share >= 1:
                continue
            while b < delay.last_bin and delay.done[b + 1] <= share:
                b += 1
            time = times[done] + delay.knots[b] + (share - delay.done[b]) / delay.density[b]
            if time <= cascade.end:
                last_run[user], queue[count], times[count] = number, user, time
                count += 1
        done, tried = done + 1, tried + end - first
    return count, tried
