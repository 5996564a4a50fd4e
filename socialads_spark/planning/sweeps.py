"""The few sweeps that serve all ads, and each ad's part in them."""

import math
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from socialads_spark.diffusion.branching import BLOCK_EDGES, SCALES, Step, Workers, in_process
from socialads_spark.diffusion.graph import LANES
from socialads_spark.engines.base import Engine, sized
from socialads_spark.engines.staged_graph import holding, load_graph
from socialads_spark.network.graphs import AdGraph
from socialads_spark.planning.wave import Wave
from socialads_spark.planning.worth import has_large_cascade, sweep
from socialads_spark.storage.staging import StagedTable, Staging, discard

APPEAL_STEP = 0.25  # ads share a sweep if the logarithms of their appeals round alike to this
FEW_ENGAGED = 0.01  # of the users; so few stay in the graph, lest each ad need sweeps of its own
SCALE_STEP = 8  # between the scales at which risks are found; interpolation is good over that
# The highest likely appeal stands for this share of them. It is more than one lane's, as the next
# few lanes can go viral too.
HIGH_SHARE = 1 / 16
# Where the chances have no prior, so many lanes have them far off. Every seed may go viral there,
# which tells none apart.
FAR_OFF_LANES = 2


class Worth(NamedTuple):
    """What each user brings one ad once engaged."""

    usual: np.ndarray  # the sweep at its median appeal: float32, [users, columns]
    high: np.ndarray  # and at its highest likely one
    columns: np.ndarray  # those of its scales, and last that of the mean
    scales: np.ndarray

    def of(self, users: np.ndarray) -> np.ndarray:
        """Return the certainty equivalents at the ad's scales, and last the mean."""
        figures = self.usual.take(users, axis=0)
        if self.high is not self.usual:
            figures += np.float32(HIGH_SHARE) * (self.high.take(users, axis=0) - figures)
        return figures.take(self.columns, axis=1)

    def rough(self, users: np.ndarray) -> np.ndarray:
        """Return one figure at the median appeal, which levels off near the ad's gap."""
        largest = self.columns[:3][-1]  # of its scales, or the mean where it has none
        onward = self.usual[users, largest] - 1
        return 1 + onward / (1 + onward / np.float32(max(self.scales, default=np.inf)))


def with_large_cascades(wave: Wave, size: int) -> list[int]:
    """Return the live ads in which a single user brings more than so many engagements."""
    probed = dict[tuple[AdGraph, float], list[int]]()
    for family, appeals in _families(wave, wave.aims.live).items():
        for ad, (usual, _) in appeals.items():
            probed.setdefault((family, usual), []).append(ad)
    name = wave.policy.seed, "hubs"
    probes = [partial(has_large_cascade, g.table, g.view.at(a), name, size) for g, a in probed]
    found = zip(probed.values(), wave.engine.run(probes), strict=True)
    return sorted(ad for ads, is_large in found if is_large for ad in ads)


def worths(wave: Wave, ads: Sequence[int]) -> Iterator[dict[int, Worth]]:
    """Yield the ads' worths, for one family after another so that few sweeps are held."""
    families = _families(wave, ads)
    distinct = {family: np.unique(list(families[family].values())) for family in families}
    scales = {family: _scales(wave, list(families[family])) for family in families}
    jobs = [(family, appeal, scales[family]) for family in families for appeal in distinct[family]]
    swept = iter(wave.progress.track(_run(wave, jobs), len(jobs)))
    for family, appeals in families.items():
        sweeps, found = {appeal: next(swept) for appeal in distinct[family]}, {}
        for ad, (usual, high) in appeals.items():
            needed = _scales(wave, [ad])
            columns = np.append(scales[family].searchsorted(needed), len(scales[family]))
            found[ad] = Worth(sweeps[usual], sweeps[high], columns, needed)
        yield found
    next(swept, None)  # ends the progress


