"""Simulating cascades forward from a list of seeds, at a cost that follows those who engage.

Trials run in lanes. In each round every lane takes its next seed who clicks, and that cascade ends
before the next begins, which gives every seed's own gain.
"""

import math
import threading
from typing import NamedTuple

import numpy as np

from socialads_spark.diffusion.firing import (
    BATCH,
    ONE,
    Draws,
    Spreading,
    count_draws,
    pick_edges,
    with_room,
)
from socialads_spark.diffusion.graph import (
    AS_GIVEN,
    CERTAIN,
    LANES,
    AdView,
    Graph,
    check_view,
    median,
)
from socialads_spark.diffusion.streams import HALF, LOW, STEP, mix, uniform
from socialads_spark.diffusion.thinning import KEEP_ALL, Thinning
from socialads_spark.jit.compiled import allocating_kernel, as_input, helper, kernel
from socialads_spark.jit.intrinsics import prefetch

# They are the surprise of the seeds' clicks, and that of the edges times 1, x and x². Here x is how
# far the cascade had come, as a user is worth less to one that is already large.
COVARIATES = 4
DRAWS_AT_ONE_STAGE = 1024  # few enough that x hardly moves, and enough that booking it is cheap
SURE = 40.0  # a hazard that no draw of 53 bits gets past

# Each thread's marks, which a simulation leaves clear. New ones cost more than most trials do.
_spare = threading.local()

_LANE = np.dtype(
    [
        ("size", "i8"),
        ("earlier", "i8"),  # the size before the current seed
        ("rank", "i8"),  # of the current seed
        ("weight", "i8"),  # of what it reaches past the thinning's cap; 0 cuts it there
        ("pending_factor", "f8"),
        ("click_factor", "f8"),
        ("surprise", "f8"),  # since it was last booked
        ("stage", "f8"),
    ]
)


class ControlVariate(NamedTuple):
    """A guess at what reaching each user is worth, and that guess's expected sum over its edges.

    A trial's surprise adds the first for each live edge, less the second for each user.
    """

    worth: np.ndarray  # float32, [users, 2]
    scale: float  # the size of a large cascade


NO_CONTROL = ControlVariate(np.empty((0, 2), np.float32), 1.0)


class Cascades(NamedTuple):
    """The outcomes of some trials."""

    sizes: np.ndarray  # int64, [trials]; 0 where no seed engaged, -1 where thinning cut the trial
    covariates: np.ndarray  # float64, [COVARIATES, trials]; each of mean zero
    gains: np.ndarray  # int64, [seeds]; what each added to those before it, over all trials
    breakouts: np.ndarray  # int64, [seeds]; trials that each took past the cap, not in its gain
    reached: np.ndarray  # float32, [users]; the share of trials that reached each, if asked for


class _Seeds(NamedTuple):
    users: np.ndarray
    ctr: np.ndarray
    drawn: np.ndarray  # the rate at which clicks are drawn: the highest of any lane
    hazard: np.ndarray  # [seeds + 1]; the running sum of -log(1 - drawn)
    pending: int


class _Trials(NamedTuple):
    """The state of the trials that run side by side."""

    lanes: np.ndarray  # _LANE, [LANES]
    marks: np.ndarray  # uint64, [users, 2]; the lanes that reached each, and its last prompter
    worth: np.ndarray  # of the control variate
    result: Cascades


