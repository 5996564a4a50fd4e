# Databricks notebook source
# MAGIC %md
# MAGIC # Pace a campaign in waves
# MAGIC Serve some seeds, watch who engages, and plan the rest. This notebook plays that on
# MAGIC a made-up campaign whose real chances are not quite those that the planner is given.
# MAGIC
# MAGIC First add the `socialads-spark` wheel to this notebook's environment, or to the cluster's
# MAGIC libraries. Nothing is saved.

# COMMAND ----------

import pandas as pd
import plotly.express as px
from databricks.sdk.runtime import dbutils, display

from socialads_spark import allocate, demo_tables, simulate

dbutils.widgets.text("waves", "5", "Waves")
dbutils.widgets.text("max_seeds", "1000", "Most seeds in the whole campaign")
dbutils.widgets.text("precision", "0.01", "Standard error, as a share of a budget")
dbutils.widgets.text("staging", "", "Staging folder in a volume")

given = {name: value for name, value in dbutils.widgets.getAll().items() if value}
waves = int(given.pop("waves"))
edges, ads = (table.to_pandas() for table in demo_tables().values())

# COMMAND ----------

# MAGIC %md
# MAGIC ## Play
# MAGIC Each wave is told how many are left, who was shown what, and who has engaged. `simulate` is
# MAGIC the ad server, in a world where posts have 0.8 times the appeal that the planner is given.
# MAGIC A wave takes a month, so that its cascades have time to end.

# COMMAND ----------

results = []


def next_wave(day):
    logs = {name: day[name] for name in ("shown", "engaged")}
    results.append(allocate(edges, ads, waves_left=waves - len(results), **logs, **given))
    return results[-1].allocations


start = pd.Timestamp("2026-01-01")
dated = ads.assign(end=start + pd.Timedelta(days=30 * waves - 1, hours=12))
world = {"chances": 0.8, "appeal_deviation": 0, "ctr_deviation": 0}
terms = {"now": start, "wave_length": "30d", "plays": 1, "world": world}
played = simulate(edges, dated, against={"waves": next_wave}, **terms, **given)

rows = [result.ad_results.select("ad_id", "spent").toPandas() for result in results]
last = pd.DataFrame(played["planners"][1]["ads"])
rows.append(last.assign(spent=last.billed + last.given_away))
spend = [spent.merge(ads).assign(wave=wave) for wave, spent in enumerate(rows)]

# COMMAND ----------

# MAGIC %md
# MAGIC ## Spend against budget

# COMMAND ----------

by_wave = pd.concat(spend).assign(share=lambda rows: rows.spent / rows.budget)
labels = {"wave": "Wave", "share": "Spent, as a share of the budget", "ad_id": "Ad"}
lines = px.line(by_wave, x="wave", y="share", color="ad_id", markers=True, labels=labels)
lines.add_hline(1, line_dash="dash", annotation_text="Budget").update_yaxes(tickformat=".0%").show()

# COMMAND ----------

# MAGIC %md
# MAGIC ## What it learnt of each ad's chances

# COMMAND ----------

display(results[-1].ad_results.select("ad_id", "chance_factor").toPandas())
