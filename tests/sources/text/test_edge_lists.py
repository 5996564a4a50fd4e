import bz2
import gzip
import io
import lzma
import zipfile
from pathlib import Path

import pyarrow as pa
import pytest

from socialads_spark.sources.columns.schemas import EDGES
from socialads_spark.sources.text import cells
from tests.sources.text.reading import read, refusal, rows, xlsx

GRAPHS = Path(__file__).parents[4] / "shared" / "graphs"
needs_graphs = pytest.mark.skipif(not GRAPHS.is_dir(), reason=f"no public graphs at {GRAPHS}")
NO_P = EDGES.without("p")
WEIGHTED = [("1", "2", 0.5), ("2", "3", 0.25)]


def zipped(members):
    saved = io.BytesIO()
    with zipfile.ZipFile(saved, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return saved.getvalue()


@needs_graphs
@pytest.mark.parametrize(
    ("name", "schema", "users", "edges", "first", "symmetric"),
    [
        ("soc-Epinions1.txt.gz", EDGES, 75_879, 508_837, ("0", "4"), False),
        ("higgs-retweet_network.edgelist.gz", NO_P, 256_491, 328_132, ("298960", "105232"), False),
        ("out.loc-brightkite_edges", EDGES, 58_228, 214_078, ("1", "2"), True),
        ("musae_twitch_DE_edges.csv", EDGES, 9_498, 153_138, ("0", "9206"), False),
        ("facebook_combined.txt.gz", NO_P, 4_039, 88_234, ("0", "1"), False),
        ("NetHEPT.txt", EDGES, 15_233, 32_235, ("0", "184", 0.2), False),
        ("NetHEPT.txt", NO_P, 15_233, 32_235, ("0", "184"), False),
        ("socfb-Caltech36.mtx", EDGES, 769, 16_656, ("5", "1"), True),
        ("congress.edgelist", EDGES, 475, 13_289, ("0", "4", 0.002105263157894737), False),
        ("congress.edgelist", NO_P, 475, 13_289, ("0", "4"), False),
    ],
)
def test_public_graphs_read_as_shipped(name, schema, users, edges, first, symmetric):
    table = read((GRAPHS / name).read_bytes(), schema, name=name)
    ids = pa.chunked_array(table.rows["src"].chunks + table.rows["dst"].chunks)
    assert (len(ids.unique()), len(table.rows)) == (users, edges)
    assert tuple(table.rows[:1].to_pylist()[0].values()) == first
    assert table.symmetric == symmetric


@needs_graphs
@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("soc-Epinions1.truncated.txt.gz", "cut short"),
        ("higgs-retweet_network.edgelist.gz", "counts"),
    ],
)
def test_public_graphs_that_are_refused(name, cause):
    assert cause in refusal((GRAPHS / name).read_bytes(), EDGES, name=name)


@pytest.mark.parametrize(
    "data",
    [
        "1 2 0.5\n2 3 0.25",
        "  1 \t 2   0.5 \r\n\r\n2\t3\t0.25\r\n",
        "1\t2\t0.5\r2\t3\t.25\r",
        "1,2,0.5\n2,3,0.25\n",
        "1;2;0,5\n2;3;0,25\n",
        "1 2 0,5\n2 3 0,25\n",
        "# edges from a to b\n% more\n1 2 0.5\n# a note, with many words\n2 3 0.25\n",
        '# the "best graph\n1 2 0.5\n# a 5" "note\n2 3 0.25\n',
        "3 2\n1 2 0.5\n2 3 0.25\n",
        "%%MatrixMarket matrix coordinate real general\n% from to p\n3 3 2\n1 2 .5\n2 3 2.5e-1\n",
        "% asym posweighted\n1 2 0.5 1199145600\n2 3 0.25 1199145601\n",
        "1 2 {'weight': 0.5}\n2 3 {'since': 2020, 'weight': np.float64(0.25)}\n",
        "1,2,{'p': 0.5, 'weight': 7}\n2,3,{'p': 0.25}\n",
        "# p dst src\n0.5 2 1\n0.25 3 2\n",
        "# dst src p\n2,1,0.5\n3,2,0.25\n",
        "Links from Ann to Bo\nSource Target Weight\n1 2 50%\n2 3 25%\n",
        '"","from","to","prob"\n"1","1","2",0.5\n"2","2","3",0.25\n',
        '"src" "dst" "p"\n"1" "2" 0.5\n"2"  "3" 0.25\n',
        xlsx(Sheet=[[1, 2, 0.5], [2, 3, 0.25]]),
        xlsx(Sheet=[[], [None, 1, 2, 0.5], [None, 2, 3, 0.25]]),
    ],
    ids=lambda data: data if isinstance(data, str) else "xlsx",
)
def test_forms_of_one_graph(data):
    assert rows(data, EDGES) == WEIGHTED
    assert rows(data, NO_P) == [edge[:2] for edge in WEIGHTED]


