"""A market's day on Spark: long logs, every term, statements and pruning."""

from datetime import timedelta

import pandas as pd
import pyarrow as pa
import pytest
from deltalake import write_deltalake

from socialads_spark import InputError, allocate, read_run, review
from socialads_spark.engines.spark import engine as spark_engine
from socialads_spark.engines.spark.listing import SparkListing
from tests.support.campaigns import campaign
from tests.support.command import socialads
from tests.support.graphs import social_edges
from tests.support.markets import ad, ads_of, day, events, loners, noon, wave
from tests.support.small_campaign import rows


def test_every_term_and_its_statements_are_as_on_the_local_engine(spark, tmp_path, monkeypatch):
    group = {"budget_group": "spring", "group_budget": 90.0}
    ads = ads_of(
        ad("video", None, -2, 2, ctr=0.2, audience="runners;hikers", **group),
        ad("photo", None, -2, 2, ctr=0.1, excluded_audience="runners", **group),
        *(ad(name, 40, -1, 1, ctr=0.2, exclusion_group="cars") for name in ("red", "blue")),
        ad("banner", 2, -2, 3, cpe=None, cpm=10.0),
        ad("old", 9, -40, -30),
    )
    shown = [events("old", range(20), noon(-35))]
    shown += [
        events(name, range(k, 200, 7), noon(-1))
        for k, name in enumerate(ads["ad_id"][:5].to_pylist())
    ]
    for own in shown:
        write_deltalake(tmp_path / "shown", own, mode="append")
    engaged = pa.concat_tables(
        [own[::3] for own in shown]
        + [events("red", range(300, 330), noon(-1) + timedelta(hours=2))]
    )
    write_deltalake(tmp_path / "engaged", engaged)
    tables = {
        "edges": campaign(social_edges(0, 600, 2400, strength=0.3), [1.0])[0],
        "ads": ads,
        "users": pa.table({"user_id": range(600), "ctr_factor": [0.5, 2.0] * 300}),
        "audiences": pa.table({"audience": ["runners", "hikers"] * 150, "user_id": range(300)}),
        **{name: tmp_path / name for name in ("shown", "engaged")},
        **{"now": day(0), "zone": "Asia/Tokyo", "attention": 2, "attention_window": "2d"},
    }
    collected, collect = [], spark_engine.collect_arrow
    monkeypatch.setattr(spark_engine, "collect_arrow", lambda f: collected.append(f) or collect(f))
    local, on_spark = (allocate(**tables, engine=name, cores=2) for name in ("local", "spark"))
    assert rows(on_spark.allocations) == rows(local.allocations) != []
    assert rows(on_spark.ad_results) == rows(local.ad_results)
    assert on_spark.run["inputs"]["shown"]["rows"] == sum(map(len, shown[1:]))
    ours, theirs = (review(**tables, engine=name, cores=2) for name in ("local", "spark"))
    assert ours["ads"] == theirs["ads"]
    assert {own["ad_id"]: own["impressions"] for own in ours["ads"]}["old"] == 20
    assert not collected


def test_a_flights_logs_are_staged_and_not_collected(spark, monkeypatch):
    monkeypatch.setattr(spark_engine, "collect_arrow", lambda _: pytest.fail("collected"))
    log = spark.createDataFrame([("a", 1), ("a", 2)], "ad_id string, user_id long")
    ads = [{"ad_id": "a", "budget": 6, "cpe": 1}]
    result = allocate(loners(10), ads, shown=log, engaged=log, waves_left=2, cores=2)
    assert result.run["spent"] == 2


def test_clustered_and_mapped_tables_take_waves_and_are_pruned(spark, tmp_path):
    def plan(on, engine):
        settings = {"out": tmp_path, "run_id": str(on), "engine": engine, "cores": 2}
        settings |= dict.fromkeys(("shown", "engaged"), events("a", [], None))
        return wave(10, ad("a", 9, 0, 5), on=on, **settings)

    first = plan(0, "local")
    spark.sql(
        f"ALTER TABLE delta.`{tmp_path}/runs` SET TBLPROPERTIES ('delta.columnMapping.mode' = "
        "'name')"
    )
    plan(1, "local")
    old = (tmp_path / "allocations").rename(tmp_path / "unclustered")
    spark.sql(
        f"CREATE TABLE delta.`{tmp_path}/allocations` USING delta CLUSTER BY (run_key) "
        f"AS SELECT * FROM delta.`{old}`"
    )
    latest = plan(2, "spark")
    pruned = socialads(
        "prune", f"--out={tmp_path}", "--keep=0d", "--yes", "--engine=spark", "--json"
    )
    assert [run["run_id"] for run in pruned.json["runs"]] == ["0"]
    left = spark.read.format("delta").load(str(tmp_path / "allocations")).select("run_id")
    assert {row[0] for row in left.collect()} == {"1", "2"}
    assert rows(read_run(tmp_path, engine="spark").allocations) == rows(latest.allocations)
    assert plan(0, "spark").run == first.run


def test_a_remote_file_of_nanoseconds_is_told_what_to_do(spark, tmp_path, monkeypatch):
    monkeypatch.setattr(SparkListing, "is_on_this_machine", lambda self, location: False)
    log = events("a", [1], noon(-1)).to_pandas()
    log["time"] = log["time"].astype(pd.DatetimeTZDtype("ns", "UTC"))
    settings = {"shown": tmp_path / "log.parquet", "engine": "spark", "cores": 2}
    settings["engaged"] = events("a", [], None)
    log.to_parquet(settings["shown"])
    with pytest.raises(InputError, match="coerce_timestamps='us'"):
        wave(10, ad("a", 4, -2), **settings)
    log.to_parquet(settings["shown"], coerce_timestamps="us")
    assert wave(10, ad("a", 4, -2), **settings).run["inputs"]["shown"]["rows"] == 1
