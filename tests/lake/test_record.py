"""A wave that was served stays, and the stored waves are held against each later run's inputs."""

import shutil
from datetime import UTC, date, datetime, timedelta

import pyarrow as pa
import pyarrow.compute as pc
import pytest

from socialads_spark import InputError, allocate, read_run, review
from tests.support.command import socialads, stored
from tests.support.markets import Server, ad, ads_of, column, day, events, loners, noon, wave
from tests.support.stars import pairs

AD, UNSOLD = ad("a", 600, 0, 5), ad("unsold", 50, 0, 5)
NONE = events("a", [], None)


@pytest.fixture(scope="module")
def played(tmp_path_factory):
    out = tmp_path_factory.mktemp("played")
    server = Server(1000, out, AD)
    for on in range(3):
        server.serve(server.plan(on), on)
    return out, server.shown


@pytest.fixture
def lake(played, tmp_path):
    return shutil.copytree(played[0], tmp_path / "lake")


@pytest.fixture
def log(played):
    return played[1]


@pytest.fixture
def plan(lake, log):
    def planned(*ads, on=3, **settings):
        usual = {"out": lake, "run_id": str(on), "shown": log, "engaged": log}
        return wave(1000, *ads or [AD], on=on, **usual | settings)

    return planned


def files(lake):
    return sorted(lake.rglob("*"))


def since(log, on):
    return log.filter(pc.field("time") >= noon(on - 0.5))


@pytest.mark.parametrize(
    ("ads", "slip", "words"),
    [
        ((), {"run_id": "2"}, "a --run-id of its own"),
        ((), {"on": 1, "run_id": "2"}, "a --run-id of its own"),
        ((), {"on": 2, "run_id": "again"}, "give --run-id '2'"),
        ((AD, UNSOLD), {"on": 2, "run_id": None}, "another --out"),
        ((AD | {"budget": 900},), {"on": 1, "run_id": None}, "another --out"),
        ((), {"now": noon(2) - timedelta(hours=3)}, "--wave-length 54000s"),
        ((AD, UNSOLD), {"now": noon(2) + timedelta(hours=6)}, "another --out"),
        ((), {"now": date.today() + timedelta(365)}, "far ahead"),
        ((), {"shown": None, "engaged": None}, "give --shown"),
        ((), {"shown": NONE}, "shown: rows of 'a' are missing"),
        ((), {"where": "engaged:user_id % 2 = 0"}, "engaged: rows of 'a' are missing"),
    ],
)
def test_a_slip_stops_the_run_and_changes_nothing(ads, slip, words, plan, lake):
    before = files(lake)
    with pytest.raises(InputError, match=words):
        plan(*ads, **slip)
    assert files(lake) == before


def test_a_run_without_now_does_not_join_a_market(lake):
    ads = [{"ad_id": "a", "budget": 5, "cpe": 1}]
    for run_id, words in ((None, "has no --now"), ("2", "a --run-id of its own")):
        with pytest.raises(InputError, match=words):
            allocate(loners(10), ads, out=lake, run_id=run_id)


def test_the_safe_ways_work(plan, lake, log, tmp_path):
    before, served = files(lake), read_run(lake).allocations
    assert plan(on=2, run_id=None).allocations == plan(AD, UNSOLD, on=2).allocations == served
    trial = plan(AD, UNSOLD, on=2, earlier=lake, out=tmp_path / "trial")
    assert column(trial, "seeds")["unsold"] and files(lake) == before
    rest = plan(now=noon(2), wave_length="12h", run_id="afternoon")
    assert rest.run["wave_end"] == read_run(lake, "2").run["wave_end"]
    recent = since(log, 2)
    assert plan(shown=recent, engaged=recent, earlier=tmp_path / "empty").run["seeds"]
    assert plan(on=4, shown=recent, engaged=recent).run["seeds"]


