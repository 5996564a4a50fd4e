"""An input table as an engine opens it."""

from contextlib import closing

from socialads_spark.engines.choice import start_engine
from socialads_spark.engines.inputs import open_input
from socialads_spark.progress import Progress
from socialads_spark.settings import Settings
from socialads_spark.sources.columns.checks import Faults
from socialads_spark.sources.parts import collect


def opened(table, schema, engine="local", **settings):
    """Return its source, and its rows."""
    with closing(start_engine(Settings(engine=engine, **settings), {})) as running:
        source = open_input(running, schema, table, Progress())
        return source, collect(schema.name, source, Faults()).rows.to_pylist()
