"""Simulated data with known effects, and the product at work on it."""
