"""A methods paragraph for a paper, from a result's settings."""

from collections.abc import Mapping, Sequence
from typing import Any

from ..mixture.known_noise import LARGEST_MEAN, SD_RANGE
from ..results.records import Record

CITATION = (
    "Llera, A., Vidaurre, D., Pruim, R. H. R., & Beckmann, C. F. (2016). Variational mixture "
    "models with Gamma or inverse-Gamma components. arXiv:1607.07573."
)
_MODELS = {
    "bgim": "inverse-Gamma tail, by variational Bayes (bGIM",
    "bggm": "Gamma tail, by variational Bayes (bGGM",
    "gim": "inverse-Gamma tail, by expectation maximisation with the method of moments (GIM",
    "ggm": "Gamma tail, by expectation maximisation with the method of moments (GGM",
    "melodic": "Gamma tail, by the method of moments within FSL MELODIC's bounds (a bounded GGM",
}


def rule(record: Record) -> str:
    """Return the thresholding rule in a few words."""
    settings = record.settings
    return (
        f"FDR\u00a0≤\u00a0{settings['FDR']:g}"
        if "FDR" in settings
        else f"P\u00a0>\u00a0{settings['Threshold']:g}"
    )


def methods_paragraph(record: Record, rows: Sequence[Mapping[str, Any]]) -> str:
    """Describe how one result was made. `rows` are its metrics."""
    settings, content = record.settings, record.content
    sentences = [f"Maps were thresholded with bids-mixmod {content['Version']}."]
    if "GroupMaps" in settings:
        confounds = ", ".join(settings["Confounds"])
        sentences.append(
            "Each run's z maps were obtained by dual regression of the group maps, with "
            "variance-normalised time courses"
            + (f" and these confounds in the second stage: {confounds}." if confounds else ".")
        )
    if record.resolution is not None:
        sentences.append(
            f"They were brought to the {record.resolution:g} mm grid of "
            f"{content['Entities']['space']}, where necessary by linear interpolation in the mask."
        )
    held = [row for row in rows if row["statistic"] in ("z", "t")]
    all_held = len(held) == len(rows)
    scaled = "standardised and " if settings["FitOptions"]["standardize"] and not all_held else ""
    sentences.append(
        f"The non-zero values of each map were {scaled}modelled as Gaussian noise plus a positive "
        f"and a negative {_MODELS[record.model]}; Llera et al., 2016)."
    )
    if held:
        sentences += _known_noise(held, resampled=record.resolution is not None)
    if "FDR" in settings:
        sentences.append(
            "The largest set of voxels whose mean posterior probability of noise was at most "
            f"{settings['FDR']:g} was taken as active."
        )
    else:
        sentences.append(
            "Voxels were taken as active where the posterior probability of either tail exceeded "
            f"{settings['Threshold']:g}."
        )
    return " ".join(sentences)


def _known_noise(rows: Sequence[Mapping[str, Any]], resampled: bool) -> list[str]:
    sentences = []
    if dofs := sorted({row["dof"] for row in rows} - {None}):
        listed = ", ".join(f"{dof:g}" for dof in dofs)
        sentences.append(f"t values ({listed} degrees of freedom) were first converted to z.")
    if any(row["statistic"] == "t" and row["dof"] is None for row in rows):
        sentences.append("t values with unknown degrees of freedom were taken as z.")
    sentences.append(
        f"The noise of z scores was held to a mean within {LARGEST_MEAN:g} of zero and a standard "
        f"deviation of {SD_RANGE[0]:g} to {SD_RANGE[1]:g}"
        + (", and the mixture was fitted to their values before resampling." if resampled else ".")
    )
    return sentences
