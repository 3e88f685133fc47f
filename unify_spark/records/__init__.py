"""The plain rows that results are made of."""
