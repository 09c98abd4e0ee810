"""What the steps on a single map or BOLD run have in common."""

from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any

from ...derivatives.comparison import URI_SETTINGS
from ...derivatives.naming import Stem
from ...derivatives.record import sources_of
from ...derivatives.root import NO_SUBJECT, TOP
from ...derivatives.step import Step
from ...settings import FILE_SETTINGS
from .inputs import Input

#: A worker's own megabytes, measured and rounded up.
BASE_MB = 250


class OneInputStep(Step):
    """A step on one input.

    Parameters
    ----------
    root, stem, unit
        As for any `Step`.
    taken
        The input.
    recorded
        The settings that change its result, by sidecar key.
    facts
        The keys of those facts of the input that change its result.
    identity
        What tells it from other steps of its kind on the same input and grid.
    derived_uri
        The URI of the maps that it works on, if an earlier step makes them from the input.
    more_fields
        Further fields of its record.
    """

    def __init__(
        self,
        root: Path,
        stem: Stem,
        unit: str,
        taken: Input,
        recorded: dict[str, Any],
        facts: Collection[str],
        identity: Sequence[str] = (),
        derived_uri: str | None = None,
        **more_fields: Any,
    ) -> None:
        self.input = taken
        # A setting's file is an input only of the steps that record that setting.
        files = taken.files.without(FILE_SETTINGS.keys() - recorded.keys())
        for role in filter(files.uris.get, recorded.keys() & URI_SETTINGS):
            recorded = recorded | {role: files.uris[role]}
        resolution = taken.settings.resolution if "VoxelSize" in recorded else None
        metadata = {
            "Sources": sources_of(files.uris, derived_uri),
            **taken.metadata_at(resolution),
            "Resolution": None,  # It is read from the images, once they are there.
            **recorded,
            **{key: fact for key, fact in files.facts.items() if key in facts},
        }
        fields = {
            "Source": taken.uri,
            "Entities": taken.source.name.entities,
            "Suffix": taken.source.name.suffix,
            "Identity": list(identity),
            "Settings": recorded,
            **files._replace(facts={}).fields,
            **more_fields,
        }
        if stem.place in (TOP, NO_SUBJECT):
            self.command = "its command"
        super().__init__(root, stem, unit, fields, metadata)
        self.subject = taken.source.path
        self.failure = taken.failure
