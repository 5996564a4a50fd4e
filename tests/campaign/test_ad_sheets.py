"""Sheets of ads as ad systems export them: each is read as its clean twin, or says what to do."""

import re
import shlex

import pyarrow as pa
import pyarrow.csv
import pytest

from socialads_spark import InputError, allocate, preview, review
from socialads_spark.sources.advice import HEADING
from tests.support.command import socialads
from tests.support.markets import SURE, events, loners, noon

NOW = "2026-04-07"
SHOES = {"ad_id": "shoes", "budget": 60, "cpe": 1.5, "start": "2026-04-09", "end": "2026-04-14"}
TEA = {"ad_id": "tea", "budget": 80, "cpe": 2.5, "start": "2026-04-03", "end": "2026-04-10"}
DAILY = SHOES | {"budget": None, "daily_budget": 12}
ENDLESS = DAILY | {"end": None}
AUDIENCES = {"audience": ["run", "hike", "bought", "a, b"], "user_id": [1, 2, 3, 4]}


def renamed(row, **names):
    return {names.get(name, name): cell for name, cell in row.items()}


def without(row, *names):
    return {name: cell for name, cell in row.items() if name not in names}


def terms(ads, **settings):
    return preview(ads, now=NOW, audiences=AUDIENCES, **settings)["ads"]


def followed(error, settings):
    """Return the settings with the first flag that a message advises."""
    flag, value = re.search(
        r"""--(columns|sheet|where) ((?:"[^"]*"|'[^']*'|[^\s,])+)""", str(error)
    ).groups()
    return settings | {flag: [*settings.get(flag, ()), shlex.split(value.rstrip("."))[0]]}


PLAIN = {
    "a type beside the budget": (
        [SHOES | {"budget": 12, "Budget period": "Per day"}, TEA | {"Budget period": "Lifetime"}],
        [DAILY, TEA],
    ),
    "a mode in capitals": (
        [
            SHOES | {"budget": 12, "budget_mode": "BUDGET_MODE_DAY"},
            TEA | {"budget_mode": "BUDGET_MODE_TOTAL"},
        ],
        [DAILY, TEA],
    ),
    **{
        f"{end} for no end": ([ENDLESS | {"end": end}], [ENDLESS])
        for end in ("2037-12-30", "2099-01-01", "Ongoing", "No end date")
    },
    **{
        f"the list {cell}": ([TEA | {"audience": cell}], [TEA | {"audience": ["run", "hike"]}])
        for cell in ("run;hike", "run | hike", '["run", "hike"]', "{run,hike}", "['run', 'hike']")
    },
    "a name with a comma": ([TEA | {"audience": "a, b"}], [TEA | {"audience": ["a, b"]}]),
    "a zone for each row": (
        [TEA | {"end": "2026-04-10 06:00", "Account time zone": "(GMT+09:00) Asia/Tokyo"}],
        [TEA | {"start": "2026-04-03T00:00+09:00", "end": "2026-04-10T06:00+09:00"}],
    ),
    "a model of prices": (
        [SHOES | {"pricing_model": "CPC"}, TEA | {"pricing_model": "cpm"}],
        [SHOES, without(TEA, "cpe") | {"cpm": 2.5}],
    ),
    "a group in two spellings": (
        [SHOES | {"exclusion_group": "Cars"}, TEA | {"exclusion_group": "cars"}],
        [SHOES | {"exclusion_group": "Cars"}, TEA | {"exclusion_group": "Cars"}],
    ),
    "words for pacing": (
        [SHOES | {"pacing": "EVENLY"}, TEA | {"pacing": "AsFastAsPossible"}],
        [SHOES, TEA | {"pacing": "asap"}],
    ),
}
OPEN = {
    "millionths": ([renamed(TEA | {"budget": 80_000_000}, budget="budgetMicros")], [TEA]),
    "cents": ([renamed(TEA | {"cpe": 250}, cpe="cpe_cents")], [TEA]),
    "other names for the dates": (
        [renamed(SHOES, start="Flight starts (UTC)", end="Stops on")],
        [SHOES],
    ),
    "a day's spend": ([renamed(DAILY, daily_budget="daily_spend_cap")], [DAILY]),
    "zeros for the other budget": (
        [DAILY | {"budget": 0}, TEA | {"daily_budget": 0}],
        [DAILY, TEA],
    ),
    "excluded segments": (
        [TEA | {"Excluded segments": "bought"}],
        [TEA | {"excluded_audience": ["bought"]}],
    ),
    "a zero end": ([ENDLESS | {"end": 0}], [ENDLESS]),
    "a start": ([renamed(SHOES, start="launch_day")], [SHOES]),
    "an end": ([renamed(DAILY, end="Expires")], [DAILY]),
    "a daily cap": ([TEA | {"Daily cap": 9}], [TEA | {"daily_budget": 9}]),
    "an audience": ([TEA | {"Audience targeted": "run"}], [TEA | {"audience": "run"}]),
    "a suppression": ([TEA | {"suppression": "bought"}], [TEA | {"excluded_audience": "bought"}]),
    "a zero": ([renamed(DAILY | {"budget": 0}, budget="lifetime_budget")], [DAILY]),
    "prices in millionths too": (
        [renamed(TEA | {"budget": 80_000_000, "cpe": 2_500_000}, budget="budget_micros")],
        [TEA],
    ),
    "a reported cpm": ([TEA | {"CPM": 7.5}], [TEA]),
    "ranks": (
        [SHOES | {"priority": 2, "tier": "Guaranteed"}, TEA | {"priority": 8, "tier": "Remnant"}],
        [SHOES | {"priority": 4}, TEA | {"priority": 1}],
    ),
    "a hold": (
        [
            SHOES | {"status": "ACTIVE", "review_status": "On hold"},
            TEA | {"status": "ACTIVE", "review_status": "Approved"},
        ],
        [TEA],
    ),
    "a history": (
        [
            SHOES | {"state": "paused", "version": 2},
            SHOES | {"state": "enabled", "version": 1},
            TEA | {"state": "paused", "version": 1, "budget": 5},
            TEA | {"state": "enabled", "version": 2},
        ],
        [TEA],
    ),
    "ads under one campaign": (
        [renamed(row, ad_id="line_item_id") | {"campaign_id": "spring"} for row in (SHOES, TEA)],
        [SHOES, TEA],
    ),
}


