"""Cross-fitted predictions for a DataFrame's rows."""
