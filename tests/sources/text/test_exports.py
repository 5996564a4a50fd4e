"""Text as warehouses, database clients, R and ad platforms write it."""

import gzip
import re

import pyarrow as pa
import pytest

from socialads_spark.sources import limits
from socialads_spark.sources.columns.schemas import ADS, CLICKS, EDGES, USERS
from tests.sources.text.reading import refusal, rows, xlsx

NO_P = EDGES.without("p")
HEAD, BODY = "Campaign,Budget,CPE\n", "hats,30,1\nbags,12,2\n"
TWO_ADS = [("hats", 30, 1), ("bags", 12, 2)]
LINKS = [("7", "8"), ("8", "9"), ("7", "9")]


def named(value):
    return value[:70] if isinstance(value, str) else ""


@pytest.mark.parametrize(
    "data",
    [
        HEAD + "TOTAL,42,1.4\n" + BODY,
        HEAD + "hats,30,1\nTotal,42,avg\nbags,12,2\n",
        HEAD + BODY + "Subtotal,42,\nGrand Total,42,3\nTotal: Account,--,1\n",
        HEAD + "hats,30,1\nhats Total,30,1\nbags,12,2\nbags Total,12,2\n",
        HEAD + ",42,1.4\n" + BODY,
        HEAD + BODY + "Total,,\n",
        HEAD + BODY + "All,42,3\n",
        HEAD + BODY + "Gesamt,42.01,3\n",
        "State,Campaign,Budget,CPE\non,hats,30,1\nTotal of 9 campaigns, --,99,1\non,bags,12,2\n",
        ",Campaign,Budget,CPE\n0,hats,30,1\n1,bags,12,2\nTotal,hatsbags,42,3\n",
        HEAD + BODY + '\n"©2026 Ads, Inc."\n',
        HEAD + "--------,------,---\n" + BODY + "\n(2 rows affected)\n",
        " ad | budget | cpe\n----+----+---\n hats | 30 | 1\n bags | 12 | 2\n(2 rows)\n\n",
        "+--+--+--+\n| ad | budget | cpe |\n+--+--+--+\n| hats | 30 | 1 |\n| bags | 12 | 2 |\n"
        "+--+--+--+\n",
        "| ad | budget | cpe |\n|:---|---:|---:|\n| hats | 30 | 1 |\n| bags | 12 | 2 |\n",
        "AD   BUDGET CPE\n---- ------ ---\nhats     30   1\nbags     12   2\n",
        HEAD + "hats,30,1\n" + HEAD + "bags,12,2\n",
        xlsx(Sheet=[["ad", "budget", "cpe"], ["Total", 42, 3], *TWO_ADS]),
    ],
    ids=named,
)
def test_furniture_is_left_out(data):
    assert rows(data, ADS) == TWO_ADS


@pytest.mark.parametrize("name", ["Total Fitness", "Colgate Total", "Totally", "Summer", "3 rows"])
def test_an_ad_stays_an_ad_even_if_its_budget_is_the_sum(name):
    assert rows(f"{HEAD}{BODY}{name},42,1\n", ADS) == [*TWO_ADS, (name, 42, 1)]


@pytest.mark.parametrize("name", ["Total", "Total: All"])
def test_a_total_that_does_not_add_up_is_refused(name):
    assert "named like a total" in refusal(f"{HEAD}{BODY}{name},50,1\n", ADS)


def test_totals_of_other_tables():
    assert rows("src,dst,p\ntotal,bo,0.5\nTotal,,0.5\n", EDGES) == [("total", "bo", 0.5)]
    assert rows("user,attention\n1,1\n2,2\nTotal,3\n", USERS) == [("1", 1), ("2", 2)]
    assert rows("ad,user,ctr\nTotal,--,9%\na,1,1%\n", CLICKS) == [("a", "1", 0.01)]


@pytest.mark.parametrize(
    "row", ["Summer sale,5", "Summer sale", "@sale", "only showing top 2 rows"]
)
def test_a_row_that_lacks_cells_is_refused(row):
    assert "cut off" in refusal(f"{HEAD}{BODY}{row}", ADS)


def test_a_file_that_is_cut_off_within_quotes_is_refused():
    assert "cut off" in refusal('ad,budget,cpe,audience\na,1,1,"run, hi', ADS)


