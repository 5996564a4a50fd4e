"""Every form and format of a table gives the same campaign."""

from decimal import Decimal
from urllib.parse import quote

import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from deltalake import write_deltalake

from socialads_spark import evaluate
from tests.support.stars import (
    ADS,
    BEST,
    BIG,
    EDGES,
    EDGES_PER_AD,
    SMALL,
    changed,
    pairs,
    refusal,
    run,
    saved,
)

FORMS = {
    "shared": (EDGES, ADS),
    "per ad": (EDGES_PER_AD.take([0, 3, 1, 4, 2]), ADS),
    "per topic": (
        changed(EDGES, p=[[1.0, 0.0]] * 3 + [[0.0, 1.0]] * 2),
        changed(ADS, topics=[[1.0, 0.0], [0.0, 1.0]]),
    ),
}


def as_delta(table, path):
    write_deltalake(path, table, partition_by="ad_id" if "ad_id" in table.column_names else None)
    return path


def as_cells(table):
    return [[str(v) if isinstance(v, list) else v for v in r.values()] for r in table.to_pylist()]


def as_csv(table, path):
    pd.DataFrame(as_cells(table), columns=table.column_names).to_csv(path, index=False)
    return path


def as_xlsx(table, path):
    book = openpyxl.Workbook()
    for row in [["Spring campaign"], [], table.column_names, *as_cells(table)]:
        book.active.append(row)
    book.save(path)
    return path


def as_categories(table, _):
    frame = table.to_pandas()
    return frame.astype({name: "category" for name in frame if name not in ("p", "topics")})


