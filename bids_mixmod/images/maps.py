"""What every image format offers: maps read and written one at a time, as flat arrays."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from pathlib import Path
from typing import IO, Any, Literal, NamedTuple, Protocol, TypeAlias

from numpy.typing import DTypeLike, NDArray

from ..errors import InputError
from .grid import Grid
from .map_statistic import MapStatistic
from .surfaces import Surface

Values: TypeAlias = NDArray[Any]
#: Where a new image goes: a file, or a buffer in memory.
Target: TypeAlias = Path | IO[bytes]
#: The function that a writer yields, which appends one flat map to the new file.
Append: TypeAlias = Callable[[Values], object]
#: What a new file holds: values in the units of the input, other values, or `CLASSES`.
Content: TypeAlias = Literal["same units", "other units", "classes"]
#: The metadata key of Workbench's colours and display threshold for a surface map. They suit only
#: values in that map's units.
PALETTE = "PaletteColorMapping"

#: Limits on the sizes that a header may claim. A 0.5 mm MNI grid has 58 million voxels, and a long
#: BOLD run a few thousand volumes.
MAX_VOXELS, MAX_MAPS = 2**27, 30_000
MAX_HEADER_BYTES = 2**28
#: The limit on the values in a surface file, which is held whole in memory to be written. A
#: thousand HCP maps have 91 million values.
MAX_SURFACE_VALUES = 2**28


class MapLabel(NamedTuple):
    """A map's name in its header, and whether the header says it is a raw effect or contrast."""

    name: str | None = None
    is_effect: bool = False


class Maps(Protocol):
    """The maps in one file. A volume is flattened with its first axis fastest, as on disk."""

    path: Path
    count: int  #: the number of maps
    size: int  #: values in each map
    labels: list[MapLabel]
    stats: list[MapStatistic]  #: each map's statistic, according to the header alone
    notes: list[dict[str, Any]]  #: for each map, facts that resampling stored for the later fit
    rounding: float  #: how far storing it as scaled integers can have moved a value
    extension: str  #: the file extension of maps that `writer` writes
    label_extension: str  #: the same for label images

    @property
    def grid(self) -> Grid | None:
        """The voxel grid, or None for surface data."""

    @property
    def surface(self) -> Surface:
        """Which surface it lies on. Nothing is known of that for a volume."""

    @property
    def dtype(self) -> DTypeLike:
        """The data type of the arrays that iteration gives: float32 where that loses nothing."""

    def __iter__(self) -> Iterator[Values]: ...

    def label_names(self) -> dict[int, str]:
        """Return the names that its header gives its labels, by their numbers."""

    def as_one_map(self) -> "Maps":
        """Return a stand-in whose `writer` writes a single map. It is not for reading."""

    def writer(
        self, target: Target, dtype: DTypeLike, content: Content = "other units"
    ) -> AbstractContextManager[Append]:
        """Open a new file with this one's geometry and number of maps.

        The context manager yields a function to call with each flat map in turn.
        """


def check_limit(path: Path, claimed: int, limit: int, what: str) -> None:
    """Refuse a header that claims an absurd size, before anything is allocated for it."""
    if claimed > limit:
        raise InputError(
            f"The header of {path} claims {claimed:,} {what}, above the limit of {limit:,}. "
            "It is probably damaged: copy or compute the file again."
        )


def damaged(path: Path, cause: object) -> InputError:
    """Return the error for a file that cannot be decoded."""
    return InputError(f"{path} is damaged or truncated ({cause}). Copy or compute it again.")
