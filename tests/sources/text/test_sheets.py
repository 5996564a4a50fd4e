import datetime
import math

import pyarrow as pa
import pytest

from socialads_spark.sources.columns.schemas import ADS, CLICKS, USERS
from tests.sources.text.reading import read, refusal, rows, xlsx

CLEAN = "ad_id,budget,cpe,ctr\n007,1200,0.5,0.02\nCafé,80.5,2,\n"
EXPECTED = [("007", 1200.0, 0.5, 0.02), ("Café", 80.5, 2.0, None)]
HEADER = ["ad_id", "budget", "cpe", "ctr"]


def budget(cell, cpe="2", delimiter=";", **settings):
    text = f'ad_id;budget;cpe\na;"{cell}";"{cpe}"\n'.replace(";", delimiter)
    return rows(text, ADS, **settings)[0][1]


@pytest.mark.parametrize(
    "data",
    [
        CLEAN,
        *(CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")),
        *(CLEAN.replace(",", mark) for mark in (";", "\t", "|", " , ")),
        "sep=;\r\nAD ID;Budget;CPE;CTR\r\n007;1.200,00 €;0,5;2 %\r\nCafé;80,5;2;\r\n",
        'Ad budget cpe,,,\n,,,\nCampaign,Budget,CPE,CTR\n007,"$1,200.00",$.50,2%\n\nCafé,80.5,2,',
        'ad, budget, cpe, ctr, note\n"007", 1200, 0.5, 0.02, "a\nb, ""c"""\nCafé,80.5,2,,5" ad\n',
        "#,ad_id,budget,cpe,ctr\n1,007,1200,0.5,0.02\n# a note\n2,Café,80.5,2,\n",
        f"```csv\n{CLEAN}```\n",
        CLEAN + "Total,1280.5,,\n",
        xlsx(Sheet=[["Plan"], [], HEADER, *EXPECTED]),
        xlsx(Notes=[["See next"]], Plan=[HEADER, ["007", "$1,200.00", 0.5, "2%"], EXPECTED[1]]),
        xlsx(Old=[HEADER, ["x", 1, 1]], Ads=[HEADER, *EXPECTED]),
    ],
    ids=lambda data: data if isinstance(data, str) else "bytes",
)
def test_forms_of_one_sheet(data):
    assert rows(data, ADS) == EXPECTED


@pytest.mark.parametrize("quote", ["", '"'])
def test_ids_come_back_as_typed(quote):
    ids = [
        "#1",
        "# 2",
        "%3",
        "007",
        "NA",
        "null",
        "-5",
        "9007199254740993",
        "李 雷",
        "12e45",
        "1.0",
    ]
    text = "user_id,attention\n" + "".join(f"{quote} {user} {quote},1\n" for user in ids)
    assert rows(text, USERS) == [(user, 1.0) for user in ids]


def test_workbook_numbers_are_exact():
    sheet = xlsx(Sheet=[HEADER, [7, 1.234, 1e-7, 0.1 + 0.7], [999_999_999_999_999, 1e20, 1, 1]])
    assert rows(sheet, ADS) == [("7", 1.234, 1e-7, 0.1 + 0.7), ("999999999999999", 1e20, 1, 1)]


@pytest.mark.parametrize(
    "cell", [10**15 + 1, 2**60, "1.2E+17", "1.23457e+11", 1.1, datetime.date(2026, 3, 1)]
)
def test_mangled_ids_are_refused(cell):
    message = refusal(xlsx(Sheet=[["user", "attention"], [], [cell, 1]]), USERS)
    assert "Format the column as text" in message


@pytest.mark.parametrize(
    ("cell", "settings", "value"),
    [
        ("1,200", {"cpe": "0.5"}, 1200),
        ("1,200", {"cpe": "0,5"}, 1.2),
        ("1.200", {"cpe": "0,5"}, 1200),
        ("1.200", {"cpe": "0,5", "delimiter": ","}, 1200),
        ("1.200", {"delimiter": ","}, 1.2),
        ("1.200", {"decimal": ","}, 1200),
        ("1.200", {"decimal": "."}, 1.2),
        ("1,200", {"decimal": "."}, 1200),
        ("0.25", {"decimal": ","}, 0.25),
        ("0,125", {}, 0.125),
        ("$1,200", {}, 1200),
        ("1.200.000", {}, 1_200_000),
        ("1\u202f200,5", {}, 1200.5),
        ("CHF 1'200.50", {}, 1200.5),
        ("₹1,20,000", {}, 120_000),
        ("-$5", {}, -5),
        ("1,5E+3", {}, 1500),
        ("inf", {}, math.inf),
    ],
)
def test_amounts(cell, settings, value):
    assert budget(cell, **settings) == value


@pytest.mark.parametrize(
    "data",
    [
        "ad_id;budget;cpe\na;1.200;2\n",
        'ad_id,budget,cpe\na,"1,200",2\n',
        "ad_id,budget,cpe\na,1.200 €,2\n",
        "ad_id;budget;cpe\na;1,200;2\nb;1,5;2\nc;1.5;2\n",
        xlsx(Sheet=[HEADER, ["a", "1.200", 0.5]]),
    ],
    ids=lambda data: data if isinstance(data, str) else "xlsx",
)
def test_ambiguous_amounts_name_the_setting(data):
    assert "--decimal" in refusal(data, ADS)


def test_chances():
    text = "ad;user;ctr\na;1;0.7%\na;2;1,000\na;3;NaN\n"
    percent, one, nan = read(text, CLICKS).rows["ctr"].to_pylist()
    assert (percent, one) == (0.007, 1.0) and math.isnan(nan)


def test_topics():
    forms = ["[0.2, 0.8]", "0.2 0.8", "0.2|0.8", "0.2;0.8", "0.2,0.8", "0,2 0,8", "(0,2; 0,8)"]
    cells = {**dict.fromkeys([*forms, "20 %, 80 %"], (0.2, 0.8)), "0,1": (0, 1), "1": (1,)}
    text = "id\tbudget\tcpe\ttopics\nz\t1\t1\t\n" + "".join(f"a\t1\t1\t{c}\n" for c in cells)
    topics = read(text, ADS).rows["topics"]
    assert topics.type == pa.list_(pa.float64())
    assert topics.to_pylist() == [None, *map(list, cells.values())]


def test_all_faults_come_in_one_message():
    text = "ad_id,budget,cpe,topics\n\na,lots,5%,0.5 ?\nb,1.2.3,1,0.5||0.5\nc,1,1,1\n"
    assert [line for line in refusal(text, ADS).splitlines() if line[0] != " "] == [
        "input: `budget` is not a number in 2 rows. Write it like 1200.50.",
        "input: `cpe` is not a number in 1 row. Write it like 1200.50.",
        "input: `topics` is not a list of numbers in 2 rows. Write it like [0.2, 0.8].",
    ]


def test_signs_may_differ_between_rows_that_name_their_currency():
    text = "ad_id,budget,cpe,currency\na,$5,CA$1,cad\nb,¥500,9,JPY\nc,5 kr,1,SEK\n"
    assert rows(text, ADS) == [("a", 5, 1), ("b", 500, 9), ("c", 5, 1)]


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        ("", "no header"),
        (CLEAN.encode("cp1252"), "--encoding cp1252"),
        ("ad_id,budget,cpe\na,$5,€1\n", "both $ and €"),
        ("ad_id,budget,cpe\na,$5,1\nb,¥500,9\n", "column `currency`"),
        ("ad_id,budget,cpe,currency\na,$5,1,EUR\n", "both $ and EUR"),
        ("ad_id,budget,cpe,daily_budget\na,5,1,#N/A\n", "`daily_budget` is not a number"),
        (xlsx(Sheet=[[*HEADER, "end"], ["a", 1, 1, 1, "#REF!"]]), "`end` holds an error"),
        (xlsx(Sheet=[[*HEADER, "daily_budget"], ["a", 1, 1, 1, "=B2/7"]]), "#CALC!"),
        ("Plan\nad;budget;price\na;1;2\n", "the table has ['ad', 'budget', 'price']"),
        ("ad_id,budget,Budget,cpe\na,1,2,3\n", "could each be `budget`"),
        ("ad_id,budget,cpe\na,1,200.00,2\n", "in quotes"),
        ('ad_id,budget,cpe,note\na,1,2,"open\nb,1,2,x\n', "does not close"),
        ('ad_id,budget,cpe\n"a,1,2\nb",1,2\n', "broken over lines"),
        ("a,1,2\nad_id,budget,cpe\nb,1,2\n", "Move the header"),
        ("ad_id,budget,cpe,CTR (%)\na,1,2,0.5\n", "percentages or fractions"),
        ("ad_id,budget,cpe\nЛюди,1,2\n".encode("cp1251"), "--encoding"),
        (CLEAN.encode() + b"Th\xe9,1,2,\n", "--encoding"),
        (b"PAR1\x15\x04\x00\x00\x15\x10", "Parquet file"),
        (b"\x07\x15\x04\x00\x00\x15\x10", "neither text nor a workbook"),
        (xlsx(May=[HEADER], June=[HEADER]), "Name the one to read `ads`"),
        (xlsx(Sheet=[HEADER, *[[]] * 9000, {"XFD": 1}]), "stray cell"),
    ],
    ids=lambda value: value if isinstance(value, str) else "bytes",
)
def test_refusals_name_their_cause(data, cause):
    assert cause in refusal(data, ADS)


def test_bytes_of_another_encoding_matter_only_where_they_are_read():
    assert rows("ad,budget,cpe,note\na,1,2,Café\n".encode("cp1252"), ADS) == [("a", 1, 2)]
    assert rows(CLEAN.encode("cp1252"), ADS, encoding="cp1252") == EXPECTED


def test_the_encoding_setting_serves_files_that_are_not_utf8():
    text = "user,attention\nЮлия,1\n"
    for data in (text.encode("cp1251"), text.encode(), text.encode("utf-16")):
        assert rows(data, USERS, encoding="cp1251") == [("Юлия", 1)]
    assert "klingon" in refusal(text.encode("cp1251"), USERS, encoding="klingon")
