"""The tables that a command prints when it ends."""

import sys
from collections import Counter
from collections.abc import Iterable, Sequence
from datetime import datetime
from typing import TYPE_CHECKING, Any

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from socialads_spark.campaign.ads import grouped
from socialads_spark.lake.results import RunTables
from socialads_spark.lake.statements import CAUSES, MONEY
from socialads_spark.play.results import Results
from socialads_spark.progress import counted, name_some, visible
from socialads_spark.report import market, verdicts, wording
from socialads_spark.report.ads import ads_with_value
from socialads_spark.report.market import Row
from socialads_spark.report.wording import amount, heading, percent_of
from socialads_spark.status import REMEDIES, Status

if TYPE_CHECKING:
    from socialads_spark.reviewing.statements import Statements

NARROWEST_NAME_COLUMN = 12
Rows = Iterable[Sequence[str | Text]]


def print_summary(tables: RunTables, console: Console) -> None:
    """Print each ad's result, the totals, and what to change where a budget was missed."""
    run = tables.run
    if run["now"]:
        return _print_market(run, market.ads_by_need(tables), console)
    ads, waves = ads_with_value(tables), wording.later_waves(run)
    money = {"Budget": "budget", "Value": "value", "Std err": "value_stderr"}
    if wording.is_paced(run):
        money = {"Budget": "budget", "Spent": "spent", "Planned": "planned", "Left": "left"}
    if run["expected_miss"] is not None and not waves:
        money = {"Budget": "budget", "Miss": "expected_miss"} | money
    fine = f"{sum(ad['status'] not in REMEDIES for ad in ads):,} of {len(ads):,}"
    _print_ads(console, ads, money, f"{fine} {'on pace' if waves else 'met'}")
    share = f" ({wording.regret_share(run)} of budgets)" if run["budget"] else ""
    average = f"{amount(run['revenue'])}, regret {amount(run['regret'])}{share}."
    if run["expected_miss"] is None:
        say(console, f"Revenue {average}", "bold")
    else:
        say(console, wording.single_campaigns(run), "bold")
        say(console, f"On average: revenue {average}")
    if run["attention_cost"]:
        say(console, f"Attention cost {amount(run['attention_cost'])}.")
    later = f"What is left is for the next {counted(waves, 'wave')}."
    say(console, later if waves else wording.proof(run))
    say(console, wording.advice(run), "yellow")
    for sentence in run["broken_limits"]:
        say(console, f"Broken limit: {sentence}", "red")
    for status, count in Counter(ad["status"] for ad in ads).most_common():
        if remedy := REMEDIES.get(status):
            say(console, f"{status.capitalize()} ({counted(count, 'ad')}): {remedy}.", "yellow")


def _print_market(run: Row, ads: list[Row], console: Console) -> None:
    money = {"Budget": "budget", "Spent": "spent", "Planned": "planned"}
    listed = [ad for ad in ads if ad["status"] != Status.ENDED]
    _print_ads(console, listed, money | {"Forecast": "forecast_billing"})
    share = percent_of(run["forecast_billing"], sum(ad["budget"] for ad in ads))
    say(console, f"The market is forecast to bill {share} of its budgets.", "bold")
    if ended := len(ads) - len(listed):
        say(console, f"That counts {counted(ended, 'ad')} that ended, not listed.")
    for sentence in run["broken_limits"]:
        say(console, f"Broken limit: {sentence}", "red")
    for advice, alike in grouped([ad["advice"] or None for ad in listed]).items():
        names = name_some(listed[number]["ad_id"] for number in alike)
        say(console, f"{advice[0].upper()}{advice[1:]} ({names}).", "yellow")


def _print_ads(console: Console, ads: list[Row], money: dict[str, str], verdict: str = "") -> None:
    rows = []
    for ad in ads:
        is_fine = not (ad.get("advice") or ad["status"] in REMEDIES)
        cells = [ad["ad_id"], *(amount(ad[c]) for c in money.values()), f"{ad['seeds']:,}"]
        rows.append([*cells, Text(ad["status"], "green" if is_fine else "yellow")])
    sums = ("" if c == "value_stderr" else amount(sum(ad[c] for ad in ads)) for c in money.values())
    total = ["Total", *sums, f"{sum(ad['seeds'] for ad in ads):,}", verdict]
    print_table(console, ["Ad", *money, "Seeds", "Status"], rows, [total])


def print_comparison(runs: list[Row], console: Console) -> None:
    """Print one line per algorithm, in the order given."""
    cost = ["attention_cost"] if any(run["attention_cost"] for run in runs) else []
    money, rows = ["expected_billing", *cost, "revenue", "utility", "regret"], []
    for run in runs:
        cells = [run["algorithm"], f"{run['seeds']:,}", wording.miss_share(run)]
        cells += [*(amount(run[column]) for column in money), wording.regret_share(run)]
        cells += [wording.percent_at_least(run["proven_share"]), f"{run['seconds']:,.1f}"]
        rows.append(cells)
    headings = ["Algorithm", "Seeds", "Miss %", *map(heading, money), "Regret %", "Proven"]
    print_table(console, [*headings, "Seconds"], rows)
    key = "Miss and billing are of a single campaign, the rest of the average one; % is of all"
    best = wording.best_possible(runs[0])
    say(console, f"{key} budgets. Proven: at least this share of {best}.", "dim")


