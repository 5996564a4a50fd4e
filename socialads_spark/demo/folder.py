"""The folder in which `socialads demo` leaves its tables."""

from collections.abc import Mapping

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from pyarrow import fs

from socialads_spark.demo.market import LABELS, market_logs, market_tables
from socialads_spark.demo.tables import TOPICS, USERS, campaign_of, demo_history
from socialads_spark.errors import InputError
from socialads_spark.lake.model import topic_names
from socialads_spark.storage.locations import Location

_MARK = {b"made_by": b"socialads demo"}
_CAMPAIGN_FILES = ("edges", "ads", "ads_by_topic")
_MARKET = ("ads", "users", "audiences", "shown", "engaged")  # saved as market_NAME


class DemoFolder:
    """Saves the demo's tables under DEST/inputs, and replaces none that it did not write."""

    def __init__(self, out: str, storage_options: Mapping[str, str]) -> None:
        location = Location.parse(out, storage_options)
        self._root = location.path if location.local_path else out.rstrip("/")
        self._inputs = location.child("inputs")

    def path(self, name: str) -> str:
        return f"{self._root}/{name}"

    def write_raw_tables(self) -> dict[str, str]:
        """Save what a platform has before it learns, and return the paths by the tables' names."""
        history, tables = demo_history(), market_tables(USERS)
        tables |= market_logs(tables) | {"graph": history["edges"], "actions": history["actions"]}
        ads = tables["ads"].drop_columns("ctr")  # nobody knows it before an ad has run
        tables["ads"] = pa.table(ads.to_pydict() | LABELS)
        files = {name: f"market_{name}" if name in _MARKET else name for name in tables}
        paths = self._write({files[name]: table for name, table in tables.items()})
        return {name: paths[file] for name, file in files.items()}

    def write_campaign(self, learnt: pa.Table) -> dict[str, str]:
        """The `edges` and `ads` to allocate, as paths. Each ad has the chances of its topic."""
        names, topics = topic_names(learnt.schema.field("p").metadata), list(TOPICS.values())
        chances = [pc.list_element(learnt["p"], names.index(t)).cast(pa.float64()) for t in topics]
        tables = campaign_of(learnt["src"], learnt["dst"], chances)
        by_topic = tables["ads"].append_column("topic", [topics])  # for the model's own edges
        paths = self._write(tables | {"ads_by_topic": by_topic})
        return {name: paths[name] for name in tables}

    def _write(self, tables: Mapping[str, pa.Table]) -> dict[str, str]:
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
