from unify_spark.cli import main

main()
