"""Who may be a seed for each ad."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from socialads_spark.network.user_ids import UserIndex
from socialads_spark.progress import name_some
from socialads_spark.sources.columns.checks import EXAMPLES, Checked
from socialads_spark.sources.columns.spellings import find_ids, flag_rounded, topic_key


@dataclass(frozen=True, eq=False)
class Audience:
    bits: np.ndarray  # uint8; one bit for each user, the lowest first

    def has(self, users: np.ndarray) -> np.ndarray:
        return (self.bits[users >> 3] >> (users & 7).astype(np.uint8) & 1).view(np.bool_)

    def members(self) -> np.ndarray:
        return np.flatnonzero(np.unpackbits(self.bits, bitorder="little").view(np.bool_))


def read_audiences(
    rows: Checked, wanted: Sequence[str | None], ad_ids: Sequence[str], index: UserIndex
) -> list[Audience | None]:
    """Return the audience that each ad has `wanted`, or None for everyone."""
    names, ids = sorted({name for name in wanted if name is not None}), rows.user_ids("user_id")
    listed, users = rows.text("audience"), index.find(ids)
    numbers = _numbered(listed, names, rows.warnings)
    is_stranger = (numbers >= 0) & (users < 0)
    flag_rounded(rows, "user_id", ids.filter(is_stranger), index.ids)
    if is_stranger.any():
        examples = name_some(ids.filter(is_stranger)[:EXAMPLES].to_pylist())
        rows.warnings.append(
            f"audiences: ignored {is_stranger.sum():,} of {len(users):,} rows, whose users are in "
            f"neither the edges nor the users table, such as {examples}."
        )
    order = np.argsort(numbers, kind="stable")
    groups = np.split(users[order], np.searchsorted(numbers[order], np.arange(len(names))))[1:]
    audiences: dict[str | None, Audience] = {}
    for name, members in zip(names, groups, strict=True):
        if len(members):
            is_member = np.zeros(len(index.ids), np.bool_)
            is_member[members[members >= 0]] = True
            audiences[name] = Audience(np.packbits(is_member, bitorder="little"))
    if len(audiences) < len(names):
        known = name_some(sorted(pc.unique(listed).drop_null().to_pylist())) or "none"
        Checked("ads", pa.table({"ad_id": ad_ids, "audience": wanted}), rows.faults).flag(
            np.array([name is not None and name not in audiences for name in wanted]),
            "audience",
            "is an unknown audience",
            f"Add its members to --audiences, which has {known}, or leave it empty for everyone.",
        )
    return [audiences.get(name) for name in wanted]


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
