"""The tables that a command prints when it ends."""

import sys
from datetime import datetime
from typing import TYPE_CHECKING, Any

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from socialads_spark.lake.statements import CAUSES, MONEY
from socialads_spark.play.standings import Standings
from socialads_spark.progress import name_some
from socialads_spark.report import verdicts, wording
from socialads_spark.report.ads import ads_with_value
from socialads_spark.report.market import by_need
from socialads_spark.report.wording import amount
from socialads_spark.status import REMEDIES, Status

if TYPE_CHECKING:
    from socialads_spark.lake.results import RunTables
    from socialads_spark.reviewing.statements import Statements

NARROWEST_NAME_COLUMN = 12


def print_summary(tables: "RunTables", console: Console) -> None:
    """Print each ad's result, the totals, and what to change where a budget was missed."""
    run, ads = tables.run, ads_with_value(tables)
    if run["now"]:
        return _print_market(run, by_need(ads), console)
    money = {"Budget": "budget", "Value": "value", "Std err": "value_stderr"}
    if wording.is_paced(run):
        money = {"Budget": "budget", "Spent": "spent", "Planned": "planned", "Left": "left"}
    if run["expected_miss"] is not None and not wording.later_waves(run):
        money = {"Budget": "budget", "Miss": "expected_miss"} | money
    table = _table_of_ads(ads, money, console)
    totals = [
        "" if column == "value_stderr" else amount(sum(ad[column] for ad in ads))
        for column in money.values()
    ]
    fine = f"{sum(ad['status'] not in REMEDIES for ad in ads):,} of {len(ads):,}"
    fine += " on pace" if wording.later_waves(run) else " met"
    table.add_row("Total", *totals, f"{run['seeds']:,}", fine, style="bold")
    _print_whole(table, console)
    for line, style in _closing_lines(run, ads):
        console.print(_literal(line, console, style), soft_wrap=True)


def _print_market(run: dict[str, Any], ads: list[dict[str, Any]], console: Console) -> None:
    money = {"Budget": "budget", "Spent": "spent", "Planned": "planned"}
    money["Forecast"] = "forecast_billing"
    listed = [ad for ad in ads if ad["status"] != Status.ENDED]
    table = _table_of_ads(listed, money, console)
    totals = {column: sum(ad[column] for ad in listed) for column in money.values()}
    table.add_row("Total", *map(amount, totals.values()), f"{run['seeds']:,}", style="bold")
    _print_whole(table, console)
    share = wording.percent_of(run["forecast_billing"], run["budget"])
    lines = [(f"The market is forecast to bill {share} of its budgets.", "bold")]
    if ended := len(ads) - len(listed):
        lines.append((f"That counts {wording.counted(ended, 'ad')} that ended, not listed.", ""))
    lines += [(f"Broken limit: {sentence}", "red") for sentence in run["broken_limits"]]
    for advice in dict.fromkeys(ad["advice"] for ad in listed if ad["advice"]):
        names = name_some(ad["ad_id"] for ad in listed if ad["advice"] == advice)
        lines.append((f"{advice[0].upper()}{advice[1:]} ({names}).", "yellow"))
    for line, style in lines:
        console.print(_literal(line, console, style), soft_wrap=True)


def _table_of_ads(ads: list[dict[str, Any]], money: dict[str, str], console: Console) -> Table:
    table = _table("Ad", *money, "Seeds")
    table.add_column("Status")
    for ad in ads:
        needs_a_person = ad["status"] in REMEDIES or ad["behind_because"]
        table.add_row(
            _literal(ad["ad_id"], console),
            *(amount(ad[column]) for column in money.values()),
            f"{ad['seeds']:,}",
            _literal(ad["status"], console, "yellow" if needs_a_person else "green"),
        )
    table.add_section()
    return table


def print_comparison(rows: list[dict[str, Any]], console: Console) -> None:
    """Print one line per algorithm, in the order given."""
    money = {"Revenue": "revenue", "Utility": "utility", "Regret": "regret"}
    if any(row["attention_cost"] for row in rows):
        money = {"Attention cost": "attention_cost"} | money
    table = _table(
        "Algorithm", "Seeds", "Miss %", "Billing", *money, "Regret %", "Proven", "Seconds"
    )
    for row in rows:
        table.add_row(
            _literal(row["algorithm"], console),
            f"{row['seeds']:,}",
            wording.miss_share(row),
            amount(row["expected_billing"]),
            *(amount(row[column]) for column in money.values()),
            wording.regret_share(row),
            wording.percent_at_least(row["proven_share"]),
            f"{row['seconds']:,.1f}",
        )
    _print_whole(table, console)
    key = (
        "Miss and billing are of a single campaign, the rest of the average one; % is of all "
        f"budgets. Proven: at least this share of {wording.best_possible(rows[0])}."
    )
    console.print(Text(key, "dim"), soft_wrap=True)


def print_standings(standings: Standings, console: Console) -> None:
    """Print one line for each planner, and then whether their differences are noise."""
    summary = standings.summary()
    money = {"Billed": "billed", "Given away": "given_away", "Shortfall": "shortfall"}
    table = _table("Planner", "Billed %", *money, "Impressions", "Runaways", "Over first, 90%")
    for number, row in enumerate(summary["planners"]):
        table.add_row(
            _literal(verdicts.label(row), console),
            wording.percent_of(row["billed"], summary["budget"]),
            *(f"{row[column]:,.0f}" for column in (*money.values(), "impressions")),
            f"{row['runaways']:,.1f}",
            verdicts.range_text(row) if number else "",
        )
    _print_whole(table, console)
    lines = [(f"The budgets add up to {amount(summary['budget'])}.", "")]
    lines += [(sentence, "bold") for sentence in verdicts.verdicts(summary)]
    for line, style in [*lines, (" ".join(verdicts.notes(standings)), "dim")]:
        console.print(_literal(line, console, style), soft_wrap=True)


