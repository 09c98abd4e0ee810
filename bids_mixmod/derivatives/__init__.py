"""The output dataset: steps, their records, the rule for what is current, and publishing.

It knows no kind of step, except that `old_formats.py` names those that earlier releases wrote.
"""
