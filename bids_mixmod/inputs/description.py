"""What a dataset says of itself."""

from typing import Any

DESCRIPTION = "dataset_description.json"
NAME = "bids-mixmod"


def generator(description: dict[str, Any]) -> str | None:
    """Return the name of the pipeline that wrote a dataset."""
    try:
        return str(description["GeneratedBy"][0]["Name"])
    except (KeyError, IndexError, TypeError):
        return None


def is_ours(description: dict[str, Any]) -> bool:
    """Tell whether a dataset description is one that we wrote."""
    return generator(description) == NAME
