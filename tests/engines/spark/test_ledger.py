"""Statements that one engine closes and the other carries on."""

import shutil

from socialads_spark import review
from tests.reviewing.test_ledger import FORMAT_4, table
from tests.support.ledgers import Book
from tests.support.markets import day


def test_both_engines_bill_and_restate_alike_to_the_minor_unit(spark, tmp_path):
    book, stored = Book(1, currencies=("USD", "JPY")), []
    early = {log: rows[::2] for log, rows in book.logs.items()}
    for engine in ("local", "spark"):
        settings = {"out": shutil.copytree(FORMAT_4, tmp_path / engine), "cores": 2}
        review(**book.tables(**early), now=day(-9), engine="local", **settings)
        review(**book.tables(), since=day(-9), now=day(-4), engine=engine, **settings)
        some = book.tables(book.ads[4:])
        review(**some, since=day(-9), now=day(-4), restate=True, engine=engine, **settings)
        stored.append(table(settings["out"]))
    assert stored[0] == stored[1] and len(stored[0]) == 4 + 16
    assert any(row["adjustment"] for row in stored[1])