def simulate_cascades(
    graph: Graph,
    seeds: np.ndarray,
    ctr: np.ndarray,
    trials: int,
    state: np.uint64,
    view: AdView = AS_GIVEN,
    click_factors: np.ndarray = CERTAIN,
    control: ControlVariate = NO_CONTROL,
    thinning: Thinning = KEEP_ALL,
    count_reached: bool = False,
    pending: int = 0,
) -> Cascades:
    """Run `trials` cascades, rounded up to whole lanes.

    The first `pending` seeds are prompted by friends, so their `ctr` follows the lane's appeal.
    """
    seeds, ctr = as_input(seeds, np.uint32), as_input(ctr, np.float64)
    if len(seeds) and seeds.max() >= graph.users:
        raise IndexError("a seed is outside the graph")
    if len(control.worth) and not (view.is_as_given and (click_factors == 1).all()):
        raise ValueError("a control variate knows only the chances as they were given")
    check_view(graph, view)
    rounds = -(-trials // LANES)
    result = Cascades(
        np.zeros(rounds * LANES, np.int64),
        np.zeros((COVARIATES, rounds * LANES)),
        np.zeros(len(seeds), np.int64),
        np.zeros(len(seeds), np.int64),
        np.zeros(graph.users if count_reached else 0, np.float32),
    )
    marks = vars(_spare).pop("marks", np.empty(0))
    if len(marks) != graph.users:
        marks = np.zeros((graph.users, 2), np.uint64)
    marks[view.engaged, 0] = ~np.uint64(0)
    lanes = np.zeros(LANES, _LANE)
    lanes["pending_factor"] = view.appeals / median(view.appeals)
    lanes["click_factor"] = click_factors
    drawn = ctr * click_factors.max()
    drawn[:pending] = ctr[:pending] * lanes["pending_factor"].max()
    clicks = _Seeds(seeds, ctr, drawn.clip(max=1), np.zeros(len(seeds) + 1), pending)
    _sum_hazards(drawn, clicks.hazard)
    spreading = Spreading(graph, view.weights, view.lanes())
    _simulate(
        spreading,
        clicks,
        _Trials(lanes, marks, control.worth, result),
        control.scale,
        thinning,
        state,
    )
    marks[view.engaged], _spare.marks = 0, marks
    if len(control.worth):
        result.covariates[0] -= np.sum(ctr * control.worth[seeds, 0])
    return result


def free_marks() -> None:
    """Give back the memory that this thread keeps for its next simulation."""
    vars(_spare).clear()


@kernel
def _sum_hazards(rates: np.ndarray, hazard: np.ndarray) -> None:
    step = 0.0
    for i in range(len(rates)):
        if i == 0 or rates[i] != rates[i - 1]:
            step = SURE if rates[i] >= 1 else -math.log1p(-rates[i])
        hazard[i + 1] = hazard[i] + step


@allocating_kernel
def _simulate(
    spreading: Spreading,
    seeds: _Seeds,
    trials: _Trials,
    scale: float,
    thinning: Thinning,
    state: np.uint64,
) -> None:
    """Fill `trials.result` by the independent cascade model (Kempe et al., 2003), depth first."""
    (lanes, _, worth, result), (cap, keep_every) = trials, thinning
    stack, touched = np.empty(16 * BATCH, np.uint64), np.empty(16 * BATCH, np.uint32)
    sources, picks = np.empty(4 * BATCH, np.uint64), np.empty(4 * BATCH, np.uint64)
    counts = np.empty(2 * BATCH + 1, np.int64)
    for first in range(0, len(result.sizes), LANES):
        _start_lanes(lanes, first, keep_every)
        key, marked, top, unbooked = mix(state), 0, 0, 0
        while True:
            if top == 0:
                _book_gains(lanes, cap, result.gains, result.breakouts)
                draws, state = _next_clicks(seeds, trials, first, picks, state)
                if draws == 0:
                    break
            else:
                visits, top = stack[max(0, top - BATCH) : top], max(0, top - BATCH)
                draws, state = count_draws(spreading, visits, counts, state)
                if keep_every > 1:
                    draws -= _cut_large(lanes, cap, visits, counts)
                if draws + 4 > len(picks):
                    sources, picks = with_room(sources, draws + 4), with_room(picks, draws + 4)
                state = pick_edges(spreading, visits, counts, Draws(sources, picks), state)
                _follow(trials, visits, Draws(sources, picks), draws, key)
            if top + draws > len(stack):
                stack = with_room(stack, top + draws)
            if marked + draws > len(touched):
                touched = with_room(touched, marked + draws)
            stacked, new = _visit(trials, picks[:draws], stack[top:], touched[marked:])
            top, marked, unbooked = top + stacked, marked + new, unbooked + draws
            if len(worth) and unbooked > DRAWS_AT_ONE_STAGE:
                _book_surprise(lanes, scale, result.covariates, first)
                unbooked = 0
        if len(worth):
            _book_surprise(lanes, scale, result.covariates, first)
        _end_lanes(trials, cap, first, touched[:marked])


@helper
def _start_lanes(lanes: np.ndarray, first: int, keep_every: int) -> None:
    for number in range(LANES):
        lane = lanes[number]
        lane["size"] = lane["earlier"] = 0
        lane["rank"], lane["stage"] = -1, 0.0
        # The turn shifts from round to round, as lanes differ in their factors.
        turn = first + (number + first // LANES) % LANES
        lane["weight"] = 0 if turn % keep_every else keep_every


@helper
def _next_past(hazard: np.ndarray, rank: int, reach: float) -> int:
    """Gallop to the first seed from `rank` on at which the hazard passes `reach`."""
    last, step = len(hazard) - 1, 16
    while rank + step < last and hazard[rank + step] <= reach:
        rank += step
        step += step
    step = min(step, last - rank) + 1
    while step > 1:
        half = step >> 1
        rank += half * (hazard[rank + half] <= reach)
        step -= half
    return rank


@helper
def _next_clicks(
    seeds: _Seeds, trials: _Trials, first: int, visits: np.ndarray, state: np.uint64
) -> tuple[int, np.uint64]:
    """Move each lane to its next seed who clicks, without a look at those who do not."""
    users, ctr, drawn, hazard, pending = seeds
    (lanes, _, worth, result), count = trials, 0
    for number in range(LANES):
        lane = lanes[number]
        rank = lane["rank"] + 1
        while rank < len(users):
            if drawn[rank] < 1:
                state += STEP
                rank = _next_past(hazard, rank, hazard[rank] - math.log(1 - uniform(state)))
                if rank == len(users):
                    break
            state += STEP
            factor = lane["pending_factor"] if rank < pending else lane["click_factor"]
            if uniform(state) * drawn[rank] < ctr[rank] * factor:
                if len(worth):
                    result.covariates[0, first + number] += worth[users[rank], 0]
                visits[count] = (np.uint64(number) << HALF) | np.uint64(users[rank])
                count += 1
                break
            rank += 1
        lane["rank"] = rank
    return count, state


@helper
def _cut_large(lanes: np.ndarray, cap: int, visits: np.ndarray, counts: np.ndarray) -> int:
    """Take their draws from the lanes that thinning cuts, and return the number of those."""
    cut = 0
    for i in range(len(visits)):
        lane = lanes[visits[i] >> HALF]
        if lane["size"] > cap and lane["weight"] == 0:
            cut, counts[i] = cut + counts[i], 0
    return cut


@helper
def _follow(trials: _Trials, visits: np.ndarray, draws: Draws, count: int, key: np.uint64) -> None:
    """Fetch the users drawn, and note their surprise. An edge picked twice surprises only once."""
    (lanes, marks, worth, _), (sources, picks) = trials, draws
    for j in range(np.uint64(count)):
        prefetch(marks, (picks[j] & LOW) << ONE)
        if len(worth):
            prefetch(worth, (picks[j] & LOW) << ONE)
    if len(worth):
        for i in range(np.uint64(len(visits))):
            lanes[visits[i] >> HALF]["surprise"] -= worth[visits[i] & LOW, 1]
        for j in range(np.uint64(count)):
            user, stamp = picks[j] & LOW, key + sources[j]
            is_first = (picks[j] != sources[j]) & (marks[user, 1] != stamp)
            marks[user, 1] = stamp
            lanes[picks[j] >> HALF]["surprise"] += worth[user, 0] * np.float32(is_first)


@helper
def _visit(
    trials: _Trials, visits: np.ndarray, stack: np.ndarray, touched: np.ndarray
) -> tuple[int, int]:
    """Stack the visits that are new to their lane, and list the users new to all. Counts both."""
    (lanes, marks, _, _), stacked, marked = trials, 0, 0
    for j in range(np.uint64(len(visits))):
        user, lane = visits[j] & LOW, visits[j] >> HALF
        mark = marks[user, 0]
        is_new = (mark >> lane & ONE) == 0
        marks[user, 0] = mark | (ONE << lane)
        touched[np.uint64(marked)], stack[np.uint64(stacked)] = user, visits[j]
        marked, stacked = marked + (mark == 0), stacked + is_new
        lanes[lane]["size"] += is_new
    return stacked, marked


@helper
def _book_surprise(lanes: np.ndarray, scale: float, covariates: np.ndarray, first: int) -> None:
    """Surprise is weighed by the stage from before it was drawn, which keeps its mean at zero."""
    for number in range(np.uint64(LANES)):
        lane, trial = lanes[number], np.uint64(first) + number
        covariates[1, trial] += lane["surprise"]
        covariates[2, trial] += lane["surprise"] * lane["stage"]
        covariates[3, trial] += lane["surprise"] * lane["stage"] * lane["stage"]
        lane["surprise"], lane["stage"] = 0.0, lane["size"] / (lane["size"] + scale)


@helper
def _book_gains(lanes: np.ndarray, cap: int, gains: np.ndarray, breakouts: np.ndarray) -> None:
    for number in range(LANES):
        lane = lanes[number]
        size, earlier = lane["size"], lane["earlier"]
        if size > earlier:
            was_past = earlier > cap
            gain = lane["weight"] * (size - earlier) if was_past else min(size, cap) - earlier
            gains[lane["rank"]] += gain
            if size > cap and not was_past:
                breakouts[lane["rank"]] += 1
            lane["earlier"] = size


@helper
def _end_lanes(trials: _Trials, cap: int, first: int, touched: np.ndarray) -> None:
    lanes, marks, _, (sizes, _, _, _, reached) = trials
    for number in range(LANES):
        is_cut = lanes[number]["size"] > cap and lanes[number]["weight"] == 0
        sizes[first + number] = -1 if is_cut else lanes[number]["size"]
    for user in touched:
        mark, marks[user, 0], marks[user, 1] = marks[user, 0], 0, 0
        while len(reached) and mark:
            mark &= mark - ONE
            reached[user] += 1 / len(sizes)
