"""The guide runs as it is written, and each step leaves what the guide says."""

from contextlib import chdir
from pathlib import Path

import pyarrow.csv
import pyarrow.parquet
import pytest

from tests.support.command import socialads, stored
from tests.support.doc_examples import fenced_blocks
from tests.support.guide import follow_guide


@pytest.fixture(scope="module")
def followed(tmp_path_factory):
    """The guide's folder, and all that its commands logged."""
    folder, logs = tmp_path_factory.mktemp("guide"), []

    def run(*arguments):
        finished = socialads(*arguments)
        assert finished.code == 0, finished.err
        logs.append(finished.err)

    with chdir(folder):
        follow_guide(folder, run, lambda program: exec(program, {}))
    return folder, "".join(logs)


@pytest.fixture(autouse=True)
def in_its_folder(followed, monkeypatch):
    monkeypatch.chdir(followed[0])


def page(name):
    return Path(f"{name}.html").read_text(encoding="utf-8")


def test_the_trial_and_the_shadow_run(followed):
    assert "attention=3" in page("trial") and "ranked" in page("trial")
    assert len(stored("shadow", "runs")) == 2
    assert followed[1].count("Another pacer seems to serve") == 1


def test_the_split_plans_one_arm_in_one_slot():
    pairs = stored("split")
    assert set(pairs["ad_id"].to_pylist()) == {"board-game", "marathon", "running-shoes"}
    assert len(pairs["user_id"].unique()) == len(pairs)


def test_the_ad_server_gets_the_days_pairs():
    def pairs(table):
        return sorted(zip(table["ad_id"].to_pylist(), table["user_id"].to_pylist(), strict=True))

    assert pairs(pyarrow.csv.read_csv("serve.csv")) == pairs(stored("lake")) != []
    assert "running-shoes" in page("today")


def test_the_bill_is_the_logged_engagements_at_their_price():
    engaged = pyarrow.parquet.read_table("demo/inputs/market_engaged.parquet")["ad_id"].to_pylist()
    bills = {row["ad_id"]: row for row in stored("lake", "statements").to_pylist()}
    assert bills["city-break"]["billed"] == 4 * engaged.count("city-break") > 0
    assert bills["city-break"]["group_name"] in page("april")


@pytest.mark.slow
def test_the_example_of_a_pacer_runs_on_the_guides_market():
    exec(fenced_blocks("docs/simulate.md", "python")[0], example := {})
    assert example["played"]["planners"][2]["impressions"] > 100
