"""The embedded engine: threads, pyarrow and deltalake."""

from typing import Any

from socialads_spark.engines.base import Engine
from socialads_spark.engines.local.reader import LocalReader
from socialads_spark.engines.local.store import LocalStore
from socialads_spark.sources.files.listing import Listing
from socialads_spark.sources.parts import Source
from socialads_spark.sources.reading import Reading
from socialads_spark.storage.locations import Location


class LocalEngine(Engine):
    name = "local"

    def open(self, table: Any, reading: Reading) -> Source:
        return LocalReader(reading, self.settings.storage_options, Listing()).open(table)

    def store(self, destination: Any) -> LocalStore:
        return LocalStore(Location.parse(destination, self.settings.storage_options))
