"""Users as the programme sees them: a weighted sample for the prices, and blocks for the pairs."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from socialads_spark.campaign.audiences import Audience
from socialads_spark.campaign.clicks import ClickRates
from socialads_spark.campaign.day import Day
from socialads_spark.diffusion.branching import Hold
from socialads_spark.diffusion.reach import CAPS, Reach
from socialads_spark.diffusion.streams import lots
from socialads_spark.selection.ordering import descending

SAMPLE, AUDIENCE_SAMPLE = 4096, 128  # users; the second is the least of each audience
BLOCK_USERS = 1 << 18
# What is particular to one user. Among `pairs`, the key is an ad, and the value a factor on its
# click rate, or negative for an earlier showing. Among `holds`, the key is an exclusion group or 0
# for attention, and the value the waves for which a place is taken.
ROW = np.dtype([("user", "u4"), ("key", "i4"), ("value", "f4")])


class Users(NamedTuple):
    """Some users, ascending. Each field is an array, or staged as one."""

    ids: Any  # uint32
    weights: Any  # float32, like the next four; the users whom each stands for
    visit_rates: Any
    ctr_factors: Any
    qualities: Any  # what an impression wins, over the ad's click rate
    attention: Any  # less what no window will free again
    classes: Any  # uint16, [users, graphs]
    members: Any  # uint8, [users / 8, audiences]; a bit for each user
    pairs: Any  # ROW
    holds: Any  # ROW


def rows_of(users: np.ndarray, keys: Any, values: Any) -> np.ndarray:
    rows = np.empty(len(users), ROW)
    rows["user"], rows["key"], rows["value"] = users, keys, values
    return rows


def with_listed_rates(users: Users, listed: Mapping[int, ClickRates]) -> Users:
    """Add the click rates that a table lists for some of the programme's ads."""
    if not listed:
        return users
    rows, (ids, firsts) = [users.pairs], np.unique(users.ids, return_index=True)
    for ad, rates in listed.items():
        given = replace(rates, default=np.nan).of(ids)
        at = np.flatnonzero(~np.isnan(given))
        usual = np.maximum(rates.default * users.ctr_factors[firsts[at]], 1e-12)
        rows.append(rows_of(ids[at], ad, given[at] / usual))
    return users._replace(pairs=np.concatenate(rows))


