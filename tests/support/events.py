"""An ad server's event log in every format, with conditions and the users that each keeps."""

import json
from datetime import UTC, datetime

import pyarrow as pa
import pyarrow.csv
import pyarrow.orc
import pyarrow.parquet as pq
from deltalake import write_deltalake

from socialads_spark.sources.columns.schemas import ENGAGED
from tests.support.opened import opened

EVENTS = pa.table(
    {
        "ad_id": ["007", "7", "007", "7", "7", "007"],
        "User ID": [1, 2, 3, 4, 5, 6],
        "channel": ["feed", "story", "feed", "it's", None, "NA"],
        "dwell": [9, 10, 0, 100, None, 2],
        "is_test": [False, False, True, False, False, None],
        "time": [datetime(2026, 4, 1 + n // 2, 6 + 12 * (n % 2), tzinfo=UTC) for n in range(6)],
        "day": [f"2026-04-0{1 + n // 2}" for n in range(6)],
    }
)
KEPT = {
    "true": [1, 2, 3, 4, 5, 6],
    "false": [],
    "channel = 'feed'": [1, 3],
    "CHANNEL <> 'feed' -- a null is not kept": [2, 4, 6],
    "channel in ('it''s', 'NA') or channel is null": [4, 5, 6],
    "dwell > 9": [2, 4],
    "dwell / 4 = 2.5": [2],
    "not is_test": [1, 2, 4, 5],
    "ad_id = '007'": [1, 3, 6],
    "ad_id like '00%' and \"User ID\" % 2 = 0": [6],
    "time < '2026-04-02 12:00'": [1, 2, 3],
    "hour(time) = 18 and day >= '2026-04-02'": [4, 6],
    "day = '2026-04-01' or dwell = 100": [1, 2, 4],
    "day > '2027-01-01'": [],
}


def _text(path):
    pyarrow.csv.write_csv(EVENTS, path)


def _json(path):
    path.write_text("".join(json.dumps(row, default=str) + "\n" for row in EVENTS.to_pylist()))


def _text_folders(path):
    for at in range(0, len(EVENTS), 2):
        (folder := path / f"day={EVENTS['day'][at]}").mkdir(parents=True)
        pyarrow.csv.write_csv(EVENTS[at : at + 2].drop_columns("day"), folder / "part.csv")


FORMATS = {
    "csv": _text,
    "json": _json,
    "parquet": lambda path: pq.write_table(EVENTS, path, row_group_size=2),
    "orc": lambda path: pyarrow.orc.write_table(EVENTS, path),
    "csv folders": _text_folders,
    "parquet folders": lambda path: pq.write_to_dataset(EVENTS, path, ["day", "ad_id"]),
    "delta": lambda path: write_deltalake(path, EVENTS, partition_by=["day"]),
}
PARTITIONED = ("csv folders", "parquet folders", "delta")


def saved_events(form, folder):
    FORMATS[form](folder / "events")
    return folder / "events"


def users_kept(table, condition, engine="local"):
    rows = opened(table, ENGAGED, engine, where={"engaged": [condition, "true"]})[1]
    return sorted(int(row["user_id"]) for row in rows)


def break_first_day(path):
    for file in (path / "day=2026-04-01").rglob("*.*"):
        file.write_bytes(b"PAR1 and no more")
