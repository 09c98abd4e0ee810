"""The output dataset: names, records and publishing."""
