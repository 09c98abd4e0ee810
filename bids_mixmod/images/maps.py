"""What every image format offers: maps read and written one at a time, as flat arrays."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from pathlib import Path
from typing import IO, Any, Literal, NamedTuple, Protocol, TypeAlias

from numpy.typing import DTypeLike, NDArray

from ..errors import InputError
from .grid import Grid
from .map_statistic import MapStatistic

Values: TypeAlias = NDArray[Any]
#: Where a new image goes: a file, or a buffer in memory.
Target: TypeAlias = Path | IO[bytes]
Append: TypeAlias = Callable[[Values], object]
#: What a new file holds: values in the units of the input, other values, or `CLASSES`.
Content: TypeAlias = Literal["same units", "other units", "classes"]
#: Workbench's colours and display threshold for a surface map, which suit its units alone.
PALETTE = "PaletteColorMapping"

#: A 0.5 mm MNI grid has 58 million voxels, and a long BOLD run a few thousand volumes.
MAX_VOXELS, MAX_MAPS = 2**27, 30_000
MAX_HEADER_BYTES = 2**28
#: Surface files are written from memory, whole. A thousand HCP maps have 91 million values.
MAX_SURFACE_VALUES = 2**28


class MapLabel(NamedTuple):
    """What a header says of one map."""

    name: str | None = None
    is_effect: bool = False


class Maps(Protocol):
    """The maps in one file. A volume is flattened with its first axis fastest, as on disk."""

    path: Path
    count: int
    size: int  #: values in each map
    labels: list[MapLabel]
    stats: list[MapStatistic]  #: by the header alone
    notes: list[dict[str, Any]]  #: what resampling passes on to the fit
    extension: str  #: of files written in kind
    label_extension: str

    @property
    def grid(self) -> Grid | None:
        """None for surface data."""

    @property
    def dtype(self) -> DTypeLike:
        """Of the arrays that iteration gives: float32 where that loses nothing."""

    def __iter__(self) -> Iterator[Values]: ...

    def writer(
        self, target: Target, dtype: DTypeLike, content: Content = "other units"
    ) -> AbstractContextManager[Append]:
        """Give a function to call with each map of a new file like this one."""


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
