"""The one rule for whether a result is current.

A result is current if:

1. its files are there, with their recorded sizes;
2. its settings are those that are asked for;
3. its inputs have their recorded checksums, and still say what was read from them;
4. each input that we made is itself current.

A result that breaks the second clause is the user's to keep, so `refuse_conflicts` stops the
command until --overwrite is given. One that breaks another clause is outdated, and
`Check.why_outdated` says why. It is marked until the next command that plans its step makes it
again.

A file that an option names, such as group maps or a guide, is taken as it is: the fourth clause
does not reach through it. An older revision of a method outdates nothing; see `Step.changes`.
"""

import os
from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from pathlib import Path

from ..errors import InputError, UsageError
from ..inputs.sidecars import read_optional
from ..settings import FILE_SETTINGS, RUN_STAGES, keys_of
from .comparison import URI_SETTINGS, differences, settings_in
from .folder import OutputFolder, Verdict
from .readings import changed_reading
from .record import OUTDATED, RUN_FACTS, InputFiles, Record
from .root import GROUP, place_in_uri
from .step import Step
from .uris import IN_OUTPUT, split_uri

GONE = "its input has left the dataset"
_OTHER_MASK = "its input has another mask now"
#: By role, what has changed, for the roles whose name would not do.
_SUBJECTS = {
    "Source": "input has",
    "Confounds": "confounds table has",
    "GroupMaps": "group maps have",
}
#: The sidecar keys that a result shares with the step that made its maps.
_KEYS_OF_MAPS = [key for key in (*keys_of(*RUN_STAGES), *RUN_FACTS) if key not in URI_SETTINGS]


class Check:
    """Applies the rule to the results in an output folder.

    A job that answers for some `participants` alone looks only at their results and the group's.
    If no input dataset is left, it looks only at the output. Where it cannot look at everything
    that a result was made from, an earlier verdict against that result stands.
    """

    def __init__(self, folder: OutputFolder, participants: Collection[str] | None = None) -> None:
        self._folder = folder
        self._places = None if participants is None else {*participants, GROUP}

    def why_outdated(self, record: Record, planned: Record | None = None) -> str | None:
        """Return why a stored result is outdated, or None if it is current.

        `planned` is the record of the step that a command would run in its place. That has just
        read the inputs, and also knows of those that have newly appeared.
        """
        is_settled = not planned and record.path in self._folder.settled
        reason = None
        if not is_settled:
            reason = (
                _missing_file(record)
                or self._changed_input(record, planned)
                or self._changed_reading(record)
            )
        reason = reason or self._outdated_input(record)
        if reason or planned or is_settled:
            return reason
        return self._standing_verdict(record)

    def verdict_on(self, uri: str) -> Verdict | None:
        """Return why a file that we made is outdated. Return None if it is current, or not ours."""
        if self._places and place_in_uri(uri) == GROUP:
            maker = self._folder.maker_of(self._folder.root / split_uri(uri)[1])
            reason = self.why_outdated(maker) if maker else None
            return Verdict(reason, maker.command) if maker and reason else None
        holder = self._folder.output_holding(uri)
        if not holder:
            return None
        uri_in_holder = IN_OUTPUT + uri.split(":", 2)[2]
        return holder.verdict_on(uri_in_holder, Check(holder).why_outdated)

    def _may_look_at(self, uri: str) -> bool:
        place = place_in_uri(uri)
        if self._places:
            return place in self._places
        return place is not None or not self._folder.inputs_gone

    def _changed_input(self, record: Record, planned: Record | None) -> str | None:
        """Return which of the files that a step has read is gone, or has another content."""
        if planned:
            is_same = planned.fingerprint == record.fingerprint
            return None if is_same else "its inputs have changed since"
        for files in record.inputs:
            for role in files.uris:
                reason = self._changed_file(record, files, role)
                if reason:
                    return reason
        mask = record.checksums.get("Mask")
        return None if self._folder.masks.get(record.source, mask) == mask else _OTHER_MASK

    def _changed_file(self, record: Record, files: InputFiles, role: str) -> str | None:
        if not self._may_look_at(files.uris[role]):
            return None
        path = self._folder.links.found(files.uris[role])
        is_there = path is not None and os.path.lexists(path)
        if role == "Source" and not is_there:
            # A group's result lacks a part of what it was made from, and is not merely left over.
            return f"{GONE} ({split_uri(files.source)[1].name})" if record.unit else GONE
        # An option's file belongs to no study, so nothing follows from its absence.
        if not path or role not in files.checksums or (role in FILE_SETTINGS and not is_there):
            return None
        if not self._folder.checksums.has_changed(
            path, files.checksums[role], files.stamps.get(role)
        ):
            return None
        subject = _SUBJECTS.get(role, f"{role.lower()} has")
        return _naming_input(f"its {subject} changed since", record, files.source)

    def _changed_reading(self, record: Record) -> str | None:
        with suppress(InputError):  # An input that cannot be read is reported by its step.
            if record.inputs and not self._places:
                return changed_reading(self._folder, record)
        return None

    def _outdated_input(self, record: Record) -> str | None:
        """Return which of the inputs that we made was made again, or is outdated itself."""
        upstream = self._folder.upstream_of(record)
        if upstream and upstream.source == record.source and not _share_maps(upstream, record):
            return f"its {upstream.kind} was made again since"
        for uri in filter(self._may_look_at, _inputs_to_follow(record)):
            verdict = self.verdict_on(uri)
            if not verdict:
                continue
            if not record.pools_inputs or verdict.reason == GONE:
                return _naming_input(verdict.reason, record, uri)
            return f"its input {split_uri(uri)[1].name} {verdict.described}"
        return None

    def _standing_verdict(self, record: Record) -> str | None:
        """Return an earlier reason against a result, unless this check can tell that it is gone."""
        earlier = self._folder.noted_reason(record)
        if not earlier and OUTDATED in record.sidecar:
            earlier = "what it was made from has changed since"
        if not earlier:
            return None
        has_checksums = all(files.checksums for files in record.inputs)
        if self._places or self._folder.inputs_gone or not has_checksums:
            return earlier
        # Only a job that has searched for the input's mask can tell that this is mended.
        if earlier == _OTHER_MASK and record.source not in self._folder.masks:
            return earlier
        return None


