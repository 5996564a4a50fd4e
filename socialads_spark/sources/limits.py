"""The limits on an input table. They lie well above what real exports hold."""

from socialads_spark.errors import InputError
from socialads_spark.machine import size_text, total_memory

MOST_ADS = 100_000
MOST_SHEET_ROWS = 10 * MOST_ADS  # of the ads' table, which may be a history
MOST_SHEET_BYTES = 200 << 20
MOST_AUDIENCES = 10_000  # that live ads use
MOST_COLUMNS = 5_000  # with the fields of nested ones
MOST_DEPTH = 32  # of objects and lists within one another
LONGEST_ID = 1_000  # bytes
MEMORY_PER_BYTE = 12  # what reading an edge list of short ids may take, for each byte of its text


def check_limit(count: int, most: int, what: str, remedy: str) -> None:
    if count > most:
        raise InputError(f"it has more than {most:,} {what}, which is the limit. {remedy}")


def check_columns(count: int, depth: int = 0) -> None:
    remedy = "Export only the columns that are needed."
    check_limit(depth, MOST_DEPTH, "levels of nesting", remedy)
    check_limit(count, MOST_COLUMNS, "columns and nested fields", remedy)


def check_rows(table: str, count: int) -> None:
    if table == "ads":
        check_limit(count, MOST_SHEET_ROWS, "rows", f"Give 1 to {MOST_ADS:,} ads.")


def check_text_size(table: str, size: int) -> None:
    limit = total_memory() // MEMORY_PER_BYTE
    limit = min(limit, MOST_SHEET_BYTES) if table == "ads" else limit
    if size > limit:
        raise InputError(
            f"it has more than {size_text(limit)} of text, which is the limit, as text is read "
            "whole. Convert it to Parquet, which is read in pieces (docs/files.md shows how), or "
            "give the DataFrame that spark.read.csv makes of it."
        )