@pytest.mark.parametrize("marker", ["\\N", "--", " --", "NULL", "NA"])
def test_markers_of_an_empty_cell(marker):
    assert rows(f"ad,budget,cpe,ctr\na,1,1,{marker}\n", ADS) == [("a", 1, 1, None)]
    assert rows(f"src,dst\n1,2\n3,{marker}\n", EDGES)[1] == ("3", None)
    among_names = marker if marker.isalpha() else None
    assert rows(f"src,dst\nann,1\nbo,{marker}\n", EDGES)[1] == ("bo", among_names)


@pytest.mark.parametrize(
    ("cell", "digits"),
    [
        ("2.0", "2"),
        ("-2.000000000", "-2"),
    ],
)
def test_spellings_of_an_integer(cell, digits):
    assert rows(f"src,dst\n1,{cell}\n", EDGES) == [("1", digits)]
    assert rows(f"src,dst\nann,{cell}\n", EDGES) == [("ann", cell)]


@pytest.mark.parametrize("cell", ["1e+05", "1.2E+11", "1.23457e+11", "1e+17", "9007199254740996.0"])
def test_rounded_ids_are_refused_and_no_spreadsheet_is_blamed(cell):
    message = refusal(f"src,dst\n1,{cell}\n", EDGES)
    assert "rounded" in message and "spreadsheet" not in message


@pytest.mark.parametrize(
    "text",
    [
        "7 follows 8\n8 follows 9\n",
        "ann\tlikes\tbo\nbo\tlikes\tcy\n",
        "ann likes bo\ncy likes di\n",
        "7 8 9\n8 9 7\n9 7 8\n",
        "7 8 9 10\n8 9\n9\n",
        "7 8\n8 9 10\n9 7\n",
        "7: 8 9\n8: 9 7\n",
        "7\t8,9\n8\t9\n",
        "".join(f"{n} {n + 100} {n + 200}\n" for n in range(100, 130)),
        "0 1 1\n1 0 0\n0 1 0\n",
        "0 5 0 2\n3 0 0 0\n0 1 0 4\n0 0 7 0\n",
        ",a,b,c\na,0,0.5,0\nb,0,0,1\nc,0,0,0\n",
        "2026-01-05,7,8\n2026-01-06,8,9\n",
        "2026-01-05 10:00:00 7 8\n",
        "1767225600 7 8\n1767225700 8 9\n",
        "0,17,18\n1,18,19\n2,17,19\n",
        "hats,7,8\nhats,8,9\n",
        "Ann Lee Bo Chan\nAnn Lee Cy Wu\n",
        "Ann Bo\nAnn Cy Wu\n",
        "follower\tfollowee\nann\tbo\n",
    ],
    ids=named,
)
@pytest.mark.parametrize("schema", [EDGES, NO_P], ids=["with p", "--probability"])
def test_other_shapes_are_refused(text, schema):
    assert re.search("--columns|rows should have|may be a header", refusal(text, schema))


@pytest.mark.parametrize(
    "text",
    [
        "ann bo\nbo cy\n",
        "u1,u2\nu3,u4\n",
        "user1 user2\nuser3 user4\n",
        "Ann Lee\tBo Chan\nBo Chan\tCy Wu\n",
        "1,2,4,1289241911\n1,3,-1,1289241941\n2,3,1,1289243140\n3,1,7,1289245277\n",
        "0 1 0.5\n1 2 0.5\n2 0 0.5\n",
    ],
    ids=named,
)
def test_good_edge_lists_need_no_flag(text):
    assert len(rows(text, NO_P)) == text.count("\n")


@pytest.mark.parametrize(
    ("text", "src", "dst"),
    [
        ("2026-01-05,7,8\n2026-01-05,8,9\n2026-01-06,7,9\n", "2", "3"),
        ("Person.id|Person.id\n7|8\n8|9\n7|9\n", "1", "2"),
        ("who,verb,whom\n8,has,7\n9,has,8\n9,has,7\n", "3", "1"),
        ("src,dst\n8,7\n9,8\n9,7\n", "2", "1"),
        ("1,0\n8,7\n9,8\n9,7\n", "0", "1"),
        ("src,x\n7,8\n8,9\n7,9\n", "src", "2"),
    ],
    ids=named,
)
def test_columns_by_place(text, src, dst):
    assert rows(text, NO_P, renamed={"edges.src": src, "edges.dst": dst}) == LINKS


