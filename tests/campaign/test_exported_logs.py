"""A log as a real system wrote it gives the result of the same log, written plainly."""

import uuid
from datetime import UTC, datetime

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from socialads_spark import InputError, learn
from socialads_spark.sources.times.strays import count_days, usual_span
from tests.support.exports import ACTIONS, GRAPH, ODD_LOGS, chances, with_row
from tests.support.logs import DAY, START
from tests.support.stars import ADS, BIG, EDGES, EDGES_PER_AD, changed, pairs, refusal, run, saved

LONG = 1_400_000_000_000_000_003


def uuids(numbers):
    return [str(uuid.uuid5(uuid.NAMESPACE_OID, str(number))) for number in numbers]


def long_ids(column):
    return [LONG + 7_000_000_011 * number for number in column.to_pylist()]


def as_pandas_rounds(number):
    return int(float(number))


def as_javascript_rounds(number):
    digits, _, exponent = repr(float(number)).replace(".", "").partition("e+")
    return int(digits.ljust(int(exponent) + 1, "0"))


def spent(result):
    return result.ad_results["spent"].to_pylist()


@pytest.fixture(scope="module")
def plain():
    return learn(GRAPH, ACTIONS, engine="local")


@pytest.mark.parametrize("name", ODD_LOGS)
def test_an_odd_log_teaches_what_the_plain_one_does(name, plain):
    log, warning = ODD_LOGS[name]
    model = learn(GRAPH, log, engine="local")
    assert chances(model) == chances(plain)
    for figure in ("window_seconds", "half_life_seconds", "backtest", "topics", "last_action"):
        assert model.summary[figure] == plain.summary[figure]
    assert warning in " ".join(model.summary["warnings"]) and not plain.summary["warnings"]


def test_the_last_day_of_9999_survives_int96(plain, tmp_path):
    log = changed(ACTIONS, time=ACTIONS["time"].cast(pa.timestamp("s", "UTC")))
    log = with_row(log, time=datetime(9999, 12, 31, tzinfo=UTC))
    pq.write_table(log, tmp_path / "log", use_deprecated_int96_timestamps=True, store_schema=False)
    model = learn(GRAPH, tmp_path / "log", engine="local")
    assert chances(model) == chances(plain) and "9999-12-31" in model.summary["warnings"][0]


@pytest.mark.parametrize(
    ("days", "strays"),
    [
        ([*range(60)] * 5 + [400], [400]),
        ([*range(60)] * 5 + [-20_000] * 100, [-20_000]),
        ([*range(730), 1100], [1100]),
        ([0, 0, 0, 0, 1, 20], []),  # a late response
        ([*range(10)] * 9 + [*range(300, 310)], []),  # a second season
        ([*range(0, 1000, 40)], []),
        ([0, 1, 30_000], [30_000]),
        ([5], []),
    ],
)
def test_which_times_are_stray(days, strays):
    times = START + DAY * np.array(days, float)
    start, stop = usual_span([count_days(times[::2]), count_days(times[1::2])])
    assert sorted({d for d, t in zip(days, times, strict=True) if not start <= t < stop}) == strays


def test_a_stray_engagement_is_billed_and_stops_no_other_from_spreading():
    edges = changed(EDGES, p=[0.5] * 5)
    log = pa.table({"ad_id": [BIG] * 3, "user_id": [21, 22, 10], "time": [START] * 3})

    def outcome(time):
        result = run(edges, engaged=with_row(log, user_id=99, time=time), max_seeds=0)
        return result.ad_results["engagements"][0].as_py(), " ".join(result.run["warnings"])

    (stray, warnings), (unknown, _) = outcome(4_070_908_800), outcome(None)
    assert stray == unknown > outcome(START + 20 * DAY)[0]
    assert "2099-01-01" in warnings and "user_id" not in warnings


def test_an_ad_that_ran_at_another_time_has_no_stray_rows():
    times = [START] * 30 + [START + 200 * DAY] * 2
    log = {"ad_id": ["old"] * 30 + [BIG] * 2, "user_id": [*range(30), 10, 11], "time": times}
    assert "far from" not in " ".join(run(engaged=log).run["warnings"])


def test_engagements_with_no_user_are_left_out():
    result = run(engaged={"ad_id": [BIG] * 3, "user_id": [11.0, np.nan, None]})
    assert spent(result) == [1, 0] and "null in 2 of 3 rows" in " ".join(result.run["warnings"])
    named = {"src": ["None", "bo"], "dst": ["bo", "cy"], "p": [0, 0]}
    assert spent(run(named, engaged={"ad_id": [BIG] * 3, "user_id": ["None", "NULL", ""]})) == [
        1,
        0,
    ]
    assert "null in every row" in refusal(engaged={"ad_id": [BIG], "user_id": [None]})


