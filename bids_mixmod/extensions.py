"""The endings of image files."""

SURFACE = (".dscalar.nii", ".func.gii")
IMAGE = (*SURFACE, ".dtseries.nii", ".nii.gz", ".nii", ".hdr.gz", ".img.gz", ".hdr", ".img", ".gii")


def split_extension(name: str) -> tuple[str, str]:
    """Return a file name's stem, which may hold dots, and its image extension, if any."""
    extension = next((ending for ending in IMAGE if name.endswith(ending)), "")
    return name.removesuffix(extension), extension