def _families(wave: Wave, ads: Sequence[int]) -> dict[AdGraph, dict[int, list[float]]]:
    """Group the ads that differ only in appeal, each with the usual and the high one to sweep."""
    groups = dict[object, tuple[AdGraph, dict[int, np.ndarray]]]()
    for ad in ads:
        graph, view = wave.beliefs[ad], wave.beliefs[ad].view
        if len(view.engaged) <= FEW_ENGAGED * wave.campaign.users:
            view = view._replace(engaged=view.engaged[:0])
        key = graph.number, view.weights.tobytes(), view.engaged.tobytes(), view.scales_sure_edges
        family = AdGraph(graph.number, graph.table, graph.edges, view)
        _, appeals = groups.setdefault(key, (family, {}))
        highest = -1 - FAR_OFF_LANES if view.scales_sure_edges else -1
        lanes = [LANES // 2, highest if wave.policy.objective == "risk" else LANES // 2]
        appeals[ad] = view.appeals[lanes]
    return {
        family: dict(zip(appeals, _pooled(np.array(list(appeals.values()))).tolist(), strict=True))
        for family, appeals in groups.values()
    }


def _pooled(appeals: np.ndarray) -> np.ndarray:
    """Give the appeals that round alike their mean."""
    _, bins = np.unique(np.round(np.log(appeals.ravel()) / APPEAL_STEP), return_inverse=True)
    return (np.bincount(bins, appeals.ravel()) / np.bincount(bins))[bins].reshape(appeals.shape)


def _scales(wave: Wave, ads: Sequence[int]) -> np.ndarray:
    """Return the scales of these ads' risks: the power that is nearest each gap, and two below.

    More are added below until they and the mean fill the lanes of a sweep.
    """
    if wave.policy.objective != "risk":
        return np.empty(0)
    powers = [round(math.log(max(wave.aims.gaps[ad], SCALE_STEP), SCALE_STEP)) for ad in ads]
    lanes = SCALES * math.ceil((max(powers) - min(powers) + 4) / SCALES)
    return float(SCALE_STEP) ** np.arange(max(powers) + 2 - lanes, max(powers) + 1)


def _run(wave: Wave, jobs: list[tuple[AdGraph, float, np.ndarray]]) -> Iterator[np.ndarray]:
    """Give each worker whole sweeps or, where those are few and large, a share of every one."""
    engine, users, name = wave.engine, wave.campaign.users, (wave.policy.seed, "hubs")
    # Sharing costs rounds of tasks, which pay only if whole sweeps would leave workers idle.
    is_large = any(graph.edges > 2 * BLOCK_EDGES for graph, *_ in jobs)
    if is_large and len(jobs) < 2 * engine.width and not engine.unstaged_bytes(1):
        for graph, appeal, scales in jobs:
            run = partial(_run_steps, engine, graph.table)
            workers = Workers(users, graph.edges, engine.cores, run, engine.discard)
            yield sweep(graph.view.at(appeal), scales, name, workers)
        return
    tasks = []
    for graph, appeal, scales in jobs:
        size = 4 * (len(scales) + 1) * users
        whole = partial(sweep, graph.view.at(appeal), scales, name)
        task = partial(_sweep_whole, graph.table, whole, engine.staging)
        tasks.append(sized(task, engine.unstaged_bytes(size) if engine.staging.folder else size))
    yield from map(np.asarray, engine.run(tasks))


def _sweep_whole(table: StagedTable, sweep_on: partial[np.ndarray], staging: Staging) -> ArrayLike:
    with holding(table) as hold:
        return staging.hold(sweep_on(in_process(load_graph(table), hold)._replace(release=discard)))


def _run_steps(engine: Engine, table: StagedTable, steps: list[Step]) -> Iterator[Any]:
    return engine.run([partial(_run_step, table, step, engine.staging) for step in steps])


def _run_step(table: StagedTable, step: Step, staging: Staging) -> Any:
    return step(load_graph(table), staging.hold)
