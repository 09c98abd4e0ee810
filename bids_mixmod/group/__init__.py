"""The group level: reads participant results, one participant in memory at a time."""
