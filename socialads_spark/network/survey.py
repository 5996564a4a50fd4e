"""The first pass over the edges: whose they are, what is wrong with them, and their users."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from socialads_spark.engines.base import Engine, sized
from socialads_spark.network.edges import (
    build_direction,
    checked_chances,
    compacted,
    in_runs,
    stage_checked,
)
from socialads_spark.network.user_ids import IdSet, distinct_ids, graph_users
from socialads_spark.progress import name_some
from socialads_spark.sources.columns.checks import Checked, Faults, as_text, is_text
from socialads_spark.sources.columns.spellings import find_ids
from socialads_spark.sources.parts import Part, Source, TablePart, count_rows, gathered, stage_rows
from socialads_spark.storage.staging import StagedTable, Staging, load_arrays

EdgeGroups = dict[str | None, list[Part]]  # by ad id; None for edges that all ads share
SURVEY_ROWS = 1 << 22  # a task
# Rows are staged in tables of about this size, as each slice of a graph opens every such table.
STAGED_BYTES = 64 << 20
BITS_AN_ID = 64  # a bitmap of no more is no larger than a list of the ids


def group_edges(engine: Engine, edges: Source, faults: Faults) -> EdgeGroups:
    parts = engine.share_parts([part for part in edges.parts if part.rows])
    if parts and engine.settings.probability is None and "p" not in edges.types:
        faults.add(
            "edges: column `p` is missing.",
            "Learn it from a log of past posts with `socialads learn`, or map it with --columns "
            "edges.p=NAME. For a rough guess, which can overrate reach many times, give "
            "--probability weighted-cascade or a constant such as 0.01.",
        )
    if "ad_id" not in edges.types:
        return {None: parts}
    mixed = [part for part in parts if part.ad_id is None and not part.is_split]
    tasks = [
        sized(partial(_split_by_ad, part, engine.staging), engine.unstaged_bytes(24 * part.rows))
        for part in mixed
    ]
    parts = [part for part in parts if part.ad_id is not None or part.is_split]
    parts += [part for split in engine.run(tasks) for part in engine.share_parts(split)]
    groups: EdgeGroups = defaultdict(list)
    for part in parts:
        groups[part.ad_id].append(part)
    for part in groups.pop(None, []):
        for batch in part.batches():
            rows = Checked("edges", batch, faults)
            rows.flag(np.ones(len(batch), bool), "ad_id", "is null", "Fill it in, or drop the row.")
    return dict(groups)


def survey_edges(
    engine: Engine, edges: Source, groups: EdgeGroups, topics: int | None, faults: Faults
) -> tuple[pa.ChunkedArray, EdgeGroups]:
    """Check the edges on the workers, and return their users' ids and where they now lie."""
    checked, staging = (topics or 0) if "p" in edges.types else None, engine.staging
    are_integers = pa.types.is_integer(edges.types["src"])
    piece = STAGED_BYTES // ((8 if are_integers else 64) + 4 * (checked or 1))
    # Without a folder the rows would wait in the driver's memory, where only compact ones belong.
    if staging.folder is None and not (engine.holds_graphs and are_integers):
        piece = 0
    runs = [(ad, parts) for ad, group in groups.items() for parts in in_runs(group, SURVEY_ROWS)]
    end = {"influences": "src", "follows": "dst"}.get(build_direction(engine.settings, edges))
    tasks = []
    for ad, parts in runs:
        leaving = end if count_rows(groups[ad]) > SURVEY_ROWS else None
        task = partial(_survey, parts, checked, piece, leaving, staging)
        tasks.append(sized(task, engine.unstaged_bytes(4 * count_rows(parts))))
    surveyed: EdgeGroups = {ad: [] for ad in groups}
    seen, others = np.empty(0, np.uint8), IdSet()
    for (ad, parts), survey in zip(runs, engine.run(tasks), strict=True):
        faults.merge(survey.faults)
        surveyed[ad] += parts if survey.faults.found else survey.parts
        (bits,) = load_arrays(survey.bits, np.uint8)
        if len(bits) > len(seen):
            seen = np.pad(seen, (0, len(bits) - len(seen)))
        seen[: len(bits)] |= bits
        others.add(survey.ids.load()["id"])
        engine.discard(survey.bits)
    unmarked = others.listed()
    marked = pa.chunked_array([np.flatnonzero(np.unpackbits(seen).view(np.bool_))])
    is_all_marked = not len(unmarked) and unmarked.type == marked.type
    ids = graph_users(marked if is_all_marked else distinct_ids([unmarked, marked]), edges, faults)
    has_text_ids = not len(ids) and edges.is_typed and is_text(edges.types["src"])
    return as_text(ids) if has_text_ids else ids, surveyed


def match_ads(groups: EdgeGroups, ad_ids: pa.ChunkedArray, faults: Faults) -> None:
    """Put each group under its ad's id as the ads table spells it, and refuse unknown ads."""
    known = set(ad_ids.to_pylist())
    others = [ad_id for ad_id in groups if ad_id is not None and ad_id not in known]
    places = find_ids(pa.chunked_array([others], pa.large_string()), ad_ids)
    for ad_id, place in zip(others, places.tolist(), strict=True):
        if place >= 0:
            groups.setdefault(ad_ids[place].as_py(), []).extend(groups.pop(ad_id))
    if unknown := [ad_id for ad_id in groups if ad_id is not None and ad_id not in known]:
        count = sum(count_rows(groups[ad_id]) for ad_id in unknown)
        problem = f"edges: `ad_id` is an unknown ad ({name_some(sorted(unknown))})"
        faults.add(problem, "Add it to the ads table, or drop its edges.", count)


def _split_by_ad(part: Part, staging: Staging) -> list[TablePart]:
    return stage_rows(part.batches(), staging)


class Survey(NamedTuple):
    bits: StagedTable  # of `IdSet`
    ids: StagedTable  # those that have no bit
    parts: list[Part]  # from which to read the same edges next
    faults: Faults


def _survey(
    parts: Sequence[Part], topics: int | None, piece: int, leaving: str | None, staging: Staging
) -> Survey:
    """Check some edges, list their users, and stage the rows, so that no file is read twice.

    With no `topics`, `p` is not checked. Rows are staged in pieces of `piece`, or not at all for 0,
    and are sorted by the bins of the end that they are `leaving`, to spare a large graph a pass.
    """
    faults, seen = Faults(), IdSet(BITS_AN_ID * 2 * count_rows(parts))
    kept = [part for part in parts if isinstance(part, TablePart) or not piece]

    def to_stage() -> Iterator[pa.Table]:
        for part in parts:
            for batch in part.batches():
                rows, ends = Checked("edges", batch, faults, part.ad_id), {}
                for end in ("src", "dst"):
                    with faults.gathering():
                        ends[end] = rows.user_ids(end)
                        seen.add(ends[end])
                p = None if topics is None else checked_chances(rows, topics)
                if piece and not (isinstance(part, TablePart) or faults.found):
                    yield compacted(ends, p)

    with faults.gathering():
        for rows in gathered(to_stage(), piece):
            kept.append(stage_checked(staging, rows, leaving, parts[0].ad_id))
    bits, ids = staging.put_arrays([[seen.bits()]]), staging.put(pa.table({"id": seen.listed()}))
    return Survey(bits, ids, kept, faults)
