"""Publishes every experiment's scorecard each morning, for the day before.

Airflow Variables:
  unify_spark_job       the path of jobs/unify_spark_job.py
  unify_spark_specs     a spec file, or a folder of them
  unify_spark_output    a folder, a URI or a catalog.schema
  unify_spark_packages  Delta's Maven coordinates for the cluster's Spark
The connection spark_default names the cluster.
"""

from datetime import UTC, datetime, timedelta

from airflow.providers.apache.spark.operators.spark_submit import SparkSubmitOperator
from airflow.sdk import dag

# A cron run's date is the day on which it fires, and a manual run may have no logical date.
FIRED_ON = "{{ (dag_run.logical_date or dag_run.run_after) | ds }}"


@dag(
    schedule="0 5 * * *",
    start_date=datetime(2026, 1, 1, tzinfo=UTC),
    catchup=False,  # The job itself reads the days of any night that was missed.
    max_active_runs=1,
    default_args={"retries": 2, "retry_delay": timedelta(minutes=15)},
    doc_md=__doc__,
)
def unify_spark_nightly() -> None:
    SparkSubmitOperator(
        task_id="nightly",
        name="unify-spark-nightly",
        application="{{ var.value.unify_spark_job }}",
        packages="{{ var.value.unify_spark_packages }}",
        application_args=[
            "nightly",
            "{{ var.value.unify_spark_specs }}",
            f"--as-of={FIRED_ON}",
            "--lag-days=1",
            "--output={{ var.value.unify_spark_output }}",
        ],
    )


unify_spark_nightly()
