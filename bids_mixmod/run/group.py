"""The group level."""

import logging
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from ..analysis.metrics import read_metrics
from ..errors import UsageError
from ..extensions import split_extension
from ..files import discard_leftovers
from ..group.census import Census
from ..group.kinds import name_of
from ..group.overlap import Overlaps
from ..group.table import group_rows, write_group_table
from ..inputs.filters import Filters
from ..inputs.index import list_participants
from ..inputs.names import label
from ..options import Options
from ..reports.group import write_group_report
from ..results.records import Record, fit_records
from ..results.root import GROUP, register
from .session import Session

LOGGER = logging.getLogger(__name__)


def run_group(
    datasets: Sequence[Path], filters: Filters, options: Options, session: Session
) -> bool:
    """Write the table of all fits, the maps of participants active, and the page."""
    root = options.output_dir
    known = list_participants([d for d in datasets if d.resolve() != root.resolve()])
    with_results = [path.name[4:] for path in root.glob("sub-*") if path.is_dir()]
    if unknown := set(filters.participants) - {*known, *with_results}:
        raise UsageError(f"Unknown participant {', '.join(sorted(unknown))}. Check the label.")
    labels = filters.participants or (*known, *with_results)
    participants = sorted({f"sub-{label(text)}" for text in labels})

    def results(participant: str) -> list[Record]:
        return [r for r in fit_records(root / participant) if not filters.objection(name_of(r))]

    if not any(map(results, participants)):
        raise UsageError(f"{root} has no participant results. Run the participant level first.")
    if options.dry_run:
        for participant in participants:
            session.say(f"{participant}: {len(results(participant))} results")
        return True

    register(root, ())
    folder, page = root / GROUP, root / f"{GROUP}.html"
    table = folder / "group_metrics.tsv"
    folder.mkdir(exist_ok=True)
    page.unlink(missing_ok=True)
    discard_leftovers(table)
    with (
        session.writing(options.output_dir, options.work_dir) as work_dir,
        (work_dir / "runs").open("w+") as spool,
    ):
        census, overlaps = Census(spool), Overlaps(work_dir)

        def rows() -> Iterator[dict[str, Any]]:
            progress = session.progress(len(participants), "Reading")
            for participant in participants:
                yield from _read(root, participant, results(participant), census, overlaps)
                progress(participant)

        write_group_table(table, rows())
        maps, skipped = overlaps.write(folder, f"bids::{table.relative_to(root).as_posix()}")
        _remove_earlier_maps(folder, [file for overlap in maps for file in overlap.files])
        for reason, names in skipped.items():
            more = f" and {len(names) - 1} more" if len(names) > 1 else ""
            LOGGER.info("No group map of %s%s. %s", names[0], more, reason)
        if census.missing.total:
            shown = ", ".join(census.missing.items[:20])
            LOGGER.warning("Participants missing (%d): %s", census.missing.total, shown)
        if census.n_uncorrected:
            LOGGER.warning(
                "Results of z and t maps from an earlier release, with free noise: %d. The "
                "participant level with --overwrite gives the corrected ones.",
                census.n_uncorrected,
            )
        session.say(
            f"Table: {table} ({census.n_fits} fits of {census.n_participants} participants)"
        )
        session.say(f"Maps of participants active: {2 * len(maps)} in {folder}")
        if options.reports:
            write_group_report(page, table, census, maps, skipped)
            session.say(f"Report: {page}")
    session.say(f"Log: {session.log_file}")
    return True


def _read(
    root: Path, participant: str, records: Sequence[Record], census: Census, overlaps: Overlaps
) -> Iterator[dict[str, Any]]:
    usable = []
    for record in records:
        if defect := record.defect():
            LOGGER.warning("%s is left out: %s.", record.path.stem, defect)
            census.unusable.add(f"{record.path.stem}: {defect}.")
            continue
        usable.append(record)
        rows = read_metrics(record.file("metrics"))
        census.add(participant, record, rows)
        yield from group_rows(root, participant, record, rows)
    overlaps.add(usable)
    census.n_participants += bool(usable)
    if not usable:
        census.missing.add(participant)


def _remove_earlier_maps(folder: Path, current: Sequence[Path]) -> None:
    """Remove the maps of an earlier group run, which would pass for this one's."""
    stems = {split_extension(path.name)[0] for path in current}
    for path in folder.glob("*+fraction_statmap.*"):
        if split_extension(path.name)[0].removesuffix(".json") not in stems:
            path.unlink()
