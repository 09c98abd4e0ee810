"""One file of a study, with whose it is and what tells it from their others."""

from dataclasses import dataclass

from ..inputs.source import Source
from ..names import PREFIX, Name
from ..spaces import unpadded
from ..tables import Row

#: The entities in which a participant's repeats of one measurement differ, with their plain names.
REPEATS = {"ses": "session", "run": "run", "acq": "acquisition", "dir": "direction"}
#: The start of the name of a folder of FitLins, which holds one step of a model.
NODE = "node-"


@dataclass(frozen=True, eq=False)
class ParticipantFile:
    """One participant's maps in one file, or their volume in a stack of all participants."""

    source: Source
    participant: str  #: such as `sub-01`
    #: Those in `REPEATS`, and any others that its name or its row gives.
    entities: dict[str, str]
    #: What all files of one test must share. Files that differ in it are never tested together.
    kind: dict[str, str]
    #: Other parts of its path, such as folders. One that tells a participant's maps apart belongs
    #: to an analysis of its own. Others, such as the folder of a site, do not matter.
    marks: tuple[str, ...]
    volume: int | None = None  #: in a stack, counted from 0
    row: Row | None = None  #: of the table, if that lists the files themselves
    fault: str = ""  #: why it cannot be used

    @classmethod
    def in_bids(cls, source: Source, fault: str = "") -> "ParticipantFile":
        """Return the file of a source whose BIDS name says whose it is and of what."""
        name = source.name
        entities = dict(name.entities)
        if "taskcontrast" in entities:  # As HALFpipe calls it.
            entities["contrast"] = entities.pop("taskcontrast")
        passed_over = "sub", "res", "space", "cohort", PREFIX, *REPEATS
        kind = {key: value for key, value in entities.items() if key not in passed_over}
        kind |= {"space": str(name.space), "layout": layout_of(name)}

        marks = [str(source.dataset), *source.unusual_folders]
        if PREFIX in entities:
            marks.append(entities[PREFIX])
        if "res" in entities:
            marks.append(f"res-{unpadded(entities['res'])}")
        return cls(source, f"sub-{entities['sub']}", entities, kind, tuple(marks), fault=fault)

    @property
    def repeat(self) -> dict[str, str]:
        """Its session, run and so on."""
        return {key: self.entities[key] for key in REPEATS if key in self.entities}

    def __str__(self) -> str:
        if self.volume is None:
            return str(self.source.path)
        return f"{self.source.path}, volume {self.volume + 1}"


def layout_of(name: Name) -> str:
    """Return what tells volumes from each format of surface."""
    return name.extension if name.is_surface else "volume"
