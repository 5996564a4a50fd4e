"""Who may be a seed for each ad."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from socialads_spark.campaign.ads import Ad, ad_ids
from socialads_spark.campaign.clock import Clock
from socialads_spark.machine import total_memory
from socialads_spark.network.user_ids import UserIndex
from socialads_spark.progress import name_some, such_as
from socialads_spark.sources.columns.checks import EXAMPLES, Checked, as_text, naming
from socialads_spark.sources.columns.spellings import find_ids, flag_near_misses, topic_key
from socialads_spark.sources.limits import MOST_AUDIENCES, check_limit


@dataclass(frozen=True, eq=False)
class Audience:
    bits: np.ndarray  # uint8; one bit for each user, the lowest first

    @staticmethod
    def of(members: np.ndarray, users: int) -> "Audience":
        is_member = np.zeros(users, np.bool_)
        is_member[members] = True
        return Audience(np.packbits(is_member, bitorder="little"))

    def has(self, users: np.ndarray) -> np.ndarray:
        return (self.bits[users >> 3] >> (users & 7).astype(np.uint8) & 1).view(np.bool_)

    def members(self) -> np.ndarray:
        return np.flatnonzero(np.unpackbits(self.bits, bitorder="little").view(np.bool_))


def audience_names(rows: Checked | None) -> list[str]:
    return pc.unique(as_text(rows.single("audience"))).drop_null().to_pylist() if rows else []


def read_audiences(
    rows: Checked, ads: Sequence[Ad], clock: Clock | None, index: UserIndex
) -> tuple[list[Audience | None], dict[str, Audience]]:
    """Return who may be each ad's seeds, or None for everyone, and the audiences that they use."""
    wanted = {  # an audience may be deleted once its ads have ended
        column: [() if ad.terms.has_ended(clock) else getattr(ad, column) for ad in ads]
        for column in ("audience", "excluded_audience")
    }
    names = sorted({name for lists in wanted.values() for group in lists for name in group})
    with naming("ads"):  # each is a bit for every user
        most = min(MOST_AUDIENCES, 2 * total_memory() // max(len(index.ids), 1))
        check_limit(len(names), most, "audiences in use", "Join some in the table of audiences.")
    ids = rows.user_ids("user_id")
    listed, users = rows.text("audience"), index.find(ids)
    numbers = _numbered(listed, names, rows.warnings)
    is_stranger = (numbers >= 0) & (users < 0)
    flag_near_misses(rows, "user_id", ids.filter(is_stranger), index.ids)
    if is_stranger.any():
        examples = such_as(ids.filter(is_stranger)[:EXAMPLES].to_pylist())
        rows.warnings.append(
            f"audiences: ignored {is_stranger.sum():,} of {len(users):,} rows, whose users are in "
            f"neither the edges nor the users table{examples}."
        )
    order = np.argsort(numbers, kind="stable")
    groups = np.split(users[order], np.searchsorted(numbers[order], np.arange(len(names))))[1:]
    audiences: dict[str, Audience] = {}
    excluded = {name for lists in wanted["excluded_audience"] for name in lists}
    for name, members in zip(names, groups, strict=True):
        if name in excluded and members.max(initial=-1) < 0 < len(members):
            rows.faults.add(
                f"audiences: no member of {name!r} is a known user, so it would exclude nobody.",
                "Give them the ids that the edges use, or list them in --users.",
            )
        if len(members):
            audiences[name] = Audience.of(members[members >= 0], len(index.ids))
    if len(audiences) < len(names):
        known = name_some(sorted(pc.unique(listed).drop_null().to_pylist())) or "none"
        for column, lists in wanted.items():
            unknown = [
                next((name for name in group if name not in audiences), None) for group in lists
            ]
            Checked("ads", pa.table({"ad_id": ad_ids(ads), column: unknown}), rows.faults).flag(
                np.array([name is not None for name in unknown]),
                column,
                "is an unknown audience",
                f"Add its members to --audiences, which has {known}, or leave it out.",
            )
        return [None] * len(ads), audiences
    everyone = np.packbits(np.ones(len(index.ids), np.bool_), bitorder="little")

    @functools.cache
    def combined(joined: frozenset[str], excluded: frozenset[str]) -> Audience | None:
        if len(joined) <= 1 and not excluded:
            return audiences[min(joined)] if joined else None
        inside, outside = (
            functools.reduce(np.bitwise_or, (audiences[name].bits for name in group), everyone * 0)
            for group in (joined, excluded)
        )
        return Audience((inside if joined else everyone) & ~outside)

    return [
        combined(*map(frozenset, group)) for group in zip(*wanted.values(), strict=True)
    ], audiences


def _numbered(listed: pa.ChunkedArray, names: list[str], warnings: list[str]) -> np.ndarray:
    """Return each row's place among the names, as typed or else in another spelling; or -1."""
    coded = listed.combine_chunks().dictionary_encode()
    exact = find_ids(pa.chunked_array([coded.dictionary]), pa.chunked_array([names], listed.type))
    by_key = {topic_key(name): number for number, name in enumerate(names)}
    spellings = coded.dictionary.to_pylist()
    numbers = np.where(exact < 0, [by_key.get(topic_key(text), -1) for text in spellings], exact)
    if len(joined := np.flatnonzero(numbers != exact)):
        warnings.append(
            f"audiences: {name_some(spellings[k] for k in joined)} was read as "
            f"{name_some(names[numbers[k]] for k in joined)}, as the ads spell it."
        )
    return np.append(numbers, -1).astype(np.int64)[coded.indices.fill_null(-1).to_numpy()]
