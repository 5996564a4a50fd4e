"""Ids come back as they were given, and match across tables of different types."""

from decimal import Decimal
from uuid import UUID

import pandas as pd
import pyarrow as pa
import pytest

from tests.support.command import stored
from tests.support.stars import ADS, BIG, DST, EDGES, SMALL, changed, pairs, refusal, run, saved


@pytest.mark.parametrize("file", ["edges.parquet", "edges.csv"])
@pytest.mark.parametrize(
    ("big", "small"),
    [
        (-5, 0),
        (2**53 + 1, 2**53),
        (-(2**63), 2**63 - 1),
        ("007", "7"),
        ("NA", "nil"),
        ("李雷", "محمد🙂"),
        (str(2**64), "1"),
    ],
)
def test_user_ids_reach_the_stored_table_exactly(big, small, file, tmp_path):
    edges = changed(EDGES, src=[big] * 3 + [small] * 2, dst=list(map(type(big), DST)))
    run(saved(edges, tmp_path / file), out=tmp_path / "out")
    assert pairs(stored(tmp_path / "out")) == [(BIG, big), (SMALL, small)]


def test_ad_ids_are_text_as_typed(tmp_path):
    ads = saved(changed(ADS, ad_id=["01", "NA"]), tmp_path / "ads.csv")
    assert pairs(run(ads=ads).allocations) == [("01", 10), ("NA", 20)]
    assert pairs(run(ads=changed(ADS, ad_id=[1, 2])).allocations) == [("1", 10), ("2", 20)]


@pytest.mark.parametrize("edges_file", ["edges.parquet", "edges.csv"])
def test_a_text_sheet_matches_integer_ids(edges_file, tmp_path):
    hub = 2**53 + 1
    edges = saved(changed(EDGES, src=[hub] * 3 + [20] * 2), tmp_path / edges_file)
    (tmp_path / "users.csv").write_text(f"user_id,attention\n{hub},1\n20,0\n99,0\n")
    result = run(edges, ADS[:1], users=tmp_path / "users.csv", attention=0)
    assert pairs(result.allocations) == [(BIG, hub)]
    assert result.run["users"] == 8


def test_a_user_with_no_attention_is_still_reached_through_friends():
    users = pa.table({"user_id": [11, 12, 13, 20], "attention": [0] * 4})
    result = run(ads=ADS[:1], users=users)
    assert (pairs(result.allocations), result.run["revenue"]) == ([(BIG, 10)], 4)


def test_integer_users_match_text_edges():
    edges = changed(EDGES, src=["10"] * 3 + ["x"] * 2)
    users = pa.table({"user_id": [10], "attention": [1]})
    assert pairs(run(edges, ADS[:1], users=users, attention=0).allocations) == [(BIG, "10")]


@pytest.mark.parametrize("form", ["u{}", "9{}"])
def test_users_who_match_nobody_are_refused(form, tmp_path):
    users = {"user_id": [form.format(user) for user in (10, 20)], "attention": [0, 0]}
    edges = saved(EDGES, tmp_path / "edges.csv")
    assert "--where users:true" in refusal(edges, users=users)
    assert run(edges, users=users, where="users:true").run["users"] == 9


NAMES = [f"u{number}@example.com" for number in range(6)]
NAMED = {"src": NAMES[:3], "dst": NAMES[3:], "p": [0.5] * 3}


@pytest.mark.parametrize(
    "spell",
    [str.upper, " {}".format, '"{}"'.format, "mailto:{}".format, lambda id: id.partition("@")[0]],
)
@pytest.mark.parametrize("table", ["users", "clicks", "audiences", "shown", "engaged"])
def test_a_user_that_nearly_matches_stops_every_join(table, spell):
    rows = {"ad_id": [BIG] * 2, "user_id": [NAMES[0], spell(NAMES[1])], "audience": ["no"] * 2}
    rows |= {"attention": [0, 0], "ctr": [0.5, 0.5]}
    ads = changed(ADS, excluded_audience=["no", None]) if table == "audiences" else ADS
    tables = {"engaged": {"ad_id": [], "user_id": []}, table: rows}
    assert f"{spell(NAMES[1])!r} looks like {NAMES[1]!r}" in refusal(NAMED, ads, **tables)


