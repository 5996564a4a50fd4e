PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
DIST ?= dist
AIRFLOW := .venv-airflow
PINNED := conf/constraints.txt
INSTALL := $(BIN)/python -m pip install --quiet --constraint $(PINNED) --editable

.PHONY: demo quick test test-spark35 test-spark40 test-numba test-airflow lint bench headline dist pins

$(VENV)/.core: pyproject.toml $(PINNED)
	test -x $(BIN)/python || $(PYTHON) -m venv $(VENV)
	$(INSTALL) .
	touch $@

$(VENV)/.test: $(VENV)/.core
	$(INSTALL) '.[spark,test]'
	touch $@

$(VENV)/.bench: $(VENV)/.core
	$(INSTALL) '.[spark,bench]'
	touch $@

.venv-spark%/.ready: pyproject.toml conf/spark%-constraints.txt
	test -x $(@D)/bin/python || $(PYTHON) -m venv $(@D)
	$(@D)/bin/python -m pip install --quiet --constraint conf/spark$*-constraints.txt \
		--editable '.[spark,test]'
	touch $@

# Airflow's Spark provider brings pyspark-client, which installs over pyspark's files.
$(AIRFLOW)/.ready: conf/airflow-requirements.txt
	test -x $(AIRFLOW)/bin/python || $(PYTHON) -m venv $(AIRFLOW)
	$(AIRFLOW)/bin/python -m pip install --quiet --requirement $<
	$(AIRFLOW)/bin/python -m pip install --quiet --no-deps --upgrade \
		--target $(AIRFLOW)/oldest-provider apache-airflow-providers-apache-spark==6.0.2
	touch $@

demo: $(VENV)/.core
	$(BIN)/socialads demo

quick: $(VENV)/.test
	$(BIN)/python -m pytest -m "not spark and not browser and not slow" $(ARGS)

test: $(VENV)/.test
	$(BIN)/python -m pytest $(ARGS)

# Two releases of numba would keep discarding each other's kernels in one cache.
test-spark35 test-spark40: test-%: .venv-%/.ready
	NUMBA_CACHE_DIR=$(abspath .venv-$*/kernels) .venv-$*/bin/python -m pytest -m spark $(ARGS)

# The oldest numba that pyproject.toml allows, with the numpy that it needs, in front of the pins.
OLD_NUMBA := $(abspath $(VENV))/oldest-numba
test-numba: $(VENV)/.test
	test -d $(OLD_NUMBA) || $(BIN)/python -m pip install --quiet --target $(OLD_NUMBA) numba==0.61.0
	PYTHONPATH=$(OLD_NUMBA) NUMBA_CACHE_DIR=$(OLD_NUMBA)/kernels $(BIN)/python -m pytest \
		tests/diffusion/test_views.py tests/planning/test_shared_sweeps.py $(ARGS)

test-airflow: $(VENV)/.test $(AIRFLOW)/.ready
	AIRFLOW_VENV=$(abspath $(AIRFLOW)) $(BIN)/python -m pytest \
		tests/platforms/test_airflow.py tests/platforms/test_weekly_dag.py $(ARGS)

lint: $(VENV)/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: $(VENV)/.bench
	$(BIN)/python -m benchmarks $(ARGS)

headline: $(VENV)/.core
	$(BIN)/python -m benchmarks.headline $(ARGS)

# Pins the newest releases that pyproject.toml allows. Run the tests before committing them.
pins:
	$(PYTHON) -m venv --clear build/pins
	build/pins/bin/python -m pip install --quiet uv
	build/pins/bin/uv pip compile pyproject.toml --quiet --all-extras --universal --upgrade \
		--python-version 3.11 --no-annotate --custom-compile-command "make pins" -o $(PINNED)

# For --py-files and for Databricks. A pure-Python wheel is a zip of the package already.
dist:
	rm -f $(DIST)/socialads_spark-*.whl
	$(PYTHON) -m pip wheel --quiet --no-deps --wheel-dir $(DIST) .
	cp $(DIST)/socialads_spark-*.whl $(DIST)/socialads_spark.zip
