"""Who may be a seed for each ad."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from socialads_spark.campaign.ads import Ad, ad_ids
from socialads_spark.campaign.clock import Clock
from socialads_spark.campaign.user_tables import warn_of_strangers
from socialads_spark.machine import total_memory
from socialads_spark.network.edges import in_runs
from socialads_spark.network.user_ids import UserIndex, distinct_ids
from socialads_spark.progress import name_some, quoted
from socialads_spark.sources.columns.checks import EXAMPLES, Checked, Faults, mask, naming
from socialads_spark.sources.columns.spellings import find_ids, flag_near_misses, topic_key
from socialads_spark.sources.limits import MOST_AUDIENCES, check_limit
from socialads_spark.sources.parts import BATCH_ROWS, Source, collect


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


def audience_names(source: Source | None) -> set[str]:
    batches = source.only({"audience"}).batches() if source else ()
    columns = (Checked("audiences", rows, Faults()).coded_text("audience")[0] for rows in batches)
    return {name for names in columns for name in names.drop_null().to_pylist()}


def read_audiences(
    source: Source, ads: Sequence[Ad], clock: Clock | None, index: UserIndex, faults: Faults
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
    audiences = _read_members(source, names, index, faults)
    for name in sorted(audiences.keys() & set().union(*wanted["excluded_audience"])):
        if not audiences[name].bits.any():
            problem = f"no member of {quoted(name)} is a known user, so it would exclude nobody."
            remedy = "Give them the ids that the edges use, or list them in --users."
            faults.add(f"audiences: {problem}", remedy)
    if len(audiences) < len(names):
        known = name_some(sorted(audience_names(source))) or "none"
        remedy = f"Add its members to --audiences, which has {known}, or leave it out."
        for column, lists in wanted.items():
            unknown = [next((n for n in group if n not in audiences), None) for group in lists]
            rows = Checked("ads", pa.table({"ad_id": ad_ids(ads), column: unknown}), faults)
            rows.flag(mask(rows.rows[column].is_valid()), column, "is an unknown audience", remedy)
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

    pairs = zip(*wanted.values(), strict=True)
    return [combined(frozenset(joined), frozenset(barred)) for joined, barred in pairs], audiences


def _read_members(
    source: Source, names: list[str], index: UserIndex, faults: Faults
) -> dict[str, Audience]:
    """Return those of the named audiences that have a row. The table is read a part at a time."""
    bits = np.zeros((len(names), -(-len(index.ids) // 8)), np.uint8)
    listed, strangers, respelled = set[int](), [], dict[str, str]()
    # Without a dense index, each search hashes all the ids, so it is given as many.
    for run in in_runs(source.parts, max(BATCH_ROWS, 0 if index.dense else len(index.ids))):
        rows = collect("audiences", replace(source, parts=run), faults)
        ids, (spellings, places) = rows.user_ids("user_id"), rows.coded_text("audience")
        numbers, users = _numbered(spellings, names, respelled), index.find(ids)
        listed.update(numbers[numbers >= 0].tolist())
        numbers = numbers[places]
        strangers.append(ids.filter((numbers >= 0) & (users < 0)))
        numbers, users = (column[(numbers >= 0) & (users >= 0)] for column in (numbers, users))
        flags = np.uint8(1) << (users & 7).astype(np.uint8)
        np.bitwise_or.at(bits.reshape(-1), numbers * bits.shape[1] + (users >> 3), flags)
    if respelled:
        source.warnings.append(
            f"audiences: {name_some(respelled)} was read as {name_some(respelled.values())}, as "
            "the ads spell it."
        )
    flag_near_misses(rows, "user_id", distinct_ids(strangers), index.ids)
    examples = [user for ids in strangers for user in ids[:EXAMPLES].to_pylist()]
    warn_of_strangers("audiences", source, sum(map(len, strangers)), examples)
    return {names[number]: Audience(bits[number]) for number in sorted(listed)}


def _numbered(
    spellings: pa.ChunkedArray, names: list[str], respelled: dict[str, str]
) -> np.ndarray:
    """Return each one's place among the names, as typed or else in another spelling; or -1."""
    numbers = find_ids(spellings, pa.chunked_array([names], spellings.type)).astype(np.int64)
    by_key = {topic_key(name): number for number, name in enumerate(names)}
    for place, text in enumerate(spellings.to_pylist()):
        if text and numbers[place] < 0 and (number := by_key.get(topic_key(text))) is not None:
            numbers[place], respelled[text] = number, names[number]
    return numbers
