"""Any bytes give a table or our own error, and what was written is read back."""

import contextlib
import csv
import gzip
import io

from hypothesis import given, settings
from hypothesis import strategies as st

from socialads_spark.errors import InputError
from socialads_spark.sources.columns.schemas import ADS, CLICKS, EDGES, USERS
from tests.sources.text.reading import read, rows, xlsx

quick = settings(max_examples=150, derandomize=True, deadline=None, database=None)
VALID = [
    (b"# note\n3 2\n1 2 0.5\n2 3 0.25\n", EDGES),
    (b"3 4\n0 1\n1 2\n2 0\n0 2\n", EDGES.without("p")),
    (b"%%MatrixMarket matrix coordinate pattern symmetric\n3 3 2\n2 1\n3 2\n", EDGES),
    (b"1 2 {'weight': 0.5}\n2 3 {}\n", EDGES),
    (b'src,dst,p\n1,2,"[0.2, 0.8]"\n', EDGES),
    (gzip.compress(b"1\t2\n", mtime=0), EDGES),
    (b'sep=;\nPlan\nad_id;budget;cpe;topics\n"a";1.200,00;0,5;0,2|0,8\nTotal;1200;;\n', ADS),
    ("user,attention\n007,1\n".encode("utf-16"), USERS),
    (xlsx(Sheet=[["ad", "user", "ctr"], ["a", 7, 0.5]]), CLICKS),
]
PIECES = [*(c.encode() for c in '\n\r\t ,;|"#%{}[]$.-e01\0é\xa0\x1c\x85²'), b"", b"\xff", b"9" * 30]
edits = st.tuples(
    st.integers(0, 10_000), st.integers(0, 8), st.sampled_from(PIECES) | st.binary(max_size=3)
)


def read_or_refuse(data, schema):
    with contextlib.suppress(InputError):
        table = read(data, schema).rows
        table.validate(full=True)
        assert {c.name for c in schema.columns if c.required} <= set(table.column_names)


@quick
@given(st.binary() | st.lists(st.sampled_from(PIECES)).map(b"".join), st.sampled_from([EDGES, ADS]))
def test_arbitrary_bytes(data, schema):
    read_or_refuse(data, schema)


@quick
@given(st.sampled_from(range(len(VALID))), st.lists(edits, min_size=1, max_size=4))
def test_damaged_files(which, changes):
    data, schema = VALID[which]
    for position, length, piece in changes:
        position %= len(data) + 1
        data = data[:position] + piece + data[position + length :]
    read_or_refuse(data, schema)


ids = st.text("ab01 ,;|\t\"'#%[é李", min_size=1).filter(lambda text: text == text.strip())


@quick
@given(st.lists(st.tuples(ids, ids, st.floats(0, 1)), max_size=5), st.sampled_from(",;|\t"))
def test_written_rows_are_read_back(edges, delimiter):
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter).writerows([("src", "dst", "p"), *edges])
    assert rows(text.getvalue(), EDGES) == edges