def as_file(rows, folder):
    names = dict.fromkeys(name for row in rows for name in row)
    pyarrow.csv.write_csv(
        pa.table({n: [row.get(n) for row in rows] for n in names}), folder / "ads.csv"
    )
    return folder / "ads.csv"


@pytest.mark.parametrize("is_file", [False, True])
@pytest.mark.parametrize("name", PLAIN)
def test_a_plain_meaning_is_read(name, is_file, tmp_path):
    sheet, twin = PLAIN[name]
    assert terms(as_file(sheet, tmp_path) if is_file else sheet) == terms(twin)


@pytest.mark.parametrize("is_file", [False, True])
@pytest.mark.parametrize("name", OPEN)
def test_an_open_meaning_stops_the_run_and_its_advice_gives_the_clean_result(
    name, is_file, tmp_path
):
    (sheet, twin), settings = OPEN[name], {}
    sheet = as_file(sheet, tmp_path) if is_file else sheet
    for _ in range(3):
        try:
            found = terms(sheet, **settings)
            break
        except InputError as error:
            settings = followed(error, settings)
    assert settings and found == terms(twin)


def test_a_condition_on_the_status_revives_no_paused_ad():
    with pytest.raises(InputError, match="--sheet latest=version"):
        terms(OPEN["a history"][0], where="ads:state = 'enabled'")


def test_one_error_gives_a_config_that_settles_a_whole_export(tmp_path):
    ad = without(TEA, "start", "end") | {
        "budget": {"currencyCode": "usd", "microAmount": 80_000_000},
        "schedule": {"start": TEA["start"], "end": TEA["end"]},
        "targeting": {"excluded_custom_audiences": [{"id": "bought", "name": "Buyers"}]},
        "Ad status": "ACTIVE",
    }
    sheet = [ad, ad | {"ad_id": "old", "Ad status": "ARCHIVED"}]
    with pytest.raises(InputError) as caught:
        terms(sheet)
    (tmp_path / "run.toml").write_text(str(caught.value).partition(HEADING)[2])
    twin = TEA | {"excluded_audience": "bought", "currency": "USD"}
    assert terms(sheet, config=tmp_path / "run.toml") == terms([twin])


