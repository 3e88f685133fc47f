"""A week of nightly runs over raw exposures and orders, with late rows and a missed night."""

from datetime import timedelta
from pathlib import Path

from pyspark.sql import SparkSession

from unify_spark.api import jobs
from unify_spark.demo import shop
from unify_spark.engine import sql
from unify_spark.errors import UnifySparkError
from unify_spark.report import terminal, text
from unify_spark.report.html import report_page
from unify_spark.store.results import Results

MISSED_NIGHT = 3


def show(spark: SparkSession, folder: Path) -> str:
    if folder.exists() and (folder.is_file() or any(folder.iterdir())):
        raise UnifySparkError(f"{folder} is not an empty folder; name a new one")
    folder.mkdir(parents=True, exist_ok=True)
    spec, store = folder / "checkout.yaml", str(folder / "results")
    spec.write_text(shop.SPEC)
    tables, nights = shop.tables(spark), []
    for night in range(shop.DAYS):
        day = shop.FIRST_DAY + timedelta(night)
        arrived = f"arrives {'=' if night else '<='} {sql.date(day)}"
        for name, table in tables.items():
            table.where(arrived).drop("arrives").write.mode("append").parquet(str(folder / name))
        if night == MISSED_NIGHT:
            nights.append((str(day), "missed", "", ""))
            continue
        scorecard = jobs.nightly(spec, as_of=day, output=store)
        row = scorecard.row("revenue")
        decision = text.decision(scorecard.decisions[0])
        nights.append(
            (str(day), decision, f"{row.n_treatment + row.n_control:,}", text.effect(row))
        )
    fresh = jobs.run(spec, as_of=day).row("revenue")
    results, names = Results(spark, store), ["checkout"]
    page = report_page(scorecard, results.history(names), earlier=results.past_decisions(names))
    (folder / "report.html").write_text(page, encoding="utf-8")
    return terminal.rendered(
        [
            f"The new checkout raises order value by {shop.TRUE_LIFT:.0%}. "
            "A tenth of orders arrive two days late.",
            "",
            terminal.plain_table(("night", "decision", "users", "revenue"), nights, labels=2),
            "",
            f"The last night's estimate is {row.estimate:.12f}; "
            f"from scratch it is {fresh.estimate:.12f}.",
            f"The spec, the tables and report.html are in {text.printable(str(folder))}.",
        ]
    )
