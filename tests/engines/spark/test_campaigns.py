"""Slices, sweeps, risk and waves on Spark, held to the local engine."""

import shutil
from datetime import timedelta

import numpy as np
import pyarrow as pa
import pytest

from socialads_spark import allocate, read_run, simulate
from socialads_spark.demo.market import FIRST_DAY, LIMITS, market_tables
from socialads_spark.network import slices
from socialads_spark.play.plays import Play
from tests.support.campaigns import World, campaign
from tests.support.doc_examples import ROOT
from tests.support.graphs import social_edges
from tests.support.markets import ad, wave
from tests.support.small_campaign import rows
from tests.support.stars import saved

USERS = 2000
EDGES = social_edges(0, USERS, 6000, strength=0.3)


@pytest.mark.parametrize("is_paced", [False, True])
def test_a_sliced_graph_gives_the_local_engines_allocation(spark, is_paced, tmp_path, monkeypatch):
    edges, ads = campaign(EDGES, [60.0, 40.0], ctr=[0.2, 0.2])
    for number, start in enumerate(range(0, len(edges), 2500)):
        saved(edges[start : start + 2500], tmp_path / f"edges/{number}.parquet")
    users = np.unique(edges["src"])
    clicks = pa.table({"ad_id": ["ad1"] * len(users), "user_id": users, "ctr": users % 7 / 10})
    tables = {"edges": tmp_path / "edges", "ads": ads, "clicks": clicks, "precision": 0.05}
    if is_paced:
        world = World(USERS, EDGES, 0, ctr=0.2)
        world.show(users[100:140].tolist())
        tables |= {**world.logs(), "waves_left": 2}
    local = allocate(**tables, engine="local")
    monkeypatch.setattr(slices, "SLICE_BYTES", 50_000)
    on_spark = allocate(**tables, engine="spark", cores=2, staging=tmp_path)
    assert rows(on_spark.allocations) == rows(local.allocations) != []
    assert rows(on_spark.ad_results) == rows(local.ad_results)


@pytest.mark.parametrize("version", [1, 4])
def test_spark_adds_a_markets_wave_to_a_destination_of_an_older_format(spark, version, tmp_path):
    destination = shutil.copytree(ROOT / f"tests/data/format-{version}", tmp_path / "copy")
    before = read_run(destination, "monday", engine="local")
    wave(10, ad("z", 4), out=destination, run_id="new", engine="spark", cores=2)
    after = read_run(destination, "monday", engine="spark")
    assert (after.run, rows(after.allocations)) == (before.run, rows(before.allocations))
    assert read_run(destination, engine="local").run["forecast_billing"] == 4


def demo_market():
    edges, ads = (
        campaign(social_edges(0, USERS, 9000, strength=0.5), [1.0])[0],
        market_tables(USERS),
    )
    return {"edges": edges, **ads, "ads": ads["ads"].drop_columns("topic"), **LIMITS}


def test_three_days_of_a_market_are_those_of_the_local_engine(spark, tmp_path):
    market, days = demo_market(), []

    def on_both(day):
        logs = {
            n: saved(day[n], tmp_path / f"{len(days)}/{n}.parquet") for n in ("shown", "engaged")
        }
        settings = {"now": day["now"], **market, **logs}
        days.append(local := allocate(**settings, engine="local"))
        if len(days) > 1:  # the last of these has an ad that ended
            on_spark = allocate(**settings, engine="spark", cores=2, staging=tmp_path)
            assert rows(on_spark.allocations) == rows(local.allocations) != []
            forecasts = on_spark.ad_results.select("ad_id", "spent", "forecast_billing", "status")
            assert rows(forecasts) == rows(local.ad_results.select(forecasts.columns))
        return local.allocations

    dates = {"now": FIRST_DAY, "until": FIRST_DAY + timedelta(4)}
    simulate(**market, **dates, plays=1, against={"both": on_both}, engine="local")
    assert len(days) == 4


def test_plays_on_the_executors_give_the_figures_of_the_local_engine(spark, monkeypatch):
    settings = demo_market() | {"now": FIRST_DAY, "until": FIRST_DAY + timedelta(3), "plays": 2}
    settings |= {"against": "followers", "world": {"serve_rate": 0.8, "log_lag": "2h"}}
    local = simulate(**settings, engine="local")
    monkeypatch.setattr(Play, "after", None)  # no wave may be played on the driver
    assert simulate(**settings, engine="spark", cores=2) == local