def test_a_uuid_is_one_user_in_either_case_and_comes_back_as_the_edges_spell_it():
    src, dst = ([u.upper() for u in uuids(EDGES[end].to_pylist())] for end in ("src", "dst"))
    ten, eleven, stranger = uuids([10, 11, 99])
    users = [eleven, f"{{{eleven.upper()}}}", stranger, stranger.upper()]
    result = run(
        changed(EDGES, src=src, dst=[dst[0].lower(), *dst[1:]]),
        users={"user_id": [ten], "attention": [0]},
        engaged={"ad_id": [BIG] * 4, "user_id": users},
    )
    assert (result.run["users"], spent(result)) == (7, [2, 0])
    assert {user for _, user in pairs(result.allocations)} <= {*src, *dst} - {ten.upper()}
    mixed = run(changed(EDGES, src=[src[0].lower(), *src[1:]], dst=dst))
    assert (mixed.run["users"], pairs(mixed.allocations)[0]) == (7, (BIG, ten))


def test_names_that_differ_in_case_stay_apart():
    names = ["a_very_long_name_of_some_user", "A_VERY_LONG_NAME_OF_SOME_USER"]
    assert run({"src": names, "dst": ["b", "B"], "p": [1, 1]}).run["users"] == 4


def test_an_ad_is_one_with_or_without_point_zero():
    edges = changed(EDGES_PER_AD, ad_id=["7.0", "7.0", "7", "8.0", "8.0"])
    result = run(edges, changed(ADS, ad_id=[7, 8]), engaged={"ad_id": ["8.0"], "user_id": [21]})
    assert (pairs(result.allocations), spent(result)) == ([("7", 10), ("8", 20)], [0, 2])
    versions = changed(ADS, ad_id=["1", "1.0"])
    assert spent(run(ads=versions, engaged={"ad_id": ["1.0"], "user_id": [21]})) == [0, 2]


@pytest.mark.parametrize("rounded", [as_pandas_rounds, as_javascript_rounds])
def test_ids_that_lost_digits_are_refused(rounded, tmp_path):
    src, dst = long_ids(EDGES["src"]), long_ids(EDGES["dst"])
    edges = changed(EDGES, src=src, dst=dst)
    engaged = {"ad_id": [BIG], "user_id": [rounded(dst[0])]}
    assert f"{rounded(dst[0])} beside {dst[0]}" in refusal(edges, engaged=engaged)
    assert spent(run(edges, engaged=engaged | {"user_id": [dst[0] + 10**9]})) == [1, 0]
    twice = pa.concat_tables([edges, changed(edges, dst=list(map(rounded, dst)))])
    assert "edges: `src` or `dst` has ids that lost digits" in refusal(twice)
    assert run(twice, where="edges:true").run["users"] == 12
    items = long_ids(ACTIONS["item_id"])
    saved(changed(ACTIONS, item_id=items)[::2], tmp_path / "1.parquet")
    saved(changed(ACTIONS, item_id=list(map(rounded, items)))[1::2], tmp_path / "2.parquet")
    with pytest.raises(InputError, match="`item_id` has ids that lost digits"):
        learn(GRAPH, tmp_path, engine="local")


def test_long_ids_that_count_up_are_not_taken_for_rounded():
    ids = [76_561_197_960_265_728 + number for number in range(200)]
    edges = {"src": ids[1:100], "dst": ids[2:101], "p": [0.1] * 99}
    assert spent(run(edges, engaged={"ad_id": [BIG], "user_id": ids[:1]})) == [1, 0]


def test_an_ads_topic_may_be_spelled_another_way(plain):
    ads = {"ad_id": ["a", "b"], "budget": [5, 5], "cpe": [1, 1], "topic": ["café", "sport"]}
    odd = run(plain.edges, ads | {"topic": [["#CAFE\u0301"], ["Sport."]]}, precision=0.05)
    assert pairs(odd.allocations) == pairs(run(plain.edges, ads, precision=0.05).allocations)
    assert "'Sport.' were read as the edges' 'café', 'sport'" in " ".join(odd.run["warnings"])


def test_a_list_of_several_topics_is_refused():
    with pytest.raises(InputError, match="`topic` is a list of several values"):
        learn(GRAPH, changed(ACTIONS, topic=[["a", "b"]] * len(ACTIONS)), engine="local")