@pytest.mark.parametrize(
    ("sheet", "words"),
    [
        ([TEA | {"currency": "Dollar"}], "no ISO 4217 code"),
        ([TEA | {"frequency_cap": 0}], "not a whole number from 1"),
        ([TEA | {"frequency_cap": 1.5}], "not a whole number from 1"),
        ([TEA | {"pacing": "frontloaded"}], "neither even nor asap"),
        ([DAILY | {"end": 46130}], "count of days"),
        ([DAILY | {"Daily cap": 9}], "--columns ads.daily_budget=daily_budget"),
        ([TEA | {"weekly_budget": 9}], "only limit to keep"),
        ([TEA | {"budget": 80_000_000}], "may be in micros"),
        ([TEA | {"cpe": 0}], "`cpe` is zero"),
        ([TEA | {"budget_type": "MONTHLY"}], "`budget_type` says that an amount is 'monthly'"),
        (
            [
                ad | {"budget_group": "g", "group_budget": 9, "currency": code}
                for ad, code in ((SHOES, "USD"), (TEA, "JPY"))
            ],
            "'g' mixes",
        ),
    ],
)
def test_a_term_that_cannot_be_kept_is_refused(sheet, words):
    with pytest.raises(InputError, match=words):
        terms(sheet)


@pytest.mark.parametrize(("term", "flag"), [("end", "--now"), ("audience", "--audiences")])
def test_a_term_needs_its_flag_unless_it_is_empty_or_set_aside(term, flag):
    ad = without(TEA, "start", "end")
    with pytest.raises(InputError, match=f"`{term}` cannot be kept without {flag}"):
        preview([ad | {term: "2020-01-01"}])
    assert preview([ad | {term: None}])["ads"] == preview([ad])["ads"]
    assert (
        preview([ad | {term: "x"}], columns={f"ads.{term}": "none"})["ads"] == preview([ad])["ads"]
    )


def test_our_own_zeros_still_stop_an_ad():
    found = preview([TEA | {"daily_budget": 0}, SHOES | {"daily_budget": 5}], now=NOW)
    assert [ad["daily_budget"] for ad in found["ads"]] == [5, 0] and not found["warnings"]


@pytest.mark.parametrize("end", ["2037-12-30", "2060-01-01"])
def test_a_far_end_holds_where_nothing_else_paces_the_ad(end):
    sheet = [TEA | {"end": end, "pacing": "asap", "budget": 25}]
    run = allocate(loners(40), sheet, now=NOW, **SURE).run
    assert run["seeds"] == 10
    assert any(end in warning and "`daily_budget`" in warning for warning in run["warnings"])


def test_a_report_with_metrics_brings_no_doubt():
    metrics = {"Reporting starts": NOW, "Reporting ends": NOW, "Amount spent": 4, "Avg. CPM": 3}
    metrics |= {"Audience size": 9000, "Budget remaining": 5, "Daily frequency cap": 2}
    found = preview([ENDLESS | metrics], now=NOW, audiences=AUDIENCES)
    assert found["unused"] == list(metrics) and not found["warnings"]


def test_members_who_have_left_are_not_seeded():
    audiences = [
        {"audience": "run", "user_id": u, "membership": m}
        for u, m in enumerate(["member", "opted_out"])
    ]
    settings = {"now": NOW, "audiences": audiences, **SURE}
    with pytest.raises(InputError, match="`membership` holds") as caught:
        allocate(loners(4), [TEA | {"audience": "run"}], **settings)
    result = allocate(loners(4), [TEA | {"audience": "run"}], **followed(caught.value, settings))
    assert result.allocations["user_id"].to_pylist() == [0]


def spent(ads, log, **settings):
    return allocate(loners(40), ads, now=NOW, shown=log, engaged=log, **SURE | settings).run[
        "spent"
    ]


