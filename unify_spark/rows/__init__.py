"""Tables to one row for each unit or decision."""
