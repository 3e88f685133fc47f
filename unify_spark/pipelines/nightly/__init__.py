"""Brings stored state up to a day, and publishes its scorecards."""
