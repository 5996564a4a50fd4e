"""The pages on tables and settings run, and leave nothing out."""

import re
import shlex
from pathlib import Path

import pyarrow as pa

from socialads_spark.keywords import FLAGS
from socialads_spark.lake import results
from socialads_spark.sources.columns.schemas import SCHEMAS
from socialads_spark.status import Status
from tests.support.command import socialads, stored
from tests.support.doc_examples import ROOT, fenced_blocks
from tests.support.guide import commands_of
from tests.support.stars import ADS, BIG, changed, flags, refusal, saved

TABLES, SETTINGS = "docs/tables.md", "docs/settings.md"


def quoted(page: str, heading: str) -> set[str]:
    """The first word of each `code span` in a section, and each span whole."""
    section = (ROOT / page).read_text(encoding="utf-8").split(f"# {heading}\n")[1].split("\n#")[0]
    spans = re.findall(r"`([^`\n]+)`", section)
    return {*spans, *(span.split()[0] for span in spans)}


def test_the_examples_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("run.toml").write_text(*fenced_blocks(SETTINGS, "toml"))
    for arguments in commands_of(SETTINGS):
        finished = socialads(*arguments)
        assert finished.code == 0, finished.err
    exec(*fenced_blocks(SETTINGS, "python"), {})
    assert sorted(stored("lake", "runs")["run_id"].to_pylist()) == ["first", "second", "third"]


def test_the_example_of_one_log_that_serves_twice(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    log = {"ad_id": [BIG] * 3, "user_id": [10, 20, 10], "event": ["view", "view", "click"]}
    saved(pa.table(log), tmp_path / "events" / "log.parquet")
    logs = shlex.split(*fenced_blocks(TABLES, "sh"))
    run = socialads("allocate", *flags(tmp_path), *logs, "--out=lake", "--json").json["run"]
    assert [run["inputs"][name]["rows"] for name in ("shown", "engaged")] == [2, 1]


def test_the_example_of_an_error_is_real():
    assert fenced_blocks(TABLES, "text") == [
        f"Error: {refusal(ads=changed(ADS, budget=[-4, 6]))}\n"
    ]


def test_every_flag_is_listed():
    listed = {word for word in quoted(SETTINGS, "Flags") if re.fullmatch(r"--\S+", word)}
    assert listed == {f"--{name.replace('_', '-')}" for name in FLAGS}


def test_every_column_and_status_is_listed():
    names = {
        "allocations": results.allocations_schema(pa.int64()).names,
        "ad_results": [*results.AD_RESULTS.names, *Status],
        "runs": results.RUNS.names,
    }
    recurring = quoted(TABLES, "Input tables")  # their other names are given once, above the tables
    for schema in SCHEMAS:
        aliases = [a for c in schema.columns for a in c.aliases if not {c.name, a} <= recurring]
        names[schema.name] = [*(column.name for column in schema.columns), *aliases]
    for table, wanted in names.items():
        assert set(wanted) - quoted(TABLES, table) == set(), table
