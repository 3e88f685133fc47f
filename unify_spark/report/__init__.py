"""Scorecards for people and programs to read. No Spark."""
