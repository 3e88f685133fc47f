"""The subcommands: their arguments, what they call, and what they print."""
