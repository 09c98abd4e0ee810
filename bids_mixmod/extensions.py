"""The endings of image files."""

from pathlib import Path

SURFACE = (".dscalar.nii", ".func.gii")
IMAGE = (*SURFACE, ".dtseries.nii", ".nii.gz", ".nii", ".hdr.gz", ".img.gz", ".hdr", ".img", ".gii")
#: Of surface labels, which are written, and are no input.
LABELS = (".dlabel.nii", ".label.gii")


def split_extension(name: str) -> tuple[str, str]:
    """Return a file name's stem, which may hold dots, and its image extension, if any."""
    extension = next((ending for ending in (*LABELS, *IMAGE) if name.endswith(ending)), "")
    return name.removesuffix(extension), extension


def sidecar_of(path: Path) -> Path:
    """Return the JSON file beside an image."""
    return path.with_name(f"{split_extension(path.name)[0]}.json")


def short_stem(path: Path) -> str:
    """Return an image's stem, cut so that a name made from it stays within the system's limit."""
    return split_extension(path.name)[0][:160]


def parts(path: Path) -> list[Path]:
    """Return the header file and, for a pair, the data file of the image at `path`."""
    for end in ("", ".gz"):
        if path.name.endswith((f".hdr{end}", f".img{end}")):
            stem = path.name[: -len(f".hdr{end}")]
            return [path.with_name(f"{stem}.{kind}{end}") for kind in ("hdr", "img")]
    return [path]
