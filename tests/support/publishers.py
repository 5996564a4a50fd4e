"""Real processes that publish, to be raced against each other or killed."""

import multiprocessing
import os
import signal
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import count

from socialads_spark.engines.local.store import LocalStore
from socialads_spark.lake.publish import publish
from socialads_spark.storage.locations import Location
from tests.support.runs import make_run

PATIENCE = 120  # seconds after which a process counts as hung

# Forked from a server that has imported deltalake but never run it: quick, and safe to fork.
processes = multiprocessing.get_context("forkserver")
processes.set_forkserver_preload(["deltalake", "pandas", "pyarrow.compute", __name__])


def local_store(destination, storage_options=None) -> LocalStore:
    return LocalStore(Location.parse(destination, storage_options))


@contextmanager
def running(target, *arguments) -> Iterator[multiprocessing.Process]:
    """A process with this one's environment, killed on leaving if it is still alive."""
    process = processes.Process(target=_run, args=(dict(os.environ), target, arguments))
    process.start()
    try:
        yield process
    finally:
        process.kill()
        process.join()


def exit_code(process) -> int | None:
    process.join(PATIENCE)
    return process.exitcode


def _run(environment, target, arguments) -> None:
    os.environ.clear()
    os.environ.update(environment)
    target(*arguments)


def publish_and_die(store, run, commits: int) -> None:
    """Die by SIGKILL once this many of the three tables are written."""
    replace, done = store.replace, count()

    def replace_or_die(*arguments):
        if next(done) == commits:
            os.kill(os.getpid(), signal.SIGKILL)
        replace(*arguments)

    store.replace = replace_or_die
    publish(store, run)


def publish_forever(store, versions, started) -> None:
    started.set()
    for turn in count():
        publish(store, make_run(users=versions[turn % len(versions)]))


def publish_together(store, run, barrier) -> None:
    barrier.wait(PATIENCE)
    publish(store, run)
