"""Estimates to intervals, corrections, checks and rows. No Spark."""
