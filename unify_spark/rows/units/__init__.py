"""The way from exposures and events to one row for each unit."""
