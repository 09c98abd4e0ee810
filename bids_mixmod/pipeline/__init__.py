"""The commands as lists of steps, and the one runner of those steps."""
