"""A week of nightly runs over raw exposures and orders, with late rows and a missed night."""

from datetime import date, timedelta
from pathlib import Path

from pyspark.sql import DataFrame, SparkSession

from unify_spark.api import jobs
from unify_spark.engine import sql
from unify_spark.errors import UnifySparkError
from unify_spark.report import terminal, text
from unify_spark.report.html import report_page
from unify_spark.store.results import Results

FIRST_DAY = date(2026, 3, 2)
MISSED_NIGHT = 3
USERS = 40_000
TRUE_LIFT = 0.05

SPEC = """\
name: checkout
source: {path: exposures, time: exposed_at, filter: "experiment = 'checkout'"}
arm: variant
control: old
allocation: {old: 1, new: 1}
unit: user_id
segments: [platform]
sequential: {planned_units: 40000}
facts:
  orders: {path: orders, time: ordered_at}
metrics:
  - {name: revenue, fact: orders, outcome: amount, pre_period_days: 7}
  - {name: orders, fact: orders, outcome: 1, pre_period_days: 7}
"""


def show(spark: SparkSession, folder: Path) -> str:
    if folder.exists() and (folder.is_file() or any(folder.iterdir())):
        raise UnifySparkError(f"{folder} is not an empty folder; name a new one")
    folder.mkdir(parents=True, exist_ok=True)
    spec, store = folder / "checkout.yaml", str(folder / "results")
    spec.write_text(SPEC)
    tables, nights = _tables(spark), []
    for night in range(7):
        day = FIRST_DAY + timedelta(night)
        arrived = f"arrives {'=' if night else '<='} {sql.date(day)}"
        for name, table in tables.items():
            table.where(arrived).drop("arrives").write.mode("append").parquet(str(folder / name))
        if night == MISSED_NIGHT:
            nights.append((str(day), "missed", "", ""))
            continue
        scorecard = jobs.nightly(spec, as_of=day, output=store)
        row = scorecard.row("revenue")
        nights.append(
            (str(day), text.verdict(row), f"{row.n_treatment + row.n_control:,}", text.effect(row))
        )
    fresh = jobs.run(spec, as_of=day).row("revenue")
    history = Results(spark, store).history(["checkout"])
    (folder / "report.html").write_text(report_page(scorecard, history), encoding="utf-8")
    return terminal.rendered(
        [
            f"The new checkout raises order value by {TRUE_LIFT:.0%}. "
            "A tenth of orders arrive two days late.",
            "",
            terminal.plain_table(("night", "verdict", "users", "revenue"), nights, labels=2),
            "",
            f"The last night's estimate is {row.estimate:.12f}; "
            f"from scratch it is {fresh.estimate:.12f}.",
            f"The spec, the tables and report.html are in {text.printable(str(folder))}.",
        ]
    )


def _tables(spark: SparkSession) -> dict[str, DataFrame]:
    start = f"unix_date({sql.date(FIRST_DAY)}) * 86400L"
    users = spark.range(0, USERS, 1, 1).selectExpr(
        "id AS user_id",
        "IF(rand(1) < 0.5, 'new', 'old') AS variant",
        "IF(rand(2) < 0.5, 'ios', 'android') AS platform",
        f"{start} + floor(7 * 86400 * rand(3)) AS entry",
        "exp(0.6 * randn(4)) AS wealth",
    )
    chances = users.selectExpr("*", "explode(sequence(-7, 6)) AS day").selectExpr(
        "*",
        f"{start} + floor((day + rand(5)) * 86400) AS moment",
        "rand(6) AS luck",
        "rand(7) AS delay",
    )
    lift = f"IF(variant = 'new' AND moment >= entry, {1 + TRUE_LIFT}D, 1D)"
    return {
        "exposures": users.selectExpr(
            "'checkout' AS experiment",
            "user_id",
            "variant",
            "platform",
            "timestamp_seconds(entry) AS exposed_at",
            "date_from_unix_date(int(entry DIV 86400)) AS arrives",
        ),
        "orders": chances.where("luck < 0.5 * wealth").selectExpr(
            "user_id",
            "timestamp_seconds(moment) AS ordered_at",
            f"20 * wealth * {lift} AS amount",
            "date_from_unix_date(int(moment DIV 86400) + IF(delay < 0.1, 2, 0)) AS arrives",
        ),
    }