def test_a_first_row_of_the_places_themselves_is_a_row():
    assert rows("1 2\n2 3\n", NO_P, renamed={"src": "1", "dst": "2"}) == [("1", "2"), ("2", "3")]


def test_hives_text():
    places = {"ads.ad_id": "1", "budget": "2", "cpe": "3", "topics": "4"}
    text = "a, b\x0130\x011\x010.25\x020.75\nc\x015\x011\x01\\N\n"
    assert rows(text, ADS, renamed=places) == [("a, b", 30, 1, [0.25, 0.75]), ("c", 5, 1, None)]


@pytest.mark.parametrize(
    ("cell", "ad"),
    [(r'"a \"b\", c\\d"', r'a "b", c\d'), (r'"C:\"', "C:\\")],
)
def test_backslashes_escape_quotes_only_where_they_must(cell, ad):
    assert rows(f"{HEAD}{cell},1,2\n", ADS) == [(ad, 1, 2)]


@pytest.mark.parametrize(
    "text",
    [
        '{"src":7,"dst":8}\n{"dst":9,"src":8,"x":[1]}\n{"src":7,"dst":9}\n',
        '[\n {"src": 7, "dst": 8}, {"src": 8, "dst": "9"}, {"src": 7, "dst": 9}]',
        '{"src": {"0": 7, "1": 8, "2": 7}, "dst": {"0": 8, "1": 9, "2": 9}}',
    ],
    ids=["lines", "records", "columns"],
)
def test_json(text):
    found = rows(gzip.compress(text.encode("utf-8-sig")), EDGES, name="a.gz")
    assert [tuple(map(str, row)) for row in found] == LINKS


@pytest.mark.parametrize(
    ("given", "back"), [('"2026-01-05"', "2026-01-05"), (2**64 - 1, str(2**64 - 1))]
)
def test_json_keeps_ids_exact(given, back):
    assert rows(f'{{"user":{given},"attention":1}}\n' * 2, USERS) == [(back, 1)] * 2


@pytest.mark.parametrize(
    ("data", "name", "remedy"),
    [
        ('Creator "x"\ngraph\n[\n node [ id 0 ]\n]', "GML", "NetworkX"),
        ('<?xml version="1.0"?>\n<graphml xmlns="x">', "GraphML", "NetworkX"),
        ('<?xml version="1.0"?>\n<gexf>', "GEXF", "NetworkX"),
        ("*Vertices 2\n1 a\n2 b\n*Arcs\n1 2\n", "Pajek", "NetworkX"),
        ("digraph G {\n1 -> 2\n}", "DOT", "NetworkX"),
        ('{"nodes": [{"id": 1}], "links": []}', "node-link", "NetworkX"),
        (b"Obj\x01\x04\x14avro.codec\0", "Avro", "Parquet"),
        ("<!DOCTYPE html>\n<title>Sign in</title>", "HTML", "download"),
    ],
    ids=named,
)
def test_formats_that_are_not_read_are_named(data, name, remedy):
    message = refusal(data, NO_P)
    assert name in message and remedy in message


@pytest.mark.parametrize("codec", ["zstd", "lz4", "gzip"])
def test_a_stream_is_read_whole_or_refused(codec):
    name = "edges." + {"zstd": "zst", "gzip": "gz"}.get(codec, codec)
    packed = b"".join(pa.compress(text, codec, asbytes=True) for text in (b"7 8\n", b"8 9\n7 9\n"))
    assert rows(packed, NO_P, name=name) == LINKS
    assert "cut short" in refusal(packed[:-6], NO_P, name=name)


def test_text_that_would_not_fit_is_refused_before_it_is_all_unpacked(monkeypatch):
    monkeypatch.setattr(limits, "total_memory", lambda: limits.MEMORY_PER_BYTE << 24)
    packed = gzip.compress(b"1 2\n" * (1 << 20)) * 256  # 1 GB
    message = refusal(packed[:-9], NO_P, name="a.gz")  # its broken end is never reached
    assert "more than 16m" in message and "Parquet" in message
