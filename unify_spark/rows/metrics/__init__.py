"""What a metric means: the totals that it needs, and its value from them."""
