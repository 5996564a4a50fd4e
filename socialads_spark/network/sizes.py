"""Whether a network is within the limits of size."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from socialads_spark.diffusion.graph import graph_bytes
from socialads_spark.engines.base import Engine
from socialads_spark.errors import InputError
from socialads_spark.machine import size_text, total_memory
from socialads_spark.network.edges import build_direction
from socialads_spark.network.network import Network
from socialads_spark.network.survey import EdgeGroups
from socialads_spark.sources.parts import Source, count_rows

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
    check_size("edges for one ad", most * _ways(settings, edges), MOST_EDGES)


def check_graph_sizes(engine: Engine, network: Network, is_idle: Sequence[bool]) -> None:
    """Refuse graphs that could not be numbered, moved or held, before any is built."""
    users, sizes = network.users, []
    check_size("users", users, MOST_USERS)
    for (rows, _), layout in zip(network.groups, network.layouts_for(is_idle), strict=True):
        width = layout.width(rows.width)
        sizes.append(graph_bytes(users, rows.count, width, bool(layout.ceilings)))
    engine.check_graph_size(max(sizes))
    being_built = sorted(sizes)[-engine.thread_count :]  # these take twice their size
    _check_memory(engine, users, sum(sizes) + sum(being_built))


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


def check_size(what: str, count: int, most: int) -> None:
    if count > most:
        raise InputError(
            f"edges: there are {count:,} {what}, and the limit is {most:,}. Split the graph, by "
            "country for instance."
        )
