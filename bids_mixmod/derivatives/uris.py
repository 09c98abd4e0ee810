"""BIDS URIs, by which records name files. The output dataset itself has an empty name."""

from pathlib import Path, PurePath

#: What the URI of a file in the output starts with.
IN_OUTPUT = "bids::"


def split_uri(uri: str) -> tuple[str, PurePath]:
    """Return the name of the dataset in a URI, and the path inside that dataset."""
    _, dataset, relative = uri.split(":", 2)
    return dataset, PurePath(relative)


def output_uri(output_dir: Path, path: Path) -> str:
    """Return the URI of a file in the output."""
    return IN_OUTPUT + path.relative_to(output_dir).as_posix()
