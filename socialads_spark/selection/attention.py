"""The limits on attention, and the price of passing them.

The budgeted problem is the unconstrained one with infinite penalties.
"""

import functools
import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from socialads_spark.jit.compiled import as_input, helper, kernel

_LOG_STEP = math.log(math.e - 1)


@dataclass(frozen=True)
class Limits:
    """How many ads each user may be shown, and how many seeds there may be in all."""

    attention: np.ndarray  # int32, [users]; 0 bars a user whatever the penalty
    max_seeds: float = math.inf
    user_penalty: float = math.inf
    total_penalty: float = math.inf
    # What earlier waves have used: each user's ads, and the pairs in all.
    earlier_load: np.ndarray | None = None
    earlier_seeds: int = 0
    wave_seeds: float = math.inf  # the most pairs in this wave

    @property
    def are_hard(self) -> bool:
        return math.isinf(self.user_penalty)

    @functools.cached_property
    def room(self) -> np.ndarray:
        """The ads that each user may yet be shown at no cost. Past a soft limit, it is negative."""
        if self.earlier_load is None:
            return self.attention
        room = self.attention - self.earlier_load
        return room.clip(0) if self.are_hard else room

    @property
    def seeds_left(self) -> float:
        left = min(self.max_seeds - self.earlier_seeds, self.wave_seeds)
        return max(left, 0.0) if self.are_hard else left

    def with_at_most(self, seeds: float) -> "Limits":
        """Return the limits of a wave that must leave seeds to later ones."""
        return replace(self, wave_seeds=min(self.wave_seeds, seeds))

    def user_prices(self, users: np.ndarray, load: np.ndarray) -> np.ndarray:
        """Return what one more ad costs for users who see `load` already."""
        prices = step_prices(self.user_penalty, load - self.room[users])
        return np.where(self.attention[users] == 0, np.inf, prices)

    def total_prices(self, seeds: np.ndarray) -> np.ndarray:
        return step_prices(self.total_penalty, seeds - self.seeds_left)

    def cost(self, load: np.ndarray) -> float:
        """Return the penalties of all waves, where `load` counts each user's ads in this one."""
        excess = (load - self.room)[load > self.room]
        over = np.array([load.sum() - self.seeds_left])
        return _penalty(self.user_penalty, excess) + _penalty(self.total_penalty, over[over > 0])


def step_prices(penalty: float, excess: np.ndarray) -> np.ndarray:
    """Return penalty x (exp(excess + 1) - exp(excess)) from the limit on, or inf if too large."""
    if penalty == 0:
        return np.zeros(len(excess))
    with np.errstate(over="ignore"):
        prices = np.exp(math.log(penalty) + _LOG_STEP + np.maximum(excess, 0))
    return np.where(excess < 0, 0.0, prices)


@helper
def step_price(penalty: float, excess: float) -> float:
    """Return `step_prices` of one number, in a kernel."""
    if excess < 0 or penalty == 0:
        return 0.0
    exponent = math.log(penalty) + _LOG_STEP + excess
    return math.exp(exponent) if exponent < 709 else math.inf


def _penalty(penalty: float, excess: np.ndarray) -> float:
    if penalty == 0:
        return 0.0
    with np.errstate(over="ignore"):
        return float(np.sum(np.exp(math.log(penalty) + excess) * -np.expm1(-excess)))


_LEDGER = np.dtype(
    [
        ("seeds", "i8"),
        ("paid", "f8"),
        ("total_price", "f8"),  # of one more seed, whoever it is
        ("seeds_left", "f8"),
        ("user_penalty", "f8"),
        ("total_penalty", "f8"),
    ]
)


class AttentionArrays(NamedTuple):
    room: np.ndarray  # int32, [users]
    load: np.ndarray  # int32, [users]
    price: np.ndarray  # of one more ad, by user
    ledger: np.ndarray  # _LEDGER, [1]


class Attention:
    """Who sees how many ads so far."""

    def __init__(self, limits: Limits) -> None:
        self.limits = limits
        self.load = np.zeros(len(limits.attention), np.int32)
        self.price = np.where(limits.attention == 0, np.inf, 0.0)
        full = np.flatnonzero(limits.room <= 0)
        self.price[full] = limits.user_prices(full, self.load[full])
        terms = (limits.seeds_left, limits.user_penalty, limits.total_penalty)
        ledger = np.array([(0, 0, limits.total_prices(np.zeros(1))[0], *terms)], _LEDGER)
        self.arrays = AttentionArrays(
            as_input(limits.room, np.int32), self.load, self.price, ledger
        )
        self.ledger = ledger[0]

    @property
    def seeds(self) -> int:
        return int(self.ledger["seeds"])

    @property
    def total_price(self) -> float:
        return float(self.ledger["total_price"])

    def take(self, users: ArrayLike) -> None:
        """Show each user one more ad."""
        self._shift(users, 1)

    def release(self, users: ArrayLike) -> None:
        self._shift(users, -1)

    def _shift(self, users: ArrayLike, by: int) -> None:
        users = as_input(np.atleast_1d(users), np.int64)
        if len(users) and not 0 <= users.min() <= users.max() < len(self.load):
            raise IndexError("there is no such user")
        _shift_all(self.arrays, users, by)


@helper
def shift_load(attention: AttentionArrays, user: int, by: int) -> None:
    room, load, price, ledgers = attention
    ledger = ledgers[0]
    before = price[user] + ledger["total_price"]
    load[user] += by
    ledger["seeds"] += by
    price[user] = step_price(ledger["user_penalty"], np.float64(load[user]) - room[user])
    excess = ledger["seeds"] - ledger["seeds_left"]
    ledger["total_price"] = step_price(ledger["total_penalty"], excess)
    ledger["paid"] += before if by > 0 else -price[user] - ledger["total_price"]


@kernel
def _shift_all(attention: AttentionArrays, users: np.ndarray, by: int) -> None:
    for user in users:
        shift_load(attention, user, by)