FORMATS = {
    "parquet": saved,
    "delta": as_delta,
    "csv": as_csv,
    "xlsx": as_xlsx,
    "arrow reader": lambda table, _: table.to_reader(max_chunksize=2),
    "pandas": lambda table, _: table.to_pandas(),
    "pandas categories": as_categories,
    "pandas nullable": lambda table, _: table.to_pandas().convert_dtypes(),
    "pandas objects": lambda table, _: table.to_pandas().astype(object),
    "pandas on arrow": lambda table, _: table.to_pandas(types_mapper=pd.ArrowDtype),
    "pandas index": lambda table, _: table.to_pandas().set_index(table.column_names[:2]),
    "pandas kept index": lambda t, _: t.to_pandas().set_index(t.column_names[0], drop=False),
    "polars": lambda table, _: pl.from_arrow(table),
    "polars lazy categories": lambda t, _: (
        pl.from_arrow(t).lazy().cast({pl.String: pl.Categorical})
    ),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("format", FORMATS)
def test_every_form_in_every_format(form, format, tmp_path):
    edges, ads = FORMS[form]
    convert = FORMATS[format]
    result = run(convert(edges, tmp_path / "edges"), convert(ads, tmp_path / "ads"))
    assert pairs(result.allocations) == BEST
    assert (result.run["revenue"], result.run["warnings"]) == (10, [])


@pytest.mark.parametrize("suffix", ["parquet", "csv"])
def test_folders_name_the_ads(suffix, tmp_path):
    for ad, rows in ((BIG, EDGES[:2]), (BIG, EDGES[2:3]), (BIG, EDGES[:0]), (SMALL, EDGES[3:])):
        folder = tmp_path / "day=1" / f"ad_id={quote(ad, safe='')}"
        saved(rows, folder / f"part-{len(rows)}.{suffix}")
    (tmp_path / "_SUCCESS").touch()
    (folder / ".part-2.crc").write_bytes(b"\0\1")
    assert pairs(run(tmp_path).allocations) == BEST


def test_string_views_are_split_by_ad():
    edges = EDGES_PER_AD.take([0, 3, 1, 4, 2])
    views = {n: edges[n].cast("string").cast(pa.string_view()) for n in ("src", "dst", "ad_id")}
    assert pairs(run(changed(edges, **views)).allocations) == [(BIG, "10"), (SMALL, "20")]


def test_narrow_and_decimal_types():
    edges = EDGES.cast(pa.schema({"src": pa.uint8(), "dst": pa.float64(), "p": pa.int8()}))
    ads = changed(ADS, budget=[Decimal("4.00"), Decimal("6.00")], cpe=["1", " 2.0"])
    assert pairs(run(edges, ads).allocations) == BEST


def test_unused_columns_are_not_converted():
    odd = pl.Series("notes", [object()] * 5, pl.Object), pl.Series("hash", range(5), pl.Int128)
    ads = ADS.to_pandas().assign(notes=[1, object()])
    assert pairs(run(pl.from_arrow(EDGES).with_columns(*odd), ads).allocations) == BEST


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_sheet_as_a_european_spreadsheet_saves_it(encoding, tmp_path):
    text = "Frühling;;\r\n\r\nAd ID;BUDGET;CPE;CTR\r\n007;4.800,00 €;1.200,00;100%\r\n;;;\r\n"
    (tmp_path / "ads.csv").write_bytes(f"{text}{SMALL};1,5;0,5;\r\n".encode(encoding))
    result = run(ads=tmp_path / "ads.csv", encoding="cp1252")
    assert pairs(result.allocations) == BEST
    assert result.ad_results["revenue"].to_pylist() == [4800, 1.5]


@pytest.mark.parametrize(
    ("names", "columns"),
    [
        (["Source", "Target", "Weight"], None),
        (["from", "to", "prob"], None),
        (["star", "fan", "chance"], {"src": "star", "edges.dst": "fan", "p": "chance"}),
        (["dst", "src", "p"], "src=dst,dst=src"),
    ],
)
def test_column_names(names, columns):
    assert pairs(run(EDGES.rename_columns(names), columns=columns).allocations) == BEST


def test_a_mapping_is_never_silently_lost():
    assert "`chance` is missing" in refusal(columns={"p": "chance"})
    assert "`dst` is missing" in refusal(columns={"src": "dst"})


def test_a_delta_input_is_read_at_its_latest_version(tmp_path):
    write_deltalake(tmp_path, changed(EDGES, p=[0.0] * 5))
    write_deltalake(tmp_path, EDGES, mode="overwrite")
    summary = run(tmp_path).run
    assert summary["revenue"] == 10
    inputs = summary["inputs"]
    assert (inputs["edges"]["source"], inputs["edges"]["delta_version"]) == (str(tmp_path), 1)
    assert inputs["ads"]["delta_version"] is None


def reach(edges, seed, ad=None, **settings):
    ads = pa.table({"ad_id": ["a"], "budget": [2.0], "cpe": [1.0]} | (ad or {}))
    seeds = pa.table({"ad_id": ["a"], "user_id": [seed]})
    result = evaluate(pa.table(edges), ads, seeds, engine="local", **settings)
    return pytest.approx(result.ad_results["engagements"][0].as_py(), abs=0.025)  # 4 errors


FORK = {"src": [1, 2, 3], "dst": [3, 3, 4], "p": [0.5, 0.25, 0.8]}


@pytest.mark.parametrize(
    ("direction", "probability", "exact"),
    [
        ("influences", None, 1 + 0.8),
        ("follows", None, 1 + 0.5 + 0.25),
        ("both", None, 1 + 0.5 + 0.25 + 0.8),
        ("influences", 0.1, 1.1),
        ("follows", 0.1, 1.2),
        ("both", "0.1", 1.3),
        ("influences", "weighted-cascade", 2),
        ("follows", "weighted-cascade", 3),
        ("both", "weighted-cascade", 4),
    ],
)
def test_direction_and_probability(direction, probability, exact):
    assert reach(FORK, 3, direction=direction, probability=probability) == exact


def test_weighted_cascade_counts_neither_repeats_nor_self_loops():
    edges = {"src": [1, 2, 2, 3], "dst": [3, 3, 3, 3]}
    assert reach(edges, 1, probability="weighted-cascade") == 1.5


def test_a_friendship_listed_both_ways_is_not_doubled():
    assert reach({"src": [1, 2], "dst": [2, 1], "p": [0.5, 0.5]}, 1, direction="both") == 1.5


def test_the_likeliest_of_repeated_edges_counts():
    assert reach({"src": [1, 1, 1], "dst": [2, 2, 2], "p": [0.2, 0.5, 0.3]}, 1) == 1.5


def test_self_loops_and_repeats_are_counted():
    extra = pa.table({"src": [10, 11, 10, 10, 20], "dst": [10, 11, 11, 11, 21], "p": [0.5] * 5})
    summary = run(pa.concat_tables([EDGES, extra])).run
    edges = summary["inputs"]["edges"]
    assert (edges["rows"], edges["self_loops"], edges["repeated_edges"]) == (10, 2, 3)
    assert "2 self-loops" in summary["warnings"][0]
    assert "3 repeated edges" in summary["warnings"][1]


def test_topics_weigh_the_chances():
    assert reach({"src": [1], "dst": [2], "p": [[0.2, 1.0]]}, 1, {"topics": [[0.75, 0.25]]}) == 1.4


def test_topics_that_no_edge_has_earn_a_warning():
    (warning,) = run(ads=FORMS["per topic"][1]).run["warnings"]
    assert "`topics` is ignored" in warning


def test_a_click_rate_comes_from_clicks_then_from_the_ad():
    edge, ad = {"src": [1], "dst": [2], "p": [1.0]}, {"ctr": [0.5]}
    for user, exact in ((1, 0.2), (2, 1.0)):
        clicks = pa.table({"ad_id": ["a"], "user_id": [user], "ctr": [0.1]})
        assert reach(edge, 1, ad, clicks=clicks) == exact
