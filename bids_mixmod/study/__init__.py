"""A study as its user has it: whose maps the files are, what the table says, and what is tested.

`plan.py` leads from files and a table to the designs, and `reading.py` from those to the values.
"""