def test_a_result_is_not_written_over_a_served_wave(plan, lake, tmp_path):
    trial = plan(AD, UNSOLD, on=2, earlier=lake, out=None)
    before = files(lake)
    for run_id, words in (("2", "counts as served"), ("1", "of its own"), ("x", "in place of")):
        with pytest.raises(InputError, match=words):
            trial.write(lake, run_id)
    read_run(lake, "1").write(lake)
    assert files(lake) == before
    assert trial.write(tmp_path / "trial") == "2"


def test_a_statement_shows_that_a_wave_was_served(tmp_path):
    logs = {"shown": NONE, "engaged": NONE, "out": tmp_path}
    first = wave(1000, AD, run_id="0", **logs)
    review(loners(1000), ads_of(AD), now=day(1), **logs)
    assert wave(1000, AD | {"budget": 9}, run_id="0", **logs).run == first.run


def test_a_wave_of_a_mistyped_year_is_mended_by_its_id(tmp_path):
    today, ads = datetime.now(UTC).date(), ad("a", 9, None, 9999)
    for now in (today + timedelta(365), today):
        wave(10, ads, now=now, run_id="first", out=tmp_path)
    assert [now.date() for now in stored(tmp_path, "runs")["now"].to_pylist()] == [today]


@pytest.mark.parametrize(
    ("zone", "now", "length"),
    [
        ("Africa/Cairo", "2026-04-24", "1d"),
        ("America/Santiago", "2026-09-06", "1d"),
        ("Europe/Berlin", "2026-10-25T02:00", "1h"),
    ],
)
def test_a_wave_is_kept_where_the_clocks_change(zone, now, length, tmp_path):
    row = ad("a", 9000, None) | {"end": date.fromisoformat(now[:10])}
    settings = {"now": now, "zone": zone, "wave_length": length, "out": tmp_path, "run_id": "x"}
    first = wave(20, row, **settings)
    log = events("a", range(5), first.run["now"] + timedelta(minutes=5))
    assert wave(20, row, shown=log, engaged=log, **settings).run == first.run
    assert first.run["wave_end"] - first.run["now"] in (timedelta(hours=23), timedelta(hours=1))


def test_a_pruned_wave_keeps_its_figures(plan, lake):
    figures = read_run(lake, "0").run
    assert socialads("prune", f"--out={lake}", "--keep=0d", "--yes").code == 0
    before, again = files(lake), plan(AD | {"budget": 900}, on=0)
    assert again.run == figures and files(lake) == before
    with pytest.raises(InputError, match="prune"):
        _ = again.allocations


def test_a_lost_past_is_not_hidden_by_what_came_since(plan, log):
    with pytest.raises(InputError, match="are missing"):
        plan(shown=since(log, 1), engaged=since(log, 1))


@pytest.mark.parametrize("cause", ["an erased user", "a lower price"])
def test_what_was_spent_stays_spent(cause, plan, log):
    row, rows = (AD, log[1:]) if cause == "an erased user" else (AD | {"cpe": 0.5}, log)
    expected = len(log) - len(since(log, 2)) * (1 - row["cpe"])
    for on in (3, 4):
        result = plan(row, on=on, shown=rows, engaged=rows)
        assert result.run["spent"] == pytest.approx(expected)
        assert any("stored spend" in text for text in result.run["warnings"])


def test_a_credit_stops_nothing(plan, log):
    charges = log.append_column("billed_amount", pa.repeat(1.0, len(log)))
    credits = log[:100].append_column("billed_amount", pa.repeat(-1.0, 100))
    for on in (3, 4):
        result = plan(on=on, engaged=pa.concat_tables([charges, credits]))
        assert result.run["spent"] == len(log) - 100


def test_a_credit_does_not_wear_the_stored_spend_away(plan, log):
    amounts = pa.array([None] * len(log) + [-0.5] * 20, pa.float64())
    rows = pa.concat_tables([log, log[:20]]).append_column("billed_amount", amounts)
    spent = [plan(AD | {"cpe": 0.5}, on=on, engaged=rows).run["spent"] for on in (3, 4, 5)]
    assert spent == pytest.approx([len(log) - len(since(log, 2)) / 2 - 10] * 3)