def test_one_stranger_among_many_may_end_in_a_users_name():
    users = ["ann_lee", *(f"guest{number}" for number in range(9))]
    edges = {"src": ["lee", "bo"], "dst": ["cy", "di"], "p": [0.5] * 2}
    assert run(edges, engaged={"ad_id": [BIG] * 10, "user_id": users}).run["spent"] > 0


def test_an_excluded_audience_of_strangers_is_refused():
    ads, members = changed(ADS, excluded_audience=["no", None]), {"audience": ["no"], "user": [99]}
    assert "would exclude nobody" in refusal(ads=ads, audiences=members)


def test_clicks_of_strangers_are_counted():
    clicks = pa.table({"ad_id": [BIG, BIG], "user_id": ["10", "x"], "ctr": [1.0, 0.5]})
    (warning,) = run(clicks=clicks).run["warnings"]
    assert "ignored 1 of 2 rows" in warning


@pytest.mark.parametrize(
    ("value", "cause"),
    [
        (2.0**53, "is too large for its type, double, to hold exactly"),
        (1.5, "is not a whole number"),
        (Decimal("1.500"), "is not a whole number"),
    ],
)
def test_ids_that_cannot_come_back_exactly_are_refused(value, cause):
    assert f"`src` {cause} in 5 rows" in refusal(changed(EDGES, src=[value] * 5))


def spelled_uuid(number):
    return f"f47ac10b-58cc-4372-a567-0e02b2c3d4{number}"


ID_TYPES = {
    "uint64": (pa.uint64(), lambda n: 2**64 - n, lambda n: str(2**64 - n)),
    "uint64, some small": (pa.uint64(), lambda n: n if n != 22 else 2**63, str),
    "decimal(38, 9)": (pa.decimal128(38, 9), lambda n: Decimal(n - 10), lambda n: n - 10),
    "decimal(38, 2)": (
        pa.decimal128(38, 2),
        lambda n: Decimal(10**24 + n),
        lambda n: str(10**24 + n),
    ),
    "uuid": (pa.uuid(), lambda n: UUID(spelled_uuid(n)).bytes, spelled_uuid),
    "uuid as binary": (pa.binary(), lambda n: UUID(spelled_uuid(n)).bytes, spelled_uuid),
    "text as binary": (pa.binary(), lambda n: f"é{n}".encode(), "é{}".format),
    "a hash": (pa.binary(2), lambda n: bytes([255, n]), "ff{:02x}".format),
}


@pytest.mark.parametrize(("kind", "stored_as", "back"), ID_TYPES.values(), ids=ID_TYPES)
def test_an_exact_id_of_any_type_is_an_id(kind, stored_as, back, tmp_path):
    def ids(numbers):
        return pa.array(map(stored_as, numbers), kind)

    edges = changed(EDGES, src=ids(EDGES["src"].to_pylist()), dst=ids(DST))
    users = pa.table({"user_id": ids([10, 20]), "attention": [1, 1]})
    result = run(saved(edges, tmp_path / "edges.parquet"), users=users, attention=0)
    assert pairs(result.allocations) == [(BIG, back(10)), (SMALL, back(20))]
    assert (result.run["users"], result.run["warnings"]) == (7, [])


@pytest.mark.parametrize("make", [lambda n: UUID(spelled_uuid(n)), lambda n: 2**70 + n])
def test_python_objects_as_ids(make):
    ends = {end: list(map(make, EDGES[end].to_pylist())) for end in ("src", "dst")}
    result = run(pd.DataFrame(ends | {"p": 1.0}))
    assert pairs(result.allocations) == [(BIG, str(make(10))), (SMALL, str(make(20)))]


@pytest.mark.parametrize("ids", [[7.0, 12e13], [Decimal("7.000"), Decimal("120000000000000.000")]])
def test_a_number_as_an_ad_id_has_plain_digits(ids):
    assert pairs(run(ads=changed(ADS, ad_id=ids)).allocations)[1] == ("7", 10)
    assert "120000000000000" in run(ads=changed(ADS, ad_id=ids)).ad_results["ad_id"].to_pylist()


def test_null_words_are_ids_among_names(tmp_path):
    edges = changed(EDGES, src=["NULL"] * 3 + ["nan"] * 2, dst=list("abcde"))
    result = run(saved(edges, tmp_path / "edges.csv"))
    assert pairs(result.allocations) == [(BIG, "NULL"), (SMALL, "nan")]
