"""The embedded engine: threads, pyarrow and deltalake."""

from typing import Any

from socialads_spark.engines.base import Engine
from socialads_spark.engines.local.reader import LocalReader, open_object
from socialads_spark.engines.local.store import LocalStore
from socialads_spark.sources.opening import open_paths, paths_in
from socialads_spark.sources.parts import Source
from socialads_spark.sources.reading import Reading
from socialads_spark.storage.locations import Location


class LocalEngine(Engine):
    name = "local"

    def open(self, table: Any, reading: Reading) -> Source:
        if paths := paths_in(table):
            return open_paths(paths, reading, LocalReader(), self.settings.storage_options)
        return open_object(table, reading)

    def store(self, destination: Any) -> LocalStore:
        return LocalStore(Location.parse(destination, self.settings.storage_options))