@pytest.mark.parametrize(
    ("ours", "logged", "message"),
    [
        ("120000000000000123", "1.2E+17", "lost digits"),
        ("1234", "urn:ad:1234", "looks like '1234'"),
        ("007", 7, "'7' looks like '007'"),
        ("1234", "1,234", "looks like '1234'"),
        ("Green Tea", "greentea", "looks like 'Green Tea'"),
        ("tea", "cmp_tea", "looks like 'tea'"),
    ],
)
def test_a_log_that_only_looks_like_the_ads_is_refused(ours, logged, message):
    with pytest.raises(InputError, match=message) as refusal:
        spent([TEA | {"ad_id": ours}], events(logged, range(10), noon(-3)))
    lines = [line for line in str(refusal.value).splitlines() if not line.startswith(" ")]
    assert len(lines) == len(set(lines))


def test_a_preview_gives_no_click_rate_where_the_sheet_has_none():
    found = preview([TEA | {"ctr": None}, SHOES | {"ctr": 0.02}], now=NOW)["ads"]
    assert {ad["ad_id"]: ad["ctr"] for ad in found} == {TEA["ad_id"]: None, SHOES["ad_id"]: 0.02}


@pytest.mark.parametrize("wrong", ["ads", "log"])
def test_the_other_id_column_is_named(wrong):
    sheet, log, settings = [TEA], events("tea", range(10), noon(-3)), {}
    if wrong == "ads":
        sheet = [TEA | {"ad_id": "spring", "flight_id": "tea"}]
    else:
        log = events("banner 3", range(10), noon(-3)).append_column("lineItemId", log["ad_id"])
    for _ in range(3):
        try:
            found = spent(sheet, log, **settings)
            break
        except InputError as error:
            settings = followed(error, settings)
    assert settings and found == 25


def test_the_command_shows_the_terms_and_the_unused_columns(tmp_path):
    sheet = as_file([renamed(DAILY, daily_budget="Daily budget") | {"Owner": "[red]"}], tmp_path)
    text = socialads("preview", "--ads", sheet, "--now", NOW, "--zone", "Asia/Tokyo").out
    assert "2026-04-15 00:00 JST" in text and "daily_budget from `Daily budget`" in text
    assert "Columns left unused: `Owner`." in text
    (ad,) = socialads("preview", "--ads", sheet, "--now", NOW, "--json").json["ads"]
    assert ad["end"] == "2026-04-15T00:00:00+00:00"


def reviewed(ads, log, **settings):
    found = review(loners(40), ads, shown=log, engaged=log, now=NOW, engine="local", **settings)
    return [row["billed"] for row in found["ads"]]


def with_cells(log, **cells):
    return pa.table(
        {name: log[name] for name in log.column_names}
        | {n: [c] * len(log) for n, c in cells.items()}
    )


def test_paused_and_free_ads_are_reviewed():
    house = without(TEA, "budget", "end") | {
        "ad_id": "house",
        "cpe": 0,
        "status": "completed",
        "is_house": True,
    }
    ads = [house, TEA | {"status": "paused", "audience": "run"}, {"ad_id": "unpriced"}]
    assert reviewed(ads, events("tea", range(10), noon(-1))) == [0, 25, 0]


def test_a_logs_amounts_are_in_the_sheets_unit_and_currency():
    log, cents = events("tea", range(10), noon(-1)), TEA | {"budget": 8000, "cpe": 250}
    assert reviewed([TEA], with_cells(log, billed_amount_micros=400_000)) == [4]
    assert reviewed([cents], with_cells(log, billed_amount=40), sheet={"amounts": "cents"}) == [4]
    with pytest.raises(InputError, match="`billed_amount` does not say its unit"):
        named = renamed(cents, budget="budget_cents", cpe="cpe_cents")
        reviewed([named], with_cells(log, billed_amount=40))
    assert reviewed([TEA | {"currency": "EUR"}], with_cells(log, currency="eur")) == [25]
    with pytest.raises(InputError, match="has rows in JPY"):
        reviewed([TEA | {"currency": "EUR"}], with_cells(log, currency="JPY"))
