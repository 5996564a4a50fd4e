"""Rating each ad's users by sweeps on the workers, as if their cascades never met."""

import functools
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from socialads_spark.diffusion.branching import BLOCK_EDGES, Step, Workers
from socialads_spark.diffusion.graph import CERTAIN, AdView, median
from socialads_spark.planning.candidates import Dealer, Pool
from socialads_spark.planning.tasks import ProbeHubs, Sweep, SweepStep
from socialads_spark.planning.wave import Wave
from socialads_spark.selection.ratings import Rating, Risks
from socialads_spark.storage.staging import StagedTable

SHARED_FROM = 2  # blocks; sharing a sweep of fewer costs more in rounds of tasks than it saves
SWEEPS_TO_FILL_A_WORKER = 4  # with fewer, the last sweep would leave workers idle
SCALE_STEP = 8  # between the scales at which risks are found; interpolation is good over that
# The highest likely appeal stands for this share of them. It is more than one lane's, as the next
# few lanes can go viral too.
HIGH_SHARE = 1 / 16
# Where the chances are only doubted, so many lanes have them far off. Every seed may go viral
# there, which tells none apart.
FAR_OFF_LANES = 2
COARSEST_STEP = 0.25  # between the logarithms of the appeals at which ads share their sweeps
FEW_ENGAGED = 0.1  # times an appeal's doubt, as a share of the users; they change less than it


class _Key(NamedTuple):
    """What one sweep is of. Ads with the same key share it."""

    graph: int
    weights: bytes
    engaged: bytes  # the users who are left out
    appeal: float
    doubts_sure_edges: bool
    power: int  # of SCALE_STEP, near the ad's gap


def with_large_cascades(wave: Wave, size: int) -> list[int]:
    """Return the live ads in which a single user brings more than so many engagements."""
    keys = {ad: _keys(wave, ad, False)[0] for ad in wave.aims.live}
    sweeps = {key: _task(wave, key, False) for key in dict.fromkeys(keys.values())}
    probes = [ProbeHubs(sweep.graph, sweep.view, sweep.name, size) for sweep in sweeps.values()]
    is_large = dict(zip(sweeps, wave.engine.run(probes), strict=True))
    return [ad for ad, key in keys.items() if is_large[key]]


def rate_by_sweeps(wave: Wave, live: Sequence[int]) -> dict[int, Rating]:
    has_risks, needs = wave.loss.rates_risks, dict[tuple[_Key, ...], list[int]]()
    for ad in live:
        usual, high = _keys(wave, ad, has_risks)
        needs.setdefault((usual, high if has_risks else usual), []).append(ad)
    ratings, dealer = dict[int, Rating](), Dealer(wave)
    for keys, (worth, at_high) in _swept(wave, needs, is_rough=False):
        if at_high is not worth:
            worth = worth + np.float32(HIGH_SHARE) * (at_high - worth)
        for pool, ads in dealer.pools(needs[keys], worth):
            rate = functools.partial(_rating, wave, dealer, pool, _scales(keys[0]))
            ratings |= zip(ads, wave.engine.threads.map(rate, ads), strict=True)
    return ratings


def rough_worths(wave: Wave, ads: Sequence[int]) -> dict[int, np.ndarray]:
    """Return what each user brings each ad once engaged, at its likeliest appeal."""
    needs = dict[tuple[_Key, ...], list[int]]()
    for ad in ads:
        needs.setdefault(_keys(wave, ad, True)[:1], []).append(ad)
    swept = _swept(wave, needs, is_rough=True)
    return {ad: worth[:, 0] for keys, (worth,) in swept for ad in needs[keys]}


def _keys(wave: Wave, ad: int, has_scale: bool) -> tuple[_Key, _Key]:
    """Return the sweeps at an ad's median and highest likely appeal, rounded within its doubt."""
    belief = wave.beliefs[ad]
    weights, appeals, engaged, doubts_sure_edges = belief.view
    doubt = float(np.log(appeals).std())
    step = min(2 ** np.ceil(np.log2(max(doubt, 1e-9))), COARSEST_STEP)
    high = appeals[-1 - FAR_OFF_LANES * doubts_sure_edges]
    levels = np.exp(step * np.round(np.log([median(appeals), high]) / step))
    left_out = (
        engaged.tobytes() if len(engaged) > FEW_ENGAGED * doubt * wave.campaign.users else b""
    )
    power = has_scale * max(round(np.log(wave.aims.gaps[ad]) / np.log(SCALE_STEP)), 1)
    usual = _Key(belief.number, weights.tobytes(), left_out, levels[0], doubts_sure_edges, power)
    return usual, usual._replace(appeal=levels[1])


def _scales(key: _Key) -> np.ndarray:
    return float(SCALE_STEP) ** (key.power - np.arange(2, -1, -1))[: 3 * bool(key.power)]


