"""Tables and files to one row per unit or decision."""
