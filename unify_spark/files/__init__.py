"""Reads CSV and JSON files, as people save them, into typed columns."""
