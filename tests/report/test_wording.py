import pytest

from socialads_spark.progress import name_some
from socialads_spark.report import wording


@pytest.mark.parametrize(
    ("share", "shown"),
    [(0.9199, "91%"), (0.99999, "99%"), (0.29, "29%"), (0.9, "90%"), (1.0, "100%"), (None, "n/a")],
)
def test_a_guarantee_is_rounded_down(share, shown):
    assert wording.percent_at_least(share) == shown


@pytest.mark.parametrize(
    ("number", "shown"), [(1234567.891, "1,234,567.89"), (0.00042, "0.00042"), (-1e-13, "0.00")]
)
def test_amounts_keep_small_values_and_drop_rounding_error(number, shown):
    assert wording.amount(number) == shown


@pytest.mark.parametrize(
    ("share", "confidence", "sentence"),
    [
        (0.5, 0.9999999, "This is at least 50% of the best possible (99.9999% confidence)."),
        (0.5, 1.0, "This is at least 50% of the best possible (by a bound that needs no sample)."),
        (0.009, 0.999, "No share of the best possible is proven."),
        (float("nan"), 0.999, "No share of the best possible is proven."),
    ],
)
def test_the_proof_claims_no_more_than_is_known(share, confidence, sentence):
    assert wording.proof({"proven_share": share, "bound_confidence": confidence}) == sentence


@pytest.mark.parametrize(
    ("name", "shown"),
    [
        ("春\u3000セール", "'春\u3000セール'"),
        ("می\u200cروم", "'می\u200cروم'"),
        ("a\u202e\u2069\x1b\nb", r"'a\u202e\u2069\x1b\nb'"),
        ("\ufeffad\xa0", r"'\ufeffad\xa0'"),
        ("it's", '"it\'s"'),
        ("", "''"),
        (7, "7"),
    ],
)
def test_a_name_is_quoted_as_spelt_but_for_controls_and_invisible_ends(name, shown):
    assert name_some([name]) == shown
