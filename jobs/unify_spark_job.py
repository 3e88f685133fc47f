"""For spark-submit. It takes the command's own arguments:

spark-submit jobs/unify_spark_job.py run SPEC --as-of 2026-03-31
"""

from unify_spark.cli import main

if __name__ == "__main__":
    main()
