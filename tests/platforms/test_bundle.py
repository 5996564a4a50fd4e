"""The bundle's market, through its entry point and with its parameters, on the local engine."""

from datetime import date, datetime, timedelta
from zoneinfo import ZoneInfo

import pyarrow as pa
import pytest

from socialads_spark import InputError, read_run
from socialads_spark.cli import task
from tests.support.bundle import wheel_task
from tests.support.command import stored
from tests.support.markets import ad, ads_of, events, loners, noon
from tests.support.stars import saved


@pytest.fixture
def run(tmp_path):
    shown = pa.concat_tables(events("a", range(on % 5, 200, 5), noon(on)) for on in range(-5, 0))
    tables = {"ads": ads_of(ad("a", 500, -9, 40)), "shown": shown, "engaged": shown[::4]}
    places = {name: saved(rows, tmp_path / f"{name}.parquet") for name, rows in tables.items()}
    variables = {"staging": "", "model": tmp_path / "model", "reports": tmp_path}
    edges = saved(loners(400).drop_columns("p"), tmp_path / "edges.parquet")

    def started(job, name, at, **changed):
        given = {"edges": edges, "actions": "", "visits": places["shown"]}
        given = places | (given if job == "learn" else {"out": tmp_path / "lake"}) | changed
        task(wheel_task(job, name, variables | {"zone": at.tzinfo.key}, at, **given)[1])

    started("learn", "learn", datetime(2026, 4, 7, tzinfo=ZoneInfo("UTC")))
    return started


@pytest.mark.parametrize("zone", ["Asia/Tokyo", "America/Los_Angeles"])
def test_a_market_keeps_to_its_zone_and_its_config_and_closes_a_month(zone, run, tmp_path):
    config, midnight = tmp_path / "market.toml", datetime(2026, 5, 1, tzinfo=ZoneInfo(zone))
    config.write_text(f'attention = 2\nattention_window = "7d"\nzone = "{zone}"')
    for name in ("allocate", "review"):
        run("market", name, midnight + timedelta(seconds=9), config=config, server_stops="true")
    wave = read_run(tmp_path / "lake").run
    assert (wave["run_id"], wave["now"]) == ("2026-05-01", midnight)
    expected = {"attention": 2, "attention_window": 7 * 86_400, "server_stops": True}
    assert expected.items() <= wave["settings"].items()

    run("close_month", "review", midnight + timedelta(hours=6), config=config)
    assert {row["billed"] for row in stored(tmp_path / "lake", "statements").to_pylist()} == {50}
    assert f"{date(2026, 4, 30):%d %B}" in (tmp_path / "statements-1.html").read_text()

    with pytest.raises(InputError, match="scheduled in UTC"):
        run("market", "allocate", midnight.astimezone(ZoneInfo("UTC")), config=config)
