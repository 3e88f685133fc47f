"""A log's importance weights, and its model of the reward."""
