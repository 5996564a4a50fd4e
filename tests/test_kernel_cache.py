"""Kernels are compiled once, also where each process has its own install or only a zip."""

import os
import pickle
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import socialads_spark
from socialads_spark.diffusion import layout

PACKAGE = Path(socialads_spark.__file__).parent
SORTS = """
from socialads_spark.diffusion import layout
assert layout.sort_into_bins([2, 0, 1], 3)[0].tolist() == [1, 2, 0]
print(layout.__file__, "compiled" if layout._counting_sort.stats.cache_misses else "cached")
"""
CHANGED_NUMBA = """
from numba.core import caching
kept = vars(caching).pop("FunctionCache")
import socialads_spark.jit.compiled
caching.FunctionCache = kept  # numba itself would use its new name
"""
SPREADS = """
from socialads_spark import allocate
edges = {"src": range(99), "dst": range(1, 100), "p": [0.4] * 99}
ads = [{"ad_id": "a", "budget": 30, "cpe": 1, "end": "2026-01-03"}]
result = allocate(edges, ads, now="2026-01-01")
print(result.allocations["user_id"].to_pylist(), result.run["forecast_billing"])
"""
SLOW_KERNELS = """
from socialads_spark.cli import main
from socialads_spark.diffusion import branching, cascades
from socialads_spark.planning.market import choice
try:
    main(["allocate", "--edges=e.csv", "--ads=a.csv", "--out=out", "--now=2026-01-01"])
except SystemExit:
    kernels = cascades._simulate, branching._sweep_transform, choice._choose
    print([(len(k.stats.cache_hits), len(k.stats.cache_misses)) for k in kernels])
"""


def python(folder, *arguments, **variables):
    kept = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
    env = kept | {name: str(value) for name, value in variables.items()}
    command = [sys.executable, *arguments]
    return subprocess.run(command, cwd=folder, env=env, check=True, capture_output=True, text=True)


def install(folder, as_zip):
    skipped = shutil.ignore_patterns("__pycache__")
    shutil.copytree(PACKAGE, folder / PACKAGE.name, ignore=skipped, copy_function=shutil.copyfile)
    return shutil.make_archive(folder, "zip", folder) if as_zip else folder


def sorts(path, **variables):
    file, how = python(Path(path).parent, "-c", SORTS, PYTHONPATH=path, **variables).stdout.split()
    assert file.startswith(str(path))
    return how


@pytest.mark.parametrize(
    ("as_zip", "variable"), [(False, "NUMBA_CACHE_DIR"), (True, "XDG_CACHE_HOME")]
)
def test_a_second_install_of_the_same_code_compiles_nothing(as_zip, variable, tmp_path):
    cache = {variable: tmp_path / "cache"}
    assert sorts(install(tmp_path / "first", as_zip), **cache) == "compiled"
    assert sorts(install(tmp_path / "second", as_zip), **cache) == "cached"


@pytest.mark.parametrize("is_shared", [True, False])
def test_a_change_in_a_helpers_file_compiles_its_callers_anew(is_shared, tmp_path):
    folder = install(tmp_path / "code", as_zip=False)
    cache = {"NUMBA_CACHE_DIR": tmp_path / "cache"} if is_shared else {}
    assert [sorts(folder, **cache) for _ in range(2)] == ["compiled", "cached"]
    with (folder / PACKAGE.name / "diffusion/graph.py").open("a") as file:
        file.write("# changed\n")
    assert sorts(folder, **cache) == "compiled"
    assert len(list(folder.glob("**/socialads-*"))) == (not is_shared)


@pytest.mark.slow
def test_a_numba_that_lacks_a_private_part_warns_and_gives_the_same_figures(tmp_path):
    usual = python(tmp_path, "-c", SPREADS)
    stock = python(tmp_path, "-c", CHANGED_NUMBA + SPREADS, NUMBA_CACHE_DIR=tmp_path)
    assert "stock way" in stock.stderr and "numba" not in usual.stderr
    assert stock.stdout == usual.stdout != ""


def test_a_kernel_that_travels_in_a_task_keeps_its_cache(tmp_path):
    (tmp_path / "task").write_bytes(pickle.dumps(layout._counting_sort))
    program = "import pickle; print(pickle.load(open('task', 'rb')).stats.cache_path)"
    assert python(tmp_path, "-c", program, NUMBA_CACHE_DIR=tmp_path).stdout.startswith(
        str(tmp_path)
    )


@pytest.mark.slow
def test_the_rehearsal_leaves_the_slow_kernels_as_a_market_needs_them(tmp_path):
    (tmp_path / "e.csv").write_text(
        "src,dst,p\n" + "".join(f"{k},{k + 1},0.2\n" for k in range(99))
    )
    (tmp_path / "a.csv").write_text("ad_id,budget,cpe,end\na,50,1,2026-01-05\n")
    cache = tmp_path / "cache"
    python(tmp_path, "-m", "socialads_spark.cli.rehearsal", NUMBA_CACHE_DIR=cache)
    run = python(tmp_path, "-c", SLOW_KERNELS, NUMBA_CACHE_DIR=cache)
    assert run.stdout.splitlines()[-1] == "[(1, 0), (1, 0), (1, 0)]"
