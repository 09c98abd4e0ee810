"""A space with its cohort, in the spellings of fMRIPrep, TemplateFlow and C-PAC."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field

#: The templates whose maps are resampled by default.
DEFAULT_TEMPLATES = ("MNI152NLin6Asym", "MNI152NLin2009cAsym")
#: The MNI templates in TemplateFlow.
TEMPLATES = (
    *DEFAULT_TEMPLATES,
    *("MNI152Lin", "MNI152NLin6Sym", "MNI152NLin2009cSym", "MNI305", "MNIColin27"),
    *("MNI152NLin2009aAsym", "MNI152NLin2009aSym", "MNI152NLin2009bAsym", "MNI152NLin2009bSym"),
    *("MNIInfant", "MNIPediatricAsym"),
)
#: The standard name for each other spelling of a space. None stands for a run's own space, which
#: file names usually leave out.
_SYNONYMS: dict[str | None, str | None] = {
    **{name.replace("Asym", "ASym"): name for name in TEMPLATES},
    **dict.fromkeys(("func", "run", "bold", "boldref", "sbref")),
    "anat": "T1w",
}
_INDIVIDUAL_SPACES = (
    None,
    "T1w",
    "T2w",
    "session",
    "fsnative",
    "individual",
    "native",
    "orig",
    "scanner",
)
#: FreeSurfer's names for fsaverage at each density.
_FSAVERAGES = {"642": "3", "2562": "4", "3k": "4", "10k": "5", "41k": "6", "164k": ""}
_WITH_COHORT = re.compile(r"(.+?)(?:\+|[:+]?cohort[-+]?)(\d+)")
_MODIFIERS = {"cohort": "cohort", "res": "res", "resolution": "res", "den": "den", "density": "den"}


@dataclass(frozen=True)
class Space:
    """A coordinate space, such as a template with its cohort.

    Equal spaces share their world coordinates. `res` and `den` only choose among the grids and
    meshes of a space, and play no part in comparisons.
    """

    name: str | None
    cohort: str | None = None
    res: tuple[str, ...] = field(default=(), compare=False)
    den: tuple[str, ...] = field(default=(), compare=False)

    @classmethod
    def of(cls, entities: Mapping[str, str]) -> "Space":
        """Return the space that a file's name gives."""
        name, cohort = entities.get("space"), entities.get("cohort")
        if match := _WITH_COHORT.fullmatch(name or ""):
            name, cohort = match.groups()
        return cls(_SYNONYMS.get(name, name), cohort and unpadded(cohort))

    @classmethod
    def parse(cls, text: str) -> "Space":
        """Read an option's value, such as `MNIInfant:cohort-2:res-1`, or raise a ValueError."""
        start = re.sub(r"^(space|tpl)-", "", text.strip().rstrip("/"))
        name, *modifiers = re.split(rf":|[_/](?=(?:{'|'.join(_MODIFIERS)})-)", start)
        found: dict[str, list[str]] = {key: [] for key in _MODIFIERS.values()}
        for key, _, value in (modifier.partition("-") for modifier in modifiers):
            if key not in _MODIFIERS or not value:
                raise ValueError(f"{text} has a part other than cohort-N, res-N and den-N")
            found[_MODIFIERS[key]].append(unpadded(value))
        if not name or len(found["cohort"]) > 1:
            raise ValueError(f"{text} must name one template, and at most one cohort")
        space = cls.of(
            {"space": name} | ({"cohort": found["cohort"][0]} if found["cohort"] else {})
        )
        return cls(space.name, space.cohort, tuple(found["res"]), tuple(found["den"]))

    @property
    def is_shared(self) -> bool:
        """Whether it is a standard space, in which coordinates correspond across participants."""
        return self.name not in _INDIVIDUAL_SPACES

    def covers(self, other: "Space") -> bool:
        """Tell whether `other` is this space, or a cohort of it where this names none."""
        return self.name == other.name and self.cohort in (None, other.cohort)

    def agrees_with(self, other: "Space") -> bool:
        """Tell whether both name one space, though perhaps only one gives its cohort."""
        return self.covers(other) or other.covers(self)

    def selects(self, entities: Mapping[str, str]) -> bool:
        """Tell whether a file with these entities has this space and any `res` and `den` given."""
        other = Space.of(entities)
        if self.name == "fsaverage" and "den" not in entities and self.den:
            return other.name in [f"fsaverage{_FSAVERAGES.get(den)}" for den in self.den]
        return self.covers(other) and all(
            not wanted or unpadded(entities.get(key, "native")) in wanted
            for key, wanted in (("res", self.res), ("den", self.den))
        )

    def __str__(self) -> str:
        words = [self.name or "func", *([f"cohort-{self.cohort}"] if self.cohort else [])]
        return ":".join([*words, *(f"res-{r}" for r in self.res), *(f"den-{d}" for d in self.den)])


def parse_template(text: str) -> Space:
    """Like `Space.parse`, for a template that maps can be resampled in."""
    space = Space.parse(text)
    if space.name not in TEMPLATES:
        raise ValueError(f"must be one of {', '.join(TEMPLATES)}, not {text}")
    return space


def unpadded(value: str) -> str:
    """Return the value of an index entity without its leading zeros."""
    return str(int(value)) if value.isdecimal() else value
