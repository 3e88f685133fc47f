"""Before a test: its power, and its false-positive rate. No Spark."""
