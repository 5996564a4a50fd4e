"""What exports write where a value is missing."""

import pyarrow as pa
import pyarrow.compute as pc

ALWAYS = ("\\N", "--", " --")  # databases, and ad platforms
# These may be somebody's name, so they are null among numbers only.
AMONG_NUMBERS = (*ALWAYS, "NULL", "null", "Null", "NA", "N/A", "n/a", "<NA>", "None", "-", "\u2014")
AMONG_INTEGERS = (*AMONG_NUMBERS, "nan", "NaN", "NAN")
# In a log, each of these stands for nobody, unless the graph has a user of that name.
NO_USER = (*AMONG_INTEGERS, "", "undefined", "(not set)")


def nulled(text: pa.ChunkedArray, markers: tuple[str, ...] = ALWAYS) -> pa.ChunkedArray:
    marked = pc.is_in(text, pa.array(markers, text.type))
    return pc.if_else(marked, None, text) if pc.any(marked).as_py() else text
