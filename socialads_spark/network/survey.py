"""The first pass over the edges: whose they are, what is wrong with them, and their users."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from socialads_spark.engines.base import Engine
from socialads_spark.network.edges import (
    build_direction,
    checked_chances,
    compacted,
    in_runs,
    stage_checked,
)
from socialads_spark.network.user_ids import SeenIds, distinct_ids, graph_users
from socialads_spark.progress import name_some
from socialads_spark.sources.columns.checks import (
    Checked,
    Faults,
    as_text,
    is_text,
)
from socialads_spark.sources.columns.spellings import find_ids
from socialads_spark.sources.parts import Part, Source, TablePart, count_rows, stage_rows
from socialads_spark.storage.staging import StagedTable, Staging, load_arrays

EdgeGroups = dict[str | None, list[Part]]  # by ad id; None for edges that all ads share
SURVEY_ROWS = 1 << 22  # a task
PILE_BYTES = 64 << 20  # a little more than a task's rows take with one chance each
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
        _SplitByAd(part, engine.staging, engine.unstaged_bytes(24 * part.rows)) for part in mixed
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
    # Without a folder the rows wait in the driver's memory, where only compact ones belong.
    is_compact = engine.holds_graphs and pa.types.is_integer(edges.types["src"])
    stages_rows = staging.folder is not None or is_compact
    runs = [(ad, parts) for ad, group in groups.items() for parts in in_runs(group, SURVEY_ROWS)]
    end = {"influences": "src", "follows": "dst"}.get(build_direction(engine.settings, edges))
    leaving = {ad: end if count_rows(group) > SURVEY_ROWS else None for ad, group in groups.items()}
    tasks = [
        _SurveyEdges(
            parts,
            checked,
            stages_rows,
            leaving[ad],
            staging,
            engine.unstaged_bytes(4 * count_rows(parts)),
        )
        for ad, parts in runs
    ]
    surveyed: EdgeGroups = {ad: [] for ad in groups}
    seen = np.empty(0, np.uint8)

    def id_columns() -> Iterator[pa.ChunkedArray]:
        nonlocal seen
        for (ad, parts), survey in zip(runs, engine.run(tasks), strict=True):
            faults.merge(survey.faults)
            surveyed[ad] += parts if survey.faults.found else survey.parts
            (bits,) = load_arrays(survey.bits, np.uint8)
            if len(bits) > len(seen):
                seen = np.pad(seen, (0, len(bits) - len(seen)))
            seen[: len(bits)] |= bits
            yield survey.ids.load()["id"]
            engine.discard(survey.bits)

    unmarked = distinct_ids(id_columns())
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


@dataclass(frozen=True)
class _SplitByAd:
    part: Part
    staging: Staging
    result_bytes: int

    def __call__(self) -> list[TablePart]:
        return stage_rows(self.part.batches(), self.staging)


class Survey(NamedTuple):
    bits: StagedTable  # of `SeenIds`
    ids: StagedTable  # those that have no bit
    parts: list[Part]  # from which to read the same edges next
    faults: Faults


@dataclass(frozen=True)
class _SurveyEdges:
    """Check some edges, list their users, and stage the rows, so that no file is read twice."""

    parts: Sequence[Part]
    topics: int | None  # None leaves `p` unchecked
    stages_rows: bool
    leaving: str | None  # the end by whose bins to sort them, which spares a large graph a pass
    staging: Staging
    result_bytes: int

    def __call__(self) -> Survey:
        faults, parts = Faults(), list[Part]()
        seen = SeenIds(BITS_AN_ID * 2 * count_rows(self.parts))
        pile = _Pile(self.staging, self.leaving, self.parts[0].ad_id if self.parts else None)

        def id_columns() -> Iterator[pa.ChunkedArray]:
            with faults.gathering():
                for part in self.parts:
                    is_staged = isinstance(part, TablePart) or not self.stages_rows
                    parts.extend([part] * is_staged)
                    for batch in part.batches():
                        rows, ends = Checked("edges", batch, faults, part.ad_id), {}
                        for end in ("src", "dst"):
                            with faults.gathering():
                                ends[end] = rows.user_ids(end)
                        yield from ends.values()
                        p = None if self.topics is None else checked_chances(rows, self.topics)
                        if not (is_staged or faults.found):
                            parts.extend(pile.add(compacted(ends, p)))
                parts.extend(pile.stage())

        ids = self.staging.put(pa.table({"id": distinct_ids(seen.unmarked(id_columns()))}))
        return Survey(self.staging.put_arrays([[seen.bits()]]), ids, parts, faults)


class _Pile:
    """Rows that wait to be staged together, as each slice of a graph opens every staged table."""

    def __init__(self, staging: Staging, leaving: str | None, ad_id: str | None) -> None:
        self._staging, self._leaving, self._ad_id = staging, leaving, ad_id
        self._tables, self._bytes = list[pa.Table](), 0

    def add(self, rows: pa.Table) -> list[Part]:
        """Take more rows, and return the part that had to be staged to make room for them."""
        fits = self._bytes < PILE_BYTES and all(t.schema == rows.schema for t in self._tables[:1])
        staged = [] if fits else self.stage()
        self._tables.append(rows)
        self._bytes += rows.nbytes
        return staged

    def stage(self) -> list[Part]:
        if not self._tables:
            return []
        rows, self._tables, self._bytes = pa.concat_tables(self._tables), [], 0
        return [stage_checked(self._staging, rows, self._leaving, self._ad_id)]