@pytest.mark.parametrize(
    ("name", "pack"),
    [
        ("a.gz", gzip.compress),
        ("a.BZ2", bz2.compress),
        ("a.xz", lzma.compress),
        ("a.zip", lambda data: zipped({"a/": "", "a/edges": data})),
    ],
)
def test_compressed_files_are_read_whole_or_not_at_all(name, pack):
    packed = pack(b"1 2 0.5\n2 3 0.25\n")
    assert rows(packed, EDGES, name=name) == WEIGHTED
    assert "name" in refusal(packed, EDGES)
    assert "cut short" in refusal(packed[:-6], EDGES, name=name)


@pytest.mark.parametrize("text", ["", "\n \n", "# nothing\n", "src,dst", "from to\n"])
def test_no_edges(text):
    table = read(text, EDGES).rows
    assert (len(table), table.schema) == (0, pa.schema({"src": pa.string(), "dst": pa.string()}))


@pytest.mark.parametrize("text", ["0 1\n1 2\n", "1 2\n2 3\n3 1\n", "3 2\n1 2\n2 3\n", "5 9\n"])
def test_a_first_edge_is_not_a_size_line(text):
    assert rows(text, EDGES) == [tuple(line.split()) for line in text.splitlines()]


def test_empty_dictionaries_give_no_probability():
    assert rows("1 2 {}\n2 3 {}\n", EDGES) == [("1", "2"), ("2", "3")]
    assert rows("1 2 {}\n2 3 {'weight': 0.5}\n", EDGES) == [("1", "2", None), ("2", "3", 0.5)]


@pytest.mark.parametrize(
    "text",
    [
        "1 2 [0.2, 0.8]\n",
        "1 2 0.2|0.8\n",
        "1,2,0.2;0.8\n",
        "src,dst,p\n1,2,0.2 0.8\n",
        'src,dst,p\n1,2,"0.2,0.8"\n',
        "src,dst,p\n1,2,[0.2,0.8]\n",
    ],
)
def test_a_probability_for_each_topic(text):
    assert rows(text, EDGES) == [("1", "2", [0.2, 0.8])]


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        ("1 2 7\n1 3 7\n2 3 9\n", "--probability"),
        ("# from to weight\n1 2 1\n", "counts"),
        ("1 2 {'weight': 4}\n", "counts"),
        ("3 5\n1 2 0.5\n2 3 0.5\n", "promises 5 edges, but there are 2"),
        ("% sym\n% 3 4 4\n1 2\n", "promises 3 edges"),
        ("# Nodes: 4 Edges: 3\n# FromNodeId\tToNodeId\n1\t2\n", "promises 3 edges"),
        ("%%MatrixMarket matrix coordinate pattern general\n3 3 2\n", "promises 2 edges"),
        ("%%MatrixMarket matrix coordinate pattern general\n3 4 1\n1 4\n", "square"),
        ("%%MatrixMarket matrix array real general\n1 1\n0.5\n", "coordinate"),
        ("% bip unweighted\n1 1\n", "bipartite"),
        ("1 2 0.5\n2 3 0.5\n3", "'3' has 1"),
        ("1 2\n1 3\n3 4 5 6\n", "'3 4 5 6' has 4"),
        ("7 1 2 0.5\n", "4 columns"),
        ("follower,followee\n1,2\n", "--columns edges.src=NAME"),
        ("source,sink\nann,bo\n", "may be a header"),
        ("dst src note\n2,1,0.5\n3,2,0.5\n", "no header fits"),
        ("1,2\nsrc,dst\n2,3\n", "Move the header"),
        ('{"a": 1, "b": 2}\n', "the table has ['a', 'b']"),
        ('{"src": 1, "dst": 2}\n{"src": 1, "d', "no whole JSON file"),
        ("3 4\n0 1\n1 2\n2 0\n0 2\n", "a size line or an edge"),
        ("star fan\nbo cy\n", "may be a header"),
        ("src,dst\n1,2\nMade by the data team\n", "'Made by the data team' has 1"),
        ('"src" "dst"\n"1" 7 8\n', "R's row names"),
        ("source,target,weight\n1,2,1.0\n", "--probability"),
    ],
    ids=lambda value: value if isinstance(value, str) else "zip",
)
def test_refusals_name_their_cause(data, cause):
    assert cause in refusal(data, EDGES)


def test_other_names_are_mapped():
    renamed = {"edges.src": "star", "dst": "fan"}
    assert rows("Fan,Star\n1,2\n", EDGES, renamed=renamed) == [("2", "1")]


@pytest.mark.parametrize("row", ["{0},{1},{2}\n", '"{0}","{1}",{2}\n'])
def test_rows_carry_across_blocks(row, monkeypatch):
    monkeypatch.setattr(cells, "_BLOCK_BYTES", 50)
    edges = [(str(n), str(n + 1), 0.5) for n in range(40)]
    text = "src,dst,p\n\n" + "".join(row.format(*edge) for edge in edges)
    assert rows(text, EDGES) == edges
    assert "src='1', dst='2', p='x'" in refusal(text + row.format(1, 2, "x"), EDGES)