@dataclass(frozen=True)
class Population:
    day: Day
    ads: Sequence[int]  # of the programme
    audiences: Sequence[Audience | None]  # as it numbers them, like the next two
    rivals: Mapping[str, int]
    reach: Sequence[Reach]
    maybe_served: Mapping[int, tuple[np.ndarray, np.ndarray]]

    @property
    def listed(self) -> dict[int, ClickRates]:
        clicks, ads = self.day.campaign.clicks, self.day.ads
        return {
            k: replace(clicks[ad], factors=None)
            for k, ad in enumerate(self.ads)
            if clicks[ad].listed and not ads[ad].by_impression
        }

    def sample(self) -> Users:
        """Draw users at even steps of their chance, which is higher for those who bring more."""
        everyone = np.arange(self.day.campaign.users)
        values = self._qualities(slice(None)) * self.day.campaign.visits(everyone)
        chances = SAMPLE / 2 * (values / (values.sum() or 1) + 1 / len(values))
        chances = np.maximum(chances, 1.0 if len(values) <= SAMPLE else 0.0)
        for audience in filter(None, self.audiences):
            members = audience.members()
            if len(members) * SAMPLE / 2 < AUDIENCE_SAMPLE * len(values):
                chances[members] = chances[members].clip(AUDIENCE_SAMPLE / max(len(members), 1))
        # Users of one value are taken in a random order, as their ids may follow a pattern.
        order = descending(values * (1 + 1e-3 * lots(everyone, self.day.policy.seed, "sample")))
        steps = np.floor(np.cumsum(chances.clip(max=1)[order]) + 0.5)
        ids = np.sort(order[np.diff(steps, prepend=0) > 0])
        ids = ids.repeat(copies := max(SAMPLE // 2 // len(ids), 1))  # which even out the hashes
        bits = [np.packbits(a.has(ids), bitorder="little") if a else None for a in self.audiences]
        is_drawn = np.zeros(len(values), np.bool_)
        is_drawn[ids] = True
        pairs, holds = (rows[is_drawn[rows["user"]]] for rows in (self._pairs(), self._holds()))
        users = self._users(ids, 1 / chances[ids].clip(max=1) / copies, bits, pairs, holds)
        return with_listed_rates(users, self.listed)

    def blocks(self, hold: Hold) -> tuple[list[Users], np.ndarray]:
        """Return blocks of the users, and the share that each has of each audience.

        Users are dealt out eight at a time, so that each block is like a small copy of all.
        """
        users, blocks, members = self.day.campaign.users, [], []
        count, bits_set = (
            -(-users // BLOCK_USERS),
            np.array([*map(int.bit_count, range(256))], np.uint8),
        )

        def dealt(rows: np.ndarray) -> Iterator[np.ndarray]:
            of_block = ((rows["user"] >> 3) % count).astype(np.uint16)
            ends = np.bincount(of_block, minlength=count).cumsum()
            return map(rows.take, np.split(np.argsort(of_block, kind="stable"), ends[:-1]))

        for block, rows in enumerate(zip(dealt(self._pairs()), dealt(self._holds()), strict=True)):
            ids = (np.arange(8 * block, users, 8 * count)[:, None] + np.arange(8)).ravel()
            bits = [audience and audience.bits[block::count] for audience in self.audiences]
            found = self._users(ids[ids < users], 1.0, bits, *rows)
            members.append(bits_set[found.members].sum(axis=0))
            blocks.append(Users._make(map(hold, found)))
        return blocks, members / np.sum(members, axis=0).clip(1)

    def _users(self, ids: np.ndarray, weights: Any, bits: list[Any], *rows: np.ndarray) -> Users:
        day, factors = self.day, self.day.campaign.ctr_factors
        limits, everyone = day.limits, np.full(-(-len(ids) // 8), 255, np.uint8)
        attention = limits.attention[ids] if day.delivery.held else limits.room[ids]
        figures = (
            np.broadcast_to(weights, len(ids)),
            day.campaign.visits(ids),
            np.ones(len(ids)) if factors is None else factors[ids],
            self._qualities(ids),
            np.where(limits.attention[ids] > 0, attention, -np.inf),
        )
        classes = np.stack([reach.classes[ids] for reach in self.reach], axis=1)
        members = np.stack([everyone if row is None else row for row in bits], axis=1)
        floats = (figure.astype(np.float32) for figure in figures)
        return Users._make((ids.astype(np.uint32), *floats, classes, members, *rows))

    def _qualities(self, users: np.ndarray | slice) -> np.ndarray:
        reach, factors = self.reach[0], self.day.campaign.ctr_factors
        sizes = 1 + reach.expected(np.ones(1), CAPS[3])[reach.classes[users]]
        return sizes if factors is None else sizes * factors[users]

    def _pairs(self) -> np.ndarray:
        delivery, rows = self.day.delivery, []
        for k, ad in enumerate(self.ads):
            engaged = delivery.engaged[ad][: 0 if self.day.ads[ad].by_impression else None]
            done = np.append(engaged, delivery.late.counted.users_of([ad]))
            rows += [rows_of(delivery.shown[ad], k, -1), rows_of(done, k, 0)]
            if ad in self.maybe_served:
                users, chances = self.maybe_served[ad]
                rows.append(rows_of(users, k, 1 - chances))
        return np.concatenate(rows)

    def _holds(self) -> np.ndarray:
        day, held = self.day, self.day.delivery.held
        assert day.clock
        if not held:
            barred = [
                (day.rivalled[n].members(), k) for n, k in self.rivals.items() if n in day.rivalled
            ]
            return np.concatenate([np.empty(0, ROW), *(rows_of(*own, np.inf) for own in barred)])
        waves = np.nan_to_num(
            (held.times - day.clock.window_start) // day.clock.wave + 1, nan=np.inf
        )
        groups = np.array([*(self.rivals.get(ad.exclusion_group or "", 0) for ad in day.ads), 0])
        rows = rows_of(held.users, groups[held.ads.clip(-1, len(day.ads))], waves)
        return np.append(rows_of(held.users, 0, waves), rows[rows["key"] > 0])
