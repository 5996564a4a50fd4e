"""A rerun replaces its own wave only until the flight has gone on from it."""

import pyarrow as pa
import pytest

from socialads_spark import InputError, allocate, read_run
from tests.support.campaigns import campaign, log, seeds_of
from tests.support.command import socialads
from tests.support.stars import saved

EDGES, ADS = campaign([(user, user + 1, 0.0) for user in range(0, 60, 2)], [40.0])


@pytest.fixture
def plan(tmp_path):
    def wave(day, served=(), ads=ADS, **settings):
        logs = {"shown": log(served), "engaged": log(served)} if served else {}
        settings = {"run_id": f"day-{day}", "waves_left": 4 - day, **logs, **settings}
        return allocate(EDGES, ads, out=tmp_path, max_seeds=30, engine="local", **settings)

    return wave


def files_in(folder):
    return sorted(folder.rglob("*"))


def test_clearing_any_day_of_a_flight_changes_nothing(plan, tmp_path, caplog):
    waves, served = {}, []
    for day in (1, 2, 3):
        waves[day] = seeds_of(plan(day, served))
        served += waves[day]
    before = files_in(tmp_path)
    for day in (1, 2, 3):
        assert seeds_of(plan(day, served)) == waves[day] != []
    assert seeds_of(plan(1)) == waves[1]  # as it was first run, with no logs
    assert files_in(tmp_path) == before
    assert read_run(tmp_path, engine="local").run["run_id"] == "day-3"
    assert "the wave 'day-2' was planned after it" in caplog.text
    assert f"has {len(waves[3])} pairs of it" in caplog.text


def test_the_command_keeps_a_wave_where_the_lake_is_its_own_log(tmp_path):
    edges, ads = saved(EDGES, tmp_path / "edges.parquet"), saved(ADS, tmp_path / "ads.csv")
    flags = ["allocate", f"--edges={edges}", f"--ads={ads}", f"--out={tmp_path}/lake", "--json"]
    logs = [f"--{name}={tmp_path}/lake/allocations" for name in ("shown", "engaged")]
    first = socialads(*flags, "--run-id=1", "--waves-left=3")
    socialads(*flags, "--run-id=2", "--waves-left=2", *logs)
    again = socialads(*flags, "--run-id=1", "--waves-left=3", *logs)
    assert (again.code, again.json) == (0, first.json)
    assert "Wrote" in first.err and "Wrote" not in again.err


def test_a_wave_that_was_not_served_is_replaced(plan, tmp_path):
    served = seeds_of(plan(1))
    assert seeds_of(plan(2, served))
    other_ads = pa.table({"ad_id": ["other"], "budget": [5.0], "cpe": [1.0]})
    plan(2, served, other_ads, run_id="another flight")
    plan(1, run_id="a trial with no logs")
    plan(2, served, ADS.set_column(1, "budget", [[float(len(served))]]))
    assert read_run(tmp_path, "day-2", engine="local").run["seeds"] == 0


def test_the_next_wave_of_a_flight_needs_an_id_of_its_own(plan, tmp_path):
    first = seeds_of(plan(1, run_id="today"))
    with pytest.raises(InputError, match="a --run-id of its own"):
        plan(2, first, run_id="today")
    assert seeds_of(read_run(tmp_path, "today", engine="local")) == first