def print_simulation(results: Results, console: Console) -> None:
    """Print one line for each planner, and then the best, and whether its lead is noise."""
    summary, sums = results.summary(), ("billed", "given_away", "shortfall", "impressions")
    rows, budget, lines = verdicts.ranked(summary), summary["budget"], []
    for row in rows:
        cells = [row["label"], percent_of(row["billed"], budget), *(f"{row[n]:,.0f}" for n in sums)]
        lines.append([*cells, f"{row['runaways']:,.1f}", "" if row["is_best"] else row["range"]])
    over = f"Over {'best' if rows[0]['varied'] else 'ours'}, 90%"
    print_table(console, ["Planner", "Billed %", *map(heading, sums), "Runaways", over], lines)
    say(console, f"The budgets add up to {amount(budget)}.")
    for sentence in (verdicts.answer(rows, budget), *verdicts.verdicts(rows, budget)):
        say(console, sentence, "bold")
    say(console, verdicts.rivals_settings(results, rows))
    say(console, " ".join(verdicts.notes(results)), "dim")


def print_statements(statements: "Statements", console: Console) -> None:
    """Print a line for each group, or for each ad where there are none, and each currency's sum."""
    from socialads_spark.report.statements import comparison, money, period_of

    counts, amounts = ["impressions", "engagements", *CAUSES], [*MONEY]
    amounts += [n for n in ("credits", "adjustment") if any(ad[n] for ad in statements.ads)]
    amounts += ["billed_to_date"] if statements.since else []

    def cells(row: Row) -> list[str]:
        name, code = row.get("ad_id") or row.get("group_name", "Total") or "(none)", row["currency"]
        sums = ("" if row[figure] is None else money(row[figure], code) for figure in amounts)
        return [f"{name} ({code})" if code else name, *(f"{row[n]:,.0f}" for n in counts), *sums]

    say(console, period_of(statements), "bold")
    rows, totals = map(cells, statements.groups or statements.ads), map(cells, statements.totals)
    print_table(console, [statements.by or "Ad", *map(heading, counts + amounts)], rows, totals)
    for sentence in (comparison(statements), *map(wording.causes, statements.totals)):
        say(console, sentence, "dim")


def print_sheet(sheet: Row, console: Console) -> None:
    """Print the terms that any ad has, and then where each came from."""

    def cell(term: Any) -> str:
        if isinstance(term, datetime):
            return f"{term:%Y-%m-%d %H:%M %Z}"
        if isinstance(term, float):
            return f"{term:,.12g}"
        return " | ".join(term) if isinstance(term, list) else term or ""

    ads = sheet["ads"]
    names = [name for name in ads[0] if any(ad[name] is not None for ad in ads)]
    print_table(console, names, ([cell(ad[name]) for name in names] for ad in ads))
    if read := [f"{ours} from `{its}`" for ours, its in sheet["columns"].items() if ours != its]:
        say(console, f"Read {', '.join(read)}.")
    unused = ", ".join(f"`{name}`" for name in sheet["unused"]) or "none"
    say(console, f"Columns left unused: {unused}.")


def say(console: Console, text: str | None, style: str = "") -> None:
    if text:
        console.print(_literal(text, console), style=style, soft_wrap=True)


def print_table(console: Console, headings: Sequence[str], rows: Rows, totals: Rows = ()) -> None:
    """Print names and their figures, with no cell cut. Only the names are ever folded."""
    table = Table(box=box.HORIZONTALS, show_edge=False, pad_edge=False, padding=(0, 0, 0, 1))
    table.add_column(_literal(headings[0], console), overflow="fold")
    for title in headings[1:]:
        table.add_column(title, justify="left" if title == "Status" else "right")
    for section, style in ((rows, ""), (totals, "bold")):
        table.add_section()
        for row in section:
            table.add_row(*(_literal(cell, console) for cell in row), style=style)
    # Left alone, rich cuts cells to fit, and takes a pipe to be 80 columns wide.
    unbounded, names = console.options.update_width(sys.maxsize), table.columns[0]
    excess = console.measure(table, options=unbounded).maximum - console.width
    if console.is_terminal and excess > 0:
        widths = (console.measure(name, options=unbounded).maximum for name in names.cells)
        names.max_width = max(NARROWEST_NAME_COLUMN, max(widths, default=0) - excess)
    table.width = console.measure(table, options=unbounded).maximum
    console.print(table, crop=False)


def _literal(text: str | Text, console: Console) -> Text:
    """Text that is not read as markup, and that the console's encoding can carry."""
    if isinstance(text, Text):
        return text
    return Text(visible(text).encode(console.encoding, "backslashreplace").decode(console.encoding))
