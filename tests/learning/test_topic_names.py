"""An ad names its topic, or gives weights by name."""

import pyarrow as pa
import pytest

from socialads_spark.campaign.sheet.ads import read_ads
from socialads_spark.campaign.sheet.opening import open_sheet
from socialads_spark.engines.local.engine import LocalEngine
from socialads_spark.errors import InputError
from socialads_spark.progress import Quiet
from socialads_spark.settings import Settings
from socialads_spark.sources.columns.checks import Faults

NAMED = {b"socialads.topics": b'["food, drink", "Music", "sport"]'}
MIX = (0, 0.25, 0.75)


def weights(metadata=NAMED, **columns):
    faults, count = Faults(), len(next(iter(columns.values())))
    terms = {"ad_id": list(map(str, range(count))), "budget": [1] * count, "cpe": [1] * count}
    sheet = open_sheet(LocalEngine(Settings()), pa.table(terms | columns), False, faults, Quiet())
    ads = read_ads(sheet, None, None, 3, metadata)
    faults.raise_any()
    return [ad.topics for ad in ads]


@pytest.mark.parametrize(
    ("columns", "expected"),
    [
        ({"topic": [" music"]}, (0, 1, 0)),
        ({"topics": ["food, drink"]}, (1, 0, 0)),
        ({"topics": ["sport=0.75; Music=0.25"]}, MIX),
        ({"topics": ["sport: 75%, Music: 25%"]}, MIX),
        ({"topics": ["sport:0,75 Music:0,25"]}, MIX),
        ({"topics": ['{"sport": 0.75, "food, drink": 0.25}']}, (0.25, 0, 0.75)),
        ({"topics": [{"sport": 0.75, "Music": 0.25, "food, drink": None}]}, MIX),
        ({"topics": pa.array([{"sport": 0.75, "Music": 0.25}], pa.map_("str", "f8"))}, MIX),
        ({"topics": [["sport", "Music"]]}, (0, 0.5, 0.5)),
        ({"topics": ["sport; Music"]}, (0, 0.5, 0.5)),
        ({"topics": [list(MIX)]}, MIX),
    ],
)
def test_forms_of_an_ads_topics(columns, expected):
    assert weights(**columns) == [expected]


def test_some_ads_may_have_a_topic_and_others_weights():
    assert weights(topic=["sport", None], topics=[None, list(MIX)]) == [(0, 0, 1), MIX]


@pytest.mark.parametrize(
    ("columns", "words"),
    [
        (
            {"topic": ["sprot"]},
            "`topic` has the unknown topic 'sprot' in 1 row. Did you mean 'sport'",
        ),
        ({"topic": ["sport", None]}, "`topic` names no topic in 1 row"),
        ({"topics": ["sport=0.5"]}, "does not add up to 1"),
        ({"topics": [{"sport": 1.5, "Music": -0.5}]}, "holds a weight outside"),
        ({"ctr": [1]}, "name its `topic`: one of 'food, drink', 'Music', 'sport'"),
        ({"topic": ["sport"], "metadata": None}, "the edges' `p` has no names"),
    ],
)
def test_faults_in_topics(columns, words):
    with pytest.raises(InputError, match=words):
        weights(**columns)
