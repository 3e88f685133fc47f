"""Spark itself: sessions, SQL text, its errors, and locations."""