def _task(wave: Wave, key: _Key, is_rough: bool) -> Sweep:
    weights, engaged = np.frombuffer(key.weights, np.float32), np.frombuffer(key.engaged, np.uint32)
    view = AdView(weights.copy(), key.appeal * CERTAIN, engaged.copy(), key.doubts_sure_edges)
    scales, ceiling = (np.empty(0), _scales(key)[-1]) if is_rough else (_scales(key), np.inf)
    name, size = (wave.policy.seed, "hubs"), 4 * (len(scales) + 1) * wave.campaign.users
    return Sweep(wave.graphs.table(key.graph), view, scales, name, size, ceiling)


def _swept(
    wave: Wave, needs: Collection[tuple[_Key, ...]], is_rough: bool
) -> Iterator[tuple[tuple[_Key, ...], list[np.ndarray]]]:
    """Yield each tuple of keys with its sweeps, which are held only while more tuples need them."""
    uses = Counter(key for keys in sorted(needs) for key in keys)
    swept = wave.progress.track(_recalled(wave, list(uses), is_rough), len(uses))
    arrivals, held = zip(list(uses), swept, strict=True), dict[_Key, np.ndarray]()
    for keys in sorted(needs):
        while not held.keys() >= set(keys):
            held.update([next(arrivals)])
        yield keys, [held[key] for key in keys]
        uses.subtract(keys)
        held = {key: worth for key, worth in held.items() if uses[key]}


def _recalled(wave: Wave, keys: list[_Key], is_rough: bool) -> Iterator[np.ndarray]:
    """Yield each key's sweep, which an earlier day may have made."""
    graphs = wave.graphs
    names = {key: (key, graphs.layout(key.graph), is_rough, wave.policy.seed) for key in keys}
    known = {key: graphs.memo.get(names[key]) for key in keys}
    made = _run(wave, [key for key in keys if known[key] is None], is_rough)
    for key in keys:
        if (worth := known.pop(key)) is None:
            worth = next(made)
            if not key.engaged:  # no other day has just these users left out
                graphs.memo.put(names[key], worth)
        yield worth


def _run(wave: Wave, keys: list[_Key], is_rough: bool) -> Iterator[np.ndarray]:
    """Give each worker whole sweeps or, where those are few and large, a share of every one."""
    engine, edges = wave.engine, {graph.number: graph.edges for graph in wave.beliefs}
    tasks = [_task(wave, key, is_rough) for key in keys]
    is_large = any(edges[key.graph] > SHARED_FROM * BLOCK_EDGES for key in keys)
    is_few = len(keys) < SWEEPS_TO_FILL_A_WORKER * engine.width
    if not (is_large and is_few) or engine.unstaged_bytes(1):
        yield from engine.run(tasks)
        return

    def run(graph: StagedTable, steps: list[Step]) -> Iterator[Any]:
        return engine.run([SweepStep(graph, step, engine.staging) for step in steps])

    for key, task in zip(keys, tasks, strict=True):
        on_graph = functools.partial(run, task.graph)
        yield task.run_on(
            Workers(wave.campaign.users, edges[key.graph], engine.cores, on_graph, engine.discard)
        )


def _rating(wave: Wave, dealer: Dealer, pool: Pool, scales: np.ndarray, ad: int) -> Rating:
    """Turn what engaged users bring, as `Sweep` has it, into what they bring this ad as seeds."""
    ctr, worth = wave.ctr(ad, pool.users).astype(np.float32), pool.worth
    means = ctr * worth[:, -1]
    audience = min(float((means * pool.weights).sum(dtype=np.float64)), wave.campaign.users)
    # Who overshoots so far on a typical day leaves the ad worse off than nobody does.
    typical, target = ctr * worth[:, 1] if len(scales) else means, wave.aims.targets[ad]
    is_useful = (typical - target) * wave.policy.overshoot_cost < target
    listed = dealer.deal(ad, pool.users, typical * is_useful)
    ctr, means, risks = ctr[listed], means[listed], None
    if len(scales):
        risks = Risks(
            np.empty((len(listed), len(scales)), np.float32), scales, not wave.pace.is_last
        )
        for k, scale in enumerate(scales):
            equivalents = worth[listed, k].astype(np.float64)
            if ctr.min(initial=1) < 1:
                equivalents = -scale * np.log1p(
                    ctr * np.expm1(-equivalents / scale).clip(1e-15 - 1)
                )
            risks.shares[:, k] = (1 - equivalents / means).clip(0)
        if risks.is_capped:  # ads take turns by these, and no cascade is worth more than the gap
            means = means * (1 - risks.shares[:, 2])
    return Rating(pool.users[listed].astype(np.uint32), audience, means, risks)
