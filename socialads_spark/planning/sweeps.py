"""The few sweeps that serve all ads, as what a user brings is smooth in the appeal."""

import bisect
import functools
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from socialads_spark.diffusion.branching import BLOCK_EDGES, SCALES, Step, Workers
from socialads_spark.diffusion.graph import CERTAIN, AdView, median
from socialads_spark.planning.tasks import ProbeHubs, Sweep, SweepStep
from socialads_spark.planning.wave import Wave
from socialads_spark.planning.worth import Between, Worth
from socialads_spark.storage.staging import StagedTable

SHARED_FROM = 2  # blocks; sharing a sweep of fewer costs more in rounds of tasks than it saves
SWEEPS_TO_FILL_A_WORKER = 2  # with fewer, the last sweep would leave workers idle
SCALE_STEP = 8  # between the scales at which risks are found; interpolation is good over that
# Where the chances are only doubted, so many lanes have them far off. Every seed may go viral
# there, which tells none apart.
FAR_OFF_LANES = 2
COARSEST_STEP = 0.25  # between the logarithms to which the ads' appeals are rounded
# Engaged users stay in a sweep up to this share of all, times the appeal's doubt: they change less
# than that does. With no least doubt, each ad with a long log would have sweeps of its own.
FEW_ENGAGED, LEAST_DOUBT = 0.1, 0.1


class _Family(NamedTuple):
    """What the ads have in common that share their sweeps."""

    graph: int
    weights: bytes
    engaged: bytes  # the users who are left out
    doubts_sure_edges: bool


class _Need(NamedTuple):
    family: _Family
    appeals: tuple[float, float]  # the median and the highest likely one
    power: int  # of SCALE_STEP, near the ad's gap; 0 where only means are wanted


class _Key(NamedTuple):
    """What one sweep is of."""

    family: _Family
    appeal: float
    powers: range  # of SCALE_STEP, which are its scales


def with_large_cascades(wave: Wave, size: int) -> list[int]:
    """Return the live ads in which a single user brings more than so many engagements."""
    needs = {ad: _need(wave, ad, False) for ad in wave.aims.live}
    keys = {ad: _Key(need.family, need.appeals[0], range(0)) for ad, need in needs.items()}
    sweeps = {key: _task(wave, key) for key in dict.fromkeys(keys.values())}
    probes = [ProbeHubs(sweep.graph, sweep.view, sweep.name, size) for sweep in sweeps.values()]
    is_large = dict(zip(sweeps, wave.engine.run(probes), strict=True))
    return [ad for ad, key in keys.items() if is_large[key]]


def worths(wave: Wave, ads: Sequence[int], has_risks: bool) -> Iterator[dict[int, Worth]]:
    """Yield the ads' worths, for one family after another so that few sweeps are held."""
    families = dict[_Family, dict[int, _Need]]()
    for ad in ads:
        need = _need(wave, ad, has_risks)
        families.setdefault(need.family, {})[ad] = need
    plans = []
    for family, needs in families.items():
        grid = _grid({appeal for need in needs.values() for appeal in need.appeals})
        powers = _powers([need.power for need in needs.values()])
        spans = {ad: [_between(grid, a) for a in needs[ad].appeals] for ad in needs}
        appeals = sorted({end for own in spans.values() for at in own for end in (at.low, at.high)})
        plans.append((needs, powers, spans, [_Key(family, appeal, powers) for appeal in appeals]))
    keys = [key for *_, own in plans for key in own]
    swept = iter(wave.progress.track(_run(wave, keys), len(keys)))
    for needs, powers, spans, own in plans:
        sweeps, found = {key.appeal: next(swept) for key in own}, {}
        for ad, (usual, highest) in spans.items():
            steps = np.arange(needs[ad].power - 2, needs[ad].power + 1)[: len(powers)]
            columns = np.append(steps - powers.start, len(powers))
            found[ad] = Worth(sweeps, usual, highest, columns, float(SCALE_STEP) ** steps)
        yield found
    next(swept, None)  # ends the progress


def _need(wave: Wave, ad: int, has_risks: bool) -> _Need:
    """Return what an ad needs swept, with its appeals rounded within their doubt."""
    belief = wave.beliefs[ad]
    weights, appeals, engaged, doubts_sure_edges = belief.view
    doubt, usual = float(np.log(appeals).std()), median(appeals)
    step = min(2 ** np.ceil(np.log2(max(doubt, 1e-9))), COARSEST_STEP)
    high = appeals[-1 - FAR_OFF_LANES * doubts_sure_edges] if has_risks else usual
    usual, high = np.exp(step * np.round(np.log([usual, high]) / step)).tolist()
    are_few = len(engaged) <= FEW_ENGAGED * max(doubt, LEAST_DOUBT) * wave.campaign.users
    left_out = b"" if are_few else engaged.tobytes()
    power = has_risks * round(math.log(max(wave.aims.gaps[ad], SCALE_STEP), SCALE_STEP))
    family = _Family(belief.number, weights.tobytes(), left_out, doubts_sure_edges)
    return _Need(family, (usual, high), power)


def _grid(appeals: set[float]) -> list[float]:
    """Return the appeals to sweep: these, or the powers of 2 around them if those are fewer."""
    around = {2.0 ** end(math.log2(a)) for a in appeals for end in (math.floor, math.ceil)}
    return sorted(around if len(around) < len(appeals) else appeals)


def _between(grid: list[float], appeal: float) -> Between:
    high = bisect.bisect_left(grid, appeal)
    return Between(grid[high - (grid[high] > appeal)], appeal, grid[high])


def _powers(needed: list[int]) -> range:
    """Return each power and the two below it, and more until they and the mean fill the lanes."""
    lanes = SCALES * math.ceil((max(needed) - min(needed) + 4) / SCALES)
    return range(max(needed) + 2 - lanes, max(needed) + 1) if max(needed) else range(0)


def _task(wave: Wave, key: _Key) -> Sweep:
    graph, weights, engaged, doubts_sure_edges = key.family
    view = AdView(
        np.frombuffer(weights, np.float32).copy(),
        key.appeal * CERTAIN,
        np.frombuffer(engaged, np.uint32).copy(),
        doubts_sure_edges,
    )
    scales = float(SCALE_STEP) ** np.array(key.powers)
    size = 4 * (len(scales) + 1) * wave.campaign.users
    name, engine = (wave.policy.seed, "hubs"), wave.engine
    returned = engine.unstaged_bytes(size) if engine.staging.folder else size
    return Sweep(wave.graphs.table(graph), view, scales, name, engine.staging, returned)


def _run(wave: Wave, keys: list[_Key]) -> Iterator[np.ndarray]:
    """Give each worker whole sweeps or, where those are few and large, a share of every one."""
    engine, edges = wave.engine, {graph.number: graph.edges for graph in wave.beliefs}
    tasks = [_task(wave, key) for key in keys]
    is_large = any(edges[key.family.graph] > SHARED_FROM * BLOCK_EDGES for key in keys)
    is_few = len(keys) < SWEEPS_TO_FILL_A_WORKER * engine.width
    if not (is_large and is_few) or engine.unstaged_bytes(1):
        yield from map(np.asarray, engine.run(tasks))
        return

    def run(graph: StagedTable, steps: list[Step]) -> Iterator[Any]:
        return engine.run([SweepStep(graph, step, engine.staging) for step in steps])

    for key, task in zip(keys, tasks, strict=True):
        on_graph = functools.partial(run, task.graph)
        yield task.run_on(
            Workers(
                wave.campaign.users, edges[key.family.graph], engine.cores, on_graph, engine.discard
            )
        )