def print_statements(statements: "Statements", console: Console) -> None:
    """Print a line for each group, or for each ad where there are none, and each currency's sum."""
    from socialads_spark.report.statements import comparison, money, period_of

    counts, amounts = ("impressions", "engagements", *CAUSES), [*MONEY]
    amounts += [
        name for name in ("credits", "adjustment") if any(ad[name] for ad in statements.ads)
    ]
    amounts += ["billed_to_date"] if statements.since else []
    titles = {"paid": "From the ad", "earned": "Through friends"}
    table = _table(
        _literal(statements.by or "Ad", console),
        *(titles.get(name, name.replace("_", " ").capitalize()) for name in (*counts, *amounts)),
    )

    def add(name: str, row: dict[str, Any], style: str = "") -> None:
        code = row["currency"]
        table.add_row(
            _literal(f"{name} ({code})" if code else name, console),
            *(f"{row[count]:,.0f}" for count in counts),
            *("" if row[figure] is None else money(row[figure], code) for figure in amounts),
            style=style,
        )

    for row in statements.groups or statements.ads:
        add(row.get("ad_id") or row["group_name"] or "(none)", row)
    table.add_section()
    for total in statements.totals:
        add("Total", total, "bold")
    console.print(Text(period_of(statements), "bold"))
    _print_whole(table, console)
    for sentence in filter(None, [comparison(statements), *map(wording.causes, statements.totals)]):
        console.print(Text(sentence, "dim"), soft_wrap=True)


def print_sheet(sheet: dict[str, Any], console: Console) -> None:
    """Print the terms that any ad has, and then where each came from."""

    def cell(term: Any) -> str:
        if isinstance(term, datetime):
            return f"{term:%Y-%m-%d %H:%M %Z}"
        if isinstance(term, float):
            return f"{term:,.12g}"
        return " | ".join(term) if isinstance(term, list) else term or ""

    ads = sheet["ads"]
    names = [name for name in ads[0] if any(ad[name] is not None for ad in ads)]
    table = _table(*names)
    for ad in ads:
        table.add_row(*(_literal(cell(ad[name]), console) for name in names))
    _print_whole(table, console)
    read = [f"{ours} from `{own}`" for ours, own in sheet["columns"].items() if ours != own]
    unused = ", ".join(f"`{name}`" for name in sheet["unused"]) or "none"
    for line in [*[f"Read {', '.join(read)}."] * bool(read), f"Columns left unused: {unused}."]:
        console.print(_literal(line, console), soft_wrap=True)


def _closing_lines(run: dict[str, Any], ads: list[dict[str, Any]]) -> list[tuple[str, str]]:
    share = f" ({wording.regret_share(run)} of budgets)" if run["budget"] else ""
    average = f"{amount(run['revenue'])}, regret {amount(run['regret'])}{share}."
    if run["expected_miss"] is None:
        lines = [(f"Revenue {average}", "bold")]
    else:
        lines = [(wording.single_campaigns(run), "bold"), (f"On average: revenue {average}", "")]
    if run["attention_cost"]:
        lines.append((f"Attention cost {amount(run['attention_cost'])}.", ""))
    if waves := wording.later_waves(run):
        lines.append((f"What is left is for the next {wording.counted(waves, 'wave')}.", ""))
    else:
        lines.append((wording.proof(run), ""))
    if advice := wording.advice(run):
        lines.append((advice, "yellow"))
    lines += [(f"Broken limit: {sentence}", "red") for sentence in run["broken_limits"]]
    lines += [
        (f"{status.capitalize()} ({wording.counted(count, 'ad')}): {remedy}.", "yellow")
        for status, count, remedy in wording.remedies(ad["status"] for ad in ads)
    ]
    return lines


def _table(name_heading: str | Text, *number_headings: str) -> Table:
    table = Table(box=box.HORIZONTALS, show_edge=False, pad_edge=False, padding=(0, 0, 0, 1))
    table.add_column(name_heading, overflow="fold")
    for heading in number_headings:
        table.add_column(heading, justify="right")
    return table


def _literal(text: str, console: Console, style: str = "") -> Text:
    """Text that is not read as markup, and that the console's encoding can carry."""
    encoded = wording.visible(text).encode(console.encoding, "backslashreplace")
    return Text(encoded.decode(console.encoding), style)


def _print_whole(table: Table, console: Console) -> None:
    """Left alone, rich cuts cells to fit, and takes a pipe to be 80 columns wide."""
    unbounded = console.options.update_width(sys.maxsize)
    excess = console.measure(table, options=unbounded).maximum - console.width
    if console.is_terminal and excess > 0:
        names = table.columns[0]
        widest = max(
            (console.measure(n, options=unbounded).maximum for n in names.cells), default=0
        )
        names.max_width = max(NARROWEST_NAME_COLUMN, widest - excess)
    table.width = console.measure(table, options=unbounded).maximum
    console.print(table, crop=False)