def refuse_conflicts(folder: OutputFolder, steps: Sequence[Step], remedy: str) -> None:
    """Raise a UsageError if a step would replace what it should not.

    `remedy` says how the user allows that, such as `Add --overwrite`.
    """
    planned = {step.record.path for step in steps}
    refusals = {step: _why_refused(folder, step, planned) for step in steps if not step.failure}
    refused = [step for step, refusal in refusals.items() if refusal]
    if not refused:
        return
    others = f" So were {len(refused) - 1} more." if refused[1:] else ""
    advice = f"{remedy} to replace them, or use a new output folder. {refused[0].new_folder_advice}"
    raise UsageError(f"{refusals[refused[0]]}{others}\n{advice.rstrip()}")


def _why_refused(folder: OutputFolder, step: Step, planned: Collection[Path]) -> str | None:
    """Describe a result that a step would replace, and that the user has asked for otherwise.

    That is one with other settings, or with inputs that are not selected now.
    """
    replaced = earlier_versions(folder, step, planned)
    if step.earlier:
        replaced.insert(0, step.earlier)
    for record in replaced:
        refusal = _other_settings(step, record.settings) or _dropped_inputs(folder, step, record)
        if refusal:
            return f"{record.path} was made with {refusal}"
    if step.earlier:
        return None
    # Without a record, any sidecar that is left of the result tells.
    for role in step.outputs:
        sidecar = read_optional(step.path_of(role, ".json"), quiet=True)
        if "Sources" in sidecar:
            refusal = _other_settings(step, settings_in(sidecar))
            return f"{step.record.path} was made with {refusal}" if refusal else None
    return None


def earlier_versions(folder: OutputFolder, step: Step, planned: Collection[Path]) -> list[Record]:
    """Return the results of the same step that lie under other names than the `planned` records.

    A name can depend on the inputs, as on the spelling of a level. A result of one input keeps its
    name instead, and one of inputs that are not selected now stays beside the new one.
    """
    if not step.record.pools_inputs:
        return []
    return [
        record
        for record in folder.records(step.unit)
        if record.path not in planned and record.is_same_step(step.record)
        if not _dropped_inputs(folder, step, record)
    ]


def _other_settings(step: Step, earlier: dict[str, object]) -> str | None:
    changes = differences(earlier, step.record.settings)
    return f"other settings: {changes}." if changes else None


def _dropped_inputs(folder: OutputFolder, step: Step, earlier: Record) -> str | None:
    """Describe the inputs of an earlier result that a step leaves out, though they are there."""
    if not earlier.pools_inputs:
        return None
    selected = set(map(folder.links.found, step.selected))
    dropped = []
    for files in earlier.inputs:
        path = folder.links.present(files.source)
        if not path or path in selected:
            continue
        verdict = Check(folder).verdict_on(files.source)
        if not verdict:
            dropped.append(files.source)
        elif verdict.reason != GONE:
            return f"an input that cannot be used now: {files.source} {verdict.described}."
    return f"{len(dropped)} inputs that are not selected: {dropped[0]}." if dropped else None


def _missing_file(record: Record) -> str | None:
    damaged = record.damaged_files()
    return f"{damaged[0]} is missing or altered" if damaged else None


def _inputs_to_follow(record: Record) -> Iterator[str]:
    """Yield the URIs of a step's inputs that we may have made."""
    if record.derived_uri:
        yield record.derived_uri
    else:
        yield from (files.source for files in record.inputs)


def _share_maps(upstream: Record, record: Record) -> bool:
    """Tell whether a step on the same input made the very maps that a result was made from.

    The checksum of the maps is not enough, since older records lack it.
    """
    return (
        upstream.maps_checksum == record.maps_checksum
        and upstream.checksums_of_maps == record.checksums_of_maps
        and all(upstream.sidecar.get(key) == record.sidecar.get(key) for key in _KEYS_OF_MAPS)
    )


def _naming_input(reason: str, record: Record, uri: str) -> str:
    """Add to a reason which input it concerns, if the result has many."""
    return f"{reason} ({split_uri(uri)[1].name})" if record.pools_inputs else reason
