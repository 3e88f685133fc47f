"""A spec's table as a DataFrame, with its expressions and its days."""
