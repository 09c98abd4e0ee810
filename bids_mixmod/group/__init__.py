"""Tables and maps across participants, in memory that does not grow with their number."""
