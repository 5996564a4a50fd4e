"""The `socialads` command, run in this process or in one of its own."""

import io
import json
import sys
from contextlib import redirect_stderr, redirect_stdout
from typing import NamedTuple

import pyarrow as pa
import pytest

from socialads_spark.cli import main
from socialads_spark.engines.local.store import read_delta
from socialads_spark.storage.locations import Location

COMMAND = [sys.executable, "-m", "socialads_spark"]


class Finished(NamedTuple):
    code: int
    out: str
    err: str

    @property
    def json(self):
        assert self.code == 0, self.err
        return json.loads(self.out)


def socialads(*arguments) -> Finished:
    out, err = io.StringIO(), io.StringIO()
    with redirect_stdout(out), redirect_stderr(err), pytest.raises(SystemExit) as ended:
        main(list(map(str, arguments)))
    return Finished(ended.value.code, out.getvalue(), err.getvalue())


def stored(destination, table: str = "allocations") -> pa.Table:
    return read_delta(Location.parse(destination).child(table))[0]
