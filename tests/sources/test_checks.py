"""A column that is checked by its distinct values reads as one that is checked row by row."""

import uuid
from decimal import Decimal

import pyarrow as pa
import pytest

from socialads_spark.sources.columns.checks import Checked, Faults

COLUMNS = {
    "no rows and no type": pa.chunked_array([], pa.null()),
    "no chunks": pa.chunked_array([], pa.string()),
    "only nulls": pa.nulls(2),
    "text": pa.chunked_array([["b", "a", ""], ["--", None, "b", ""]]),
    "integers": pa.array([7, None, 7, 8], pa.int32()),
    "floats": pa.array([7.0, 2.0**60, 7.0]),
    "decimals": pa.array([Decimal("7.00"), Decimal("7.50")]),
    "dictionary": pa.array(["a", "b", "a"]).dictionary_encode(),
    "lists": pa.array([["a"], ["a", "b"], []]),
    "uuids": pa.array([uuid.UUID(int=7).bytes] * 2, pa.uuid()),
}


@pytest.mark.parametrize("column", COLUMNS.values(), ids=COLUMNS)
def test_coded_text_has_the_values_and_the_faults_of_text(column):
    coded, plain = (Checked("shown", pa.table({"ad_id": column}), Faults()) for _ in range(2))
    values, places = coded.coded_text("ad_id")
    assert values.take(places).to_pylist() == plain.text("ad_id").to_pylist()
    assert coded.faults.found == plain.faults.found
