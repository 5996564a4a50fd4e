"""A small made-up campaign, and the log of past posts from which its chances can be learnt."""

from collections.abc import Mapping

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from pyarrow import fs

from socialads_spark.errors import InputError
from socialads_spark.lake.model import topic_names
from socialads_spark.learning.made_up_log import play_posts
from socialads_spark.storage.locations import Location

_MARK = {b"made_by": b"socialads demo"}
_CAMPAIGN_FILES = ("edges", "ads", "ads_by_topic")

USERS, FOLLOWS = 5_000, 40_000
ADS: dict[str, list[str] | list[float]] = {
    "ad_id": ["board-game", "city-break", "running-shoes", "sourdough-kit"],
    "budget": [900.0, 4_000.0, 2_400.0, 1_200.0],
    "cpe": [1.5, 4.0, 3.0, 2.5],
}
TOPICS = {
    "board-game": "games",
    "city-break": "travel",
    "running-shoes": "sport",
    "sourdough-kit": "food",
}
POSTS = 1_000  # on each topic


def demo_tables() -> dict[str, pa.Table]:
    """The edges and ads tables. A few users have most of the followers."""
    rng = np.random.default_rng(0)
    fame = (np.arange(USERS) + 5.0) ** -0.7
    src, dst = rng.choice(USERS, FOLLOWS, p=fame / fame.sum()), rng.integers(USERS, size=FOLLOWS)
    src, dst = np.unique(np.stack([src, dst])[:, src != dst], axis=1)
    share = 1 / np.bincount(dst)[dst]
    edges = [
        pa.table(
            {
                "ad_id": pa.repeat(ad_id, len(src)),
                "src": src,
                "dst": dst,
                "p": np.minimum(1, 0.6 * share * rng.exponential(size=len(src))),
            }
        )
        for ad_id in ADS["ad_id"]
    ]
    return {"edges": pa.concat_tables(edges), "ads": pa.table(ADS)}


def demo_history() -> dict[str, pa.Table]:
    """The graph, and a log of posts. Those of each ad's topic spread with that ad's chances."""
    edges, rng, logs = demo_tables()["edges"], np.random.default_rng(1), []
    for number, (ad_id, topic) in enumerate(TOPICS.items()):
        of_ad = edges.filter(pc.equal(edges["ad_id"], ad_id))
        posts = range(number * POSTS, (number + 1) * POSTS)
        log = play_posts(
            of_ad["src"].to_numpy(), of_ad["dst"].to_numpy(), of_ad["p"].to_numpy(), posts, rng
        )
        logs.append(log.append_column("topic", pa.repeat(topic, len(log))))
    return {
        "edges": of_ad.select(["src", "dst"]),
        "actions": pa.concat_tables(logs).sort_by("time"),
    }


class DemoFolder:
    """Saves the demo's tables under DEST/inputs, and replaces none that it did not write."""

    def __init__(self, out: str, storage_options: Mapping[str, str]) -> None:
        location = Location.parse(out, storage_options)
        self._root = location.path if location.local_path else out.rstrip("/")
        self._inputs = location.child("inputs")

    def path(self, name: str) -> str:
        return f"{self._root}/{name}"

    def write_campaign(self, learnt: pa.Table) -> dict[str, str]:
        """The `edges` and `ads` to allocate, as paths. Each ad has the chances of its topic."""
        names = topic_names(learnt.schema.field("p").metadata)
        edges = [
            pa.table(
                {
                    "ad_id": pa.repeat(ad_id, len(learnt)),
                    "src": learnt["src"],
                    "dst": learnt["dst"],
                    "p": pc.list_element(learnt["p"], names.index(topic)).cast(pa.float64()),
                }
            )
            for ad_id, topic in TOPICS.items()
        ]
        tables = {"edges": pa.concat_tables(edges), "ads": pa.table(ADS)}
        by_topic = pa.table({**ADS, "topic": list(TOPICS.values())})  # for the model's own edges
        paths = self.write(tables | {"ads_by_topic": by_topic})
        return {name: paths[name] for name in tables}

    def write(self, tables: Mapping[str, pa.Table]) -> dict[str, str]:
        """Save the tables under their names, and return them as paths."""
        folder = self._inputs
        filesystem, path = folder.filesystem()
        names = {*tables, *_CAMPAIGN_FILES}  # those too, before anything is written
        try:
            if any(_is_someone_elses(filesystem, f"{path}/{name}.parquet") for name in names):
                raise InputError(
                    f"--out: {folder} holds tables that the demo would replace. "
                    "Choose another destination."
                )
            filesystem.create_dir(path)
            for name, table in tables.items():
                marked = table.replace_schema_metadata(_MARK)
                pq.write_table(marked, f"{path}/{name}.parquet", filesystem=filesystem)
        except OSError as error:
            raise InputError(f"--out: cannot write {folder}: {folder.redact(str(error))}") from None
        return {name: self.path(f"inputs/{name}.parquet") for name in tables}


def _is_someone_elses(filesystem: fs.FileSystem, file: str) -> bool:
    try:
        return bool(pq.read_schema(file, filesystem=filesystem).metadata != _MARK)
    except (FileNotFoundError, pa.ArrowInvalid):  # none, or cut short by a killed demo
        return False
