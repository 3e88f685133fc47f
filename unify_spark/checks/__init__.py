"""Moments to reasons to distrust a comparison. No Spark."""
