"""The stars' edges as lakes lay them out. Each function fills a folder, and returns the source."""

import json

import pyarrow as pa
from deltalake import write_deltalake
from pyarrow import feather, orc

from tests.support.stars import EDGES, EDGES_PER_AD, changed, saved

# A deleted user, who would be the best seed.
STALE = pa.table({"src": [66] * 3, "dst": [67, 68, 69], "p": [1.0] * 3})


def write(folder, files):
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        if isinstance(content, str):
            (folder / name).write_text(content)
        else:
            saved(content, folder / name)
    return folder


def delta_partition(folder):
    def of_day(rows, day):
        return changed(rows, day=[day] * len(rows), place=["it's a/b"] * len(rows))

    write_deltalake(folder, of_day(STALE, 2), partition_by=["day", "place"])
    write_deltalake(
        folder, pa.concat_tables([of_day(STALE, 1), of_day(EDGES, 2)]), mode="overwrite"
    )
    return folder / "day=2" / "place=it%27s a%2Fb"


def delta_version(folder):
    for rows in (STALE, EDGES, STALE):
        write_deltalake(folder, rows, mode="overwrite")
    return f"{folder}@v1"


def beside_markers(folder):
    beside = ["manifest", "unload_manifest.json", "day=1_$folder$", "a.csv.metadata", "README.md"]
    return write(folder, {"day=1/000000_0": EDGES} | dict.fromkeys(beside, "{}"))


def users_as_folders(folder):
    parts = {"src=10/source=web/a.parquet": EDGES[:3], "src=20/source=app/a.parquet": EDGES[3:]}
    return write(folder, {name: rows.drop_columns("src") for name, rows in parts.items()})


def header_in_the_first_part(folder):
    parts = {
        "part-02": "p,dst,src\n1.0,11,10\n",
        "part-03": "",
        "part-10": "1.0,12,10\n1.0,13,10\n",
        "part-11": "src,dst,p\n20,21,1\n20,22,1\n",
    }
    return write(folder, parts)


def glob(folder):
    write(folder, {"a/e-1.parquet": EDGES[:3], "b/e-2.parquet": EDGES[3:], "b/old.parquet": STALE})
    return f"{folder}/{{a,b}}/e-[0-9]*"


def list_of_paths(folder):
    write(folder, {"a.parquet": EDGES[:3], "old.parquet": STALE})
    write_deltalake(folder / "b", EDGES[3:])
    return [str(folder / "a.parquet"), folder / "b"]


def orc_parts(folder):
    folder.mkdir()
    for number, rows in enumerate((EDGES[:3], EDGES[3:])):
        orc.write_table(rows, folder / f"00000{number}_0")
    return folder


def arrow_file(folder):
    feather.write_feather(EDGES, folder)
    return folder


def json_parts(folder):
    lines = [json.dumps(row) + "\n" for row in EDGES.to_pylist()]
    return write(folder, {"a.json": "".join(lines[:4]), "b.json": lines[4], "_SUCCESS": ""})


def databricks_writes(folder):
    """Write 1 was replaced by 2, one of whose tasks ran twice. 3 failed, and 4 lost its marks."""
    part = "part-0000{1}-tid-{0}-5e3c-7-1-c000.snappy.parquet".format
    files = {part(1, 0): STALE, part(2, 0): EDGES[:3], part(2, 1): STALE, part(3, 0): STALE}
    files |= {part(4, 0): EDGES[3:], "_started_2": "", "_started_3": "", "_committed_3": ""}
    files["_committed_1"] = json.dumps({"added": [part(1, 0)], "removed": []})
    files["_committed_2"] = json.dumps({"added": [part(2, 0)], "removed": [part(1, 0)]})
    write(folder / "day=1", files)
    return folder


def renamed_column(folder):
    later = EDGES[3:].rename_columns(["src", "dst", "probability"])
    return write(folder, {"a.parquet": EDGES[:3], "b b%.parquet": later, "c.parquet": EDGES[:0]})


def widened_column(folder):
    narrow = changed(EDGES[:3], dst=EDGES["dst"][:3].cast("int32"))
    return write(folder, {"a.parquet": narrow, "b.parquet": EDGES[3:]})


LAYOUTS = {
    layout.__name__: layout
    for layout in (
        delta_partition,
        delta_version,
        beside_markers,
        users_as_folders,
        header_in_the_first_part,
        glob,
        list_of_paths,
        orc_parts,
        arrow_file,
        json_parts,
        databricks_writes,
        renamed_column,
        widened_column,
    )
}


def _with_an_ad_in(name):
    return {"a.parquet": EDGES, "b.parquet": EDGES, f"{name}.parquet": EDGES_PER_AD}


# What Spark leaves of a result with no rows.
EMPTY_RESULTS = {
    "a mark": {"_SUCCESS": ""},
    "a mark for each day": {"day=1/_SUCCESS": "", "day=2/_SUCCESS": ""},
    "an empty part": {"_SUCCESS": "", "part-00000-5e3c-c000.json": ""},
}
_LOOSE = {"day=1/a.parquet": EDGES, "day=1/b.parquet": STALE}
_ICEBERG = {"metadata/v2.metadata.json": "{}"} | {f"data/{k}": v for k, v in _LOOSE.items()}
_DELTA = {"_delta_log/00000000000000000000.json": "{}"} | _LOOSE
# What must be refused: the files, the path within their folder, and words of the message.
REFUSED = {
    "hudi": ({".hoodie/hoodie.properties": "x"} | _LOOSE, "", "table of Hudi"),
    "hudi partition": ({".hoodie/hoodie.properties": "x"} | _LOOSE, "day=1", "table of Hudi"),
    "iceberg": (_ICEBERG, "", "table of Iceberg"),
    "iceberg data": (_ICEBERG, "data/day=1", "table of Iceberg"),
    "a delta file": (_DELTA, "day=1/a.parquet", "inside the Delta table"),
    "a glob in delta": (_DELTA, "*/*.parquet", "inside the Delta table"),
    "delta below": ({f"x/{k}": v for k, v in _DELTA.items()}, "", "holds Delta tables"),
    "a glob over delta": ({f"x/{k}": v for k, v in _DELTA.items()}, "*/*/a*", "holds Delta tables"),
    "hive acid": ({"delta_0000001_0000001_0000/bucket_00000": "x"}, "", "transactional Hive"),
    "a failed write": ({"part-0-tid-7-a.parquet": EDGES, "_started_7": ""}, "", "no files of data"),
    "a damaged commit": ({"part-0-tid-7-a.parquet": EDGES, "_committed_7": "{"}, "", "damaged"),
    "an unfinished write": ({"_temporary/0/a.parquet": EDGES}, "", "no files of data"),
    "a column in later files": (_with_an_ad_in("b"), "", "differ in their columns"),
    "a column in earlier files": (_with_an_ad_in("a"), "", "differ in their columns"),
    "a glob of nothing": (_LOOSE, "*.csv", "there is nothing at"),
    "a version of files": (_LOOSE, "day=1@v0", "no Delta table"),
    "another width": ({"a.csv": "src,dst,p\n1,2,1\n", "b.csv": "3,4\n"}, "", "should have 3 cells"),
    "another header": (
        {"a.csv": "src,dst\n1,2\n", "b.csv": "x,y\n3,4\n"},
        "",
        "not the first part's",
    ),
    "a late header": ({"a.csv": "1,2\n", "b.csv": "dst,src\n3,4\n"}, "", "unlike the first part"),
}
