"""Which earlier results belong to which of a run's inputs."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from pathlib import Path, PurePath

from ..extensions import split_extension
from ..files import identity
from ..inputs.source import Source
from .folder import OutputFolder
from .records import Record, split_uri


def earlier_results(
    folder: OutputFolder, records: Iterable[Record], sources: Sequence[Source]
) -> list[list[Record]]:
    """Return the records of each source: those of its file, or of the file that it used to be."""
    present, gone = defaultdict(list), defaultdict(list)
    for record in records:
        if path := folder.links.present(record.source):
            present[_file(path)].append(record)
        else:
            gone[record.source].append(record)
    found = [present.get(_file(source.path), []) for source in sources]
    # Among equal files, those that have kept their names choose first.
    for test in (_was_converted, _was_moved, _was_renamed):
        for index, source in enumerate(sources):
            fitting = (u for u, own in gone.items() if any(test(folder, r, source) for r in own))
            if not found[index] and (uri := next(fitting, None)):
                found[index] = gone.pop(uri)
    return found


def _file(path: Path) -> tuple[object, str]:
    # Not the file's own identity: git-annex keeps one file for all names with equal content.
    return identity(path.parent), path.name


def _was_converted(folder: OutputFolder, record: Record, source: Source) -> bool:
    """Tell whether a volume has only another ending now, as after gzip."""
    if source.name.is_surface or record.name.is_surface:
        return False
    return _stem(split_uri(record.source)[1]) == _stem(source.relative) and (
        folder.links.dataset_of(record.source) == folder.links.name_at(source.dataset)
    )


def _was_moved(folder: OutputFolder, record: Record, source: Source) -> bool:
    same_name = split_uri(record.source)[1].name == source.path.name
    return (
        same_name
        and record.name.entities == source.name.entities
        and _is_equal(folder, record, source)
    )


def _was_renamed(folder: OutputFolder, record: Record, source: Source) -> bool:
    """A BIDS name says what a map is, so under another it is another input."""
    return (
        bool(source.plain)
        and "sub" not in record.name.entities
        and _is_equal(folder, record, source)
    )


def _is_equal(folder: OutputFolder, record: Record, source: Source) -> bool:
    return record.checksums["Source"] == folder.checksums.known(source.path)


def _stem(path: PurePath) -> PurePath:
    return path.parent / split_extension(path.name)[0]
