"""Which graphs a campaign needs, and whether they are within the limits of size."""

from collections import defaultdict
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

from socialads_spark.campaign.ads import Ad
from socialads_spark.campaign.edges import EdgeRows, build_direction
from socialads_spark.campaign.survey import EdgeGroups
from socialads_spark.campaign.user_ids import UserIndex
from socialads_spark.diffusion.graph import graph_bytes
from socialads_spark.diffusion.layout import Layout
from socialads_spark.engines.base import Engine
from socialads_spark.errors import InputError
from socialads_spark.machine import size_text, total_memory
from socialads_spark.progress import Progress, name_some
from socialads_spark.sources.parts import Source, count_rows
from socialads_spark.sources.staging import StagedTable

if TYPE_CHECKING:  # executors have no pydantic
    from socialads_spark.settings import Settings

MOST_USERS = 2_000_000_000
MOST_EDGES = 4_000_000_000  # an ad
USER_BYTES = 40  # of the driver's state for each user, whatever the number of ads


def check_room_for_rows(engine: Engine, edges: Source) -> None:
    """What the number of rows tells, before any of them is read."""
    count = count_rows(edges.parts) * _ways(engine.settings, edges)
    _check_memory(engine, 0, 2 * graph_bytes(0, count))  # the rows, and what is built of them


def check_edge_counts(settings: "Settings", edges: Source, groups: EdgeGroups) -> None:
    most = max(map(count_rows, groups.values()), default=0)
    _check_size("edges for one ad", most * _ways(settings, edges), MOST_EDGES)


class GraphRecipe(NamedTuple):
    rows: EdgeRows
    layout: Layout
    ads: list[int]  # that spread on it


def plan_graphs(
    engine: Engine,
    edges: Source,
    groups: EdgeGroups,
    ads: Sequence[Ad],
    is_idle: Sequence[bool],
    ids: StagedTable,
    index: UserIndex,
    progress: Progress,
) -> list[GraphRecipe]:
    """Plan one graph for each group of edges, which serves the topics of all but the idle ads."""
    settings, users = engine.settings, len(index.ids)
    dense = index.dense.held(engine.staging.hold) if index.dense else None
    _check_size("users", users, MOST_USERS)
    if edges.symmetric and settings.direction != "both":
        progress.note("edges: the file says that it is symmetric, so each row counts both ways.")
    numbers = defaultdict(list)
    for number, ad in enumerate(ads):
        numbers[ad.id if ad.id in groups else None].append(number)
    if not groups.get(None) and (bare := [ads[number].id for number in numbers.get(None, [])]):
        progress.warn(f"No edges for {name_some(bare)}: each seed engages alone.")
    recipes, sizes = [], []
    for group, members in numbers.items():
        mixes = {ads[ad].topics for ad in members if not is_idle[ad]} or {ads[members[0]].topics}
        highest = tuple(map(max, zip(*mixes, strict=True)))
        layout = Layout(ceilings=highest) if len(mixes) > 1 else Layout(mix=highest)
        direction = build_direction(settings, edges)
        rows = EdgeRows(
            groups.get(group, []), ids, dense, direction, settings.probability, len(highest)
        )
        recipes.append(GraphRecipe(rows, layout, members))
        sizes.append(graph_bytes(users, rows.count, layout.width(rows.width), len(mixes) > 1))
    engine.check_graph_size(max(sizes))
    being_built = sorted(sizes)[-engine.thread_count :]  # these take twice their size
    _check_memory(engine, users, sum(sizes) + sum(being_built))
    return recipes


def _check_memory(engine: Engine, users: int, for_graphs: int) -> None:
    needed, remedy = USER_BYTES * users, "Give the driver more memory."
    if engine.holds_graphs:
        needed += for_graphs
        remedy = "Use --engine spark with --staging, fewer --cores, or a larger machine."
    if needed > total_memory():
        raise InputError(
            f"This campaign needs at least {size_text(needed)} of memory before any sampling, and "
            f"there is {size_text(total_memory())}. {remedy}"
        )


def _ways(settings: "Settings", edges: Source) -> int:
    return 2 if build_direction(settings, edges) == "both" else 1


def _check_size(what: str, count: int, most: int) -> None:
    if count > most:
        raise InputError(
            f"edges: there are {count:,} {what}, and the limit is {most:,}. Split the campaign, "
            "by country for instance."
        )
