"""Sampling reverse-reachable (RR) sets: the users whose engagement would reach a given root."""

import math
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
from socialads_spark.diffusion.graph import AS_GIVEN, AdView, Graph, check_view
from socialads_spark.diffusion.streams import HALF, LOW, STEP, mix, shuffled, uniform
from socialads_spark.diffusion.thinning import KEEP_ALL, Thinning
from socialads_spark.jit.compiled import allocating_helper, allocating_kernel, helper
from socialads_spark.jit.intrinsics import prefetch

WAVE_MEMBERS = 4096  # sets are grown in waves of about this many members, to stay in the cache
MOST_LANES = 2048  # sets in a wave; more would hide no further cache misses
# What a draw leads to. It is void if it missed, or if its visit has drawn that edge already.
NEW, MET_AGAIN, VOID = range(3)


class RRSets(NamedTuple):
    sizes: np.ndarray  # uint32, [sets]; 0 for a large set that thinning cut
    members: np.ndarray  # uint32, [sum of sizes]; set after set, each with its root first


class Guess(NamedTuple):
    """A guess at who engages, which `walks.py` makes, and what each set shows of it."""

    # float32, [users, 4]. Each user's chance of no engagement: of its own accord, as guessed, as
    # that guess for its parents implies, and the logarithm of the guess.
    missed: np.ndarray
    # [sets]; the guessed chance that no member engages. It is a logarithm, as it would underflow in
    # a giant set, from where it can come back.
    waiting: np.ndarray
    errors: np.ndarray  # [sets]; by how much the guess was too high for the root


NO_GUESS = Guess(np.empty((0, 4), np.float32), np.empty(0), np.empty(0))


def sample_rr_sets(
    turned: Graph,
    first: int,
    count: int,
    state: np.uint64,
    shuffle: np.uint64,
    thinning: Thinning = KEEP_ALL,
    view: AdView = AS_GIVEN,
    guess: Guess = NO_GUESS,
) -> RRSets:
    """Draw the sets numbered first, first + 1, ... of an ad's sample.

    Every user is a root in turn. The first pass, which alone may be left unfinished, takes them in
    the random order that `shuffle` names. Each set is drawn at one of the view's appeals. With a
    `guess`, whose errors this fills, roots are random, and a set ends once it holds a sure seed.
    """
    sizes = np.empty(count, np.uint32)
    check_view(turned, view)
    if len(guess.missed) and (len(guess.missed), len(guess.errors)) != (turned.users, count):
        raise IndexError("the guess is of another graph, or for another number of sets")
    is_out = np.zeros(turned.users if len(view.engaged) else 0, np.bool_)
    is_out[view.engaged] = True
    spreading = Spreading(turned, view.weights, view.lanes())
    return RRSets(sizes, _sample(spreading, is_out, guess, first, state, shuffle, thinning, sizes))


@helper
def _home(table: np.ndarray, visit: np.uint64) -> np.uint64:
    return ((visit * STEP) >> HALF) & np.uint64(len(table) - 1)


@helper
def _find(table: np.ndarray, visit: np.uint64, floor: np.uint64) -> np.uint64:
    """Return a visit's place, by linear probing. Entries under `floor`, of past waves, are free."""
    mask = np.uint64(len(table) - 1)
    place = _home(table, visit)
    while (table[place] >= floor) & (table[place] != visit):
        place = (place + ONE) & mask
    return place


@helper
def _is_cut(number: int, key: np.uint64, keep_every: int) -> np.bool_:
    """Say by lot whether a large set is cut, as a stride could fall in step with the roots."""
    return (mix(~key + STEP * np.uint64(number)) >> HALF) * np.uint64(keep_every) > LOW


@allocating_helper
def _larger_table(visits: np.ndarray, needed: int, floor: np.uint64) -> np.ndarray:
    room = 1
    while room < 6 * needed:
        room *= 2
    table = np.zeros(room, np.uint64)
    for visit in visits:
        table[_find(table, visit, floor)] = visit
    return table


@allocating_helper
def _store(visits: np.ndarray, floor: np.uint64, sizes: np.ndarray, members: np.ndarray) -> int:
    """Sort a wave's visits into `members` by set, but for the cut sets. Returns their number."""
    cursors, stored = np.empty(len(sizes), np.int64), 0
    for lane in range(len(sizes)):
        cursors[lane] = stored
        stored += sizes[lane]
    for visit in visits:
        lane = (visit - floor) >> HALF
        if sizes[lane]:
            members[np.uint64(cursors[lane])] = visit & LOW
            cursors[lane] += 1
    return stored


@helper
def _test_guess(
    guess: Guess, visits: np.ndarray, counts: np.ndarray, picks: np.ndarray, kinds: np.ndarray
) -> None:
    """Add to each set's error the change that these visits were expected to make to `waiting`."""
    (missed, waiting, errors), end = guess, np.uint64(0)
    for i in range(np.uint64(len(visits))):
        number, user = (visits[i] >> HALF) - ONE, visits[i] & LOW
        begin, end = end, end + np.uint64(counts[i])
        if waiting[number] > -math.inf:
            no_click, others, again = missed[user, 0], waiting[number] - missed[user, 3], 1.0
            errors[number] += math.exp(others) * (np.float64(missed[user, 2]) - missed[user, 1])
            others += math.log(no_click) if no_click < 1 else 0.0
            for j in range(begin, end):
                if kinds[j] == NEW:
                    others += missed[picks[j] & LOW, 3]
                elif kinds[j] == MET_AGAIN:
                    again *= missed[picks[j] & LOW, 1]  # the guess took it for a fresh chance
            errors[number] += math.exp(others) * (1 - again) if again < 1 else 0.0
            waiting[number] = others