def test_a_statement_settles_what_was_spent(plan, lake, log):
    cheaper = AD | {"cpe": 0.5}
    review(loners(1000), ads_of(cheaper), now=day(3), shown=log, engaged=log, out=lake)
    assert plan(cheaper).run["spent"] == len(log) / 2


def test_users_who_leave_the_graph_are_no_lost_rows(lake, log):
    assert wave(300, AD, on=3, shown=log, engaged=log, out=lake).run["spent"] == len(log)


def test_engagements_show_that_a_wave_was_served(tmp_path):
    settings = {"out": tmp_path, "run_id": "0", "attention_window": None}
    first = wave(1000, AD, **settings)
    logs = {"shown": tmp_path / "allocations", "engaged": events("a", [1], noon(0))}
    assert wave(1000, AD | {"budget": 9}, **logs, **settings).run == first.run


def test_ads_may_end_leave_and_start_again(plan, log):
    assert plan(UNSOLD).run["seeds"]
    assert plan(UNSOLD | {"ad_id": "b"}, on=6, shown=NONE, engaged=NONE).run["seeds"] == 0
    assert plan(ad("a", 10, 7, 7), on=7, shown=NONE, engaged=NONE).run["seeds"] == 10


def test_an_ad_that_is_left_out_still_spends_its_group(tmp_path):
    group = {"budget_group": "g", "group_budget": 300}
    a, b = ad("a", None, 0, 2, **group), ad("b", None, 0, 2, **group)
    wave(1000, a, b, out=tmp_path)
    log = pa.concat_tables([events("a", range(250), noon(0)), events("b", [999], noon(0))])
    logs = {"shown": log, "engaged": log, "out": tmp_path}
    for on in (1, 2):
        result = wave(1000, b, on=on, **logs)
        assert column(result, "spent") == {"a": 250, "b": 1}
    assert column(result, "budget")["b"] == 50
    with pytest.raises(InputError, match=r"lower that `group_budget` to 50\.00"):
        wave(1000, ad("a", 400, 0, 5), b | {"end": day(5)}, on=3, **logs)
    next_year = wave(1000, ad("c", None, 9, 9, **group), on=9, **logs)
    assert column(next_year, "budget") == {"c": 300}


def test_an_ad_that_is_left_out_still_bars_its_rival(tmp_path):
    red, blue = ad("red", 50, 0, 0, exclusion_group="cars"), ad("blue", 99, 1, 3, pacing="asap")
    blue |= {"exclusion_group": "cars"}
    settings = {"out": tmp_path, "attention": 5, "attention_window": "3d"}
    users = wave(100, red, **settings).allocations["user_id"].to_pylist()
    settings |= dict.fromkeys(("shown", "engaged"), events("red", users, noon(0)))
    barred = wave(100, blue, on=1, **settings)
    assert {user for _, user in pairs(barred.allocations)} == set(range(100)) - set(users)
    assert list(column(wave(100, blue, on=3, **settings), "seeds")) == ["blue"]


def test_a_flight_needs_its_logs_from_its_second_wave(tmp_path):
    def plan(waves_left, log=None):
        ads = [{"ad_id": "a", "budget": 60, "cpe": 1}]
        logs = {"shown": log, "engaged": log}
        return allocate(loners(100), ads, out=tmp_path, waves_left=waves_left, **logs)

    first = plan(3).allocations.select(["ad_id", "user_id"])
    with pytest.raises(InputError, match="give --shown"):
        plan(2)
    plan(2, first)
    with pytest.raises(InputError, match="are missing"):
        plan(1, first[:5])
    assert plan(3).run["seeds"] == len(first)  # the flight is flown anew