@allocating_kernel
def _sample(
    spreading: Spreading,
    is_out: np.ndarray,
    guess: Guess,
    first: int,
    state: np.uint64,
    shuffle: np.uint64,
    thinning: Thinning,
    sizes: np.ndarray,
) -> np.ndarray:
    """Grow RR sets (Borgs et al., 2014) by breadth-first searches that run side by side.

    It fills `sizes`, uint32 [sets], and returns their members. `is_out` is bool, [users] or empty.
    """
    nodes, appeals, (cap, keep_every) = spreading.graph.nodes, spreading.appeals, thinning
    users = len(nodes) - 1
    members, queue = np.empty(8 * len(sizes), np.uint32), np.empty(4 * WAVE_MEMBERS, np.uint64)
    # A hash table of visits, unlike a mark per user, stays in the cache on a graph of any size.
    # It is kept nearly empty, as each collision is a mispredicted branch.
    table = np.zeros(32 * WAVE_MEMBERS, np.uint64)
    drawn_by = np.zeros(len(table) if len(guess.missed) else 0, np.uint64)  # for each place
    sources, picks = np.empty(4 * BATCH, np.uint64), np.empty(4 * BATCH, np.uint64)
    counts = np.empty(2 * BATCH + 1, np.int64)
    done, stored, lanes = 0, 0, 16
    while done < len(sizes):
        lanes = min(lanes, len(sizes) - done)
        floor = np.uint64(done + 1) << HALF  # a set's lane is its number in this call, from 1
        root = (first + done) % users
        for lane in range(lanes):
            number = first + done + lane
            if len(guess.missed):  # independent roots, whose errors tell their own variance
                user = np.uint64(uniform(shuffle + STEP * np.uint64(number)) * users)
                guess.waiting[done + lane] = guess.missed[user, 3]
            else:
                user = shuffled(number, users, shuffle) if number < users else np.uint64(root)
            root = root + 1 if root + 1 < users else 0
            prefetch(nodes, user)
            queue[lane] = floor + (np.uint64(lane) << HALF) + user
            table[_find(table, queue[lane], floor)] = queue[lane]
            sizes[done + lane] = 1
        for lane in range(1, len(appeals)):  # shuffled, lest a root always meet the same appeal
            state += STEP
            other = int(uniform(state) * (lane + 1))
            for k in range(2):
                appeals[lane, k], appeals[other, k] = appeals[other, k], appeals[lane, k]

        head, tail = 0, lanes
        while head < tail:
            end = min(tail, head + BATCH)
            draws, state = count_draws(spreading, queue[head:end], counts, state)
            if keep_every > 1 or len(guess.missed):
                for i in range(head, end):
                    number = int(np.int64(queue[i] >> HALF)) - 1
                    is_cut = sizes[number] > cap and _is_cut(first + number, shuffle, keep_every)
                    if is_cut or (len(guess.missed) and guess.waiting[number] == -math.inf):
                        draws, counts[i - head] = draws - counts[i - head], 0
            if draws + 4 > len(picks):
                sources, picks = with_room(sources, draws + 4), with_room(picks, draws + 4)
            if tail + draws > len(queue):
                queue = with_room(queue, tail + draws)
            if 3 * (tail + draws) > len(table):
                table = _larger_table(queue[:tail], tail + draws, floor)
                drawn_by = np.zeros(len(table) if len(drawn_by) else 0, np.uint64)
            state = pick_edges(spreading, queue[head:end], counts, Draws(sources, picks), state)
            for j in range(np.uint64(draws)):
                if len(is_out) and (is_out[picks[j] & LOW] or is_out[sources[j] & LOW]):
                    picks[j] = sources[j]
                prefetch(table, _home(table, picks[j]))
                if len(guess.missed):
                    prefetch(guess.missed, (picks[j] & LOW) * np.uint64(4))
            for j in range(np.uint64(draws)):
                visit = picks[j]
                place = _find(table, visit, floor)
                is_new = table[place] != visit
                if len(drawn_by):  # each source makes way for the kind of its draw
                    is_void = visit == sources[j] or drawn_by[place] == sources[j]
                    drawn_by[place] = sources[j]
                    sources[j] = NEW if is_new else VOID if is_void else MET_AGAIN
                table[place] = queue[np.uint64(tail)] = visit
                tail += is_new
                sizes[(visit >> HALF) - ONE] += is_new
            if len(guess.missed):
                _test_guess(guess, queue[head:end], counts, picks, sources)
            head = end

        if stored + tail > len(members):
            members = with_room(members, stored + tail)
        for number in range(done, done + lanes):
            if sizes[number] > cap and _is_cut(first + number, shuffle, keep_every):
                sizes[number] = 0
        stored += _store(queue[:tail], floor, sizes[done : done + lanes], members[stored:])
        done += lanes
        lanes = max(16, min(MOST_LANES, 2 * lanes, lanes * WAVE_MEMBERS // tail))
    return members[:stored]
