"""The methods paragraph of a page, for a paper, from its results' records."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from ..advice import USUAL_FDR
from ..analysis.adjacency import CORTEX_THICKNESS
from ..analysis.benjamini_hochberg import NOISE_REACH
from ..analysis.guarantee import ALPHA
from ..analysis.selection import LARGEST_SHIFT, LEAST_POSTERIOR
from ..derivatives.comparison import assumed
from ..derivatives.record import Record
from ..images.resample import INTERPOLATION, LINEAR
from ..mixture.known_noise import LARGEST_MEAN, SD_RANGE, SMALLEST_ACTIVE
from ..spatial.gates import GATE_FDR
from ..spatial.guide import OWN_EVIDENCE
from ..spatial.refinement import TAILS
from .citations import Work
from .group_tests import TestedEffect
from .map_methods import file_name, how_maps_were_made
from .paragraph import Ranged, Sentence, paragraph
from .permutation_tests import Correction
from .titles import title_of_tested_maps

#: Each model's tails, and how they are fitted.
_MODELS = {
    "bgim": "inverse-Gamma densities, fitted by variational Bayes (bGIM)",
    "bggm": "Gamma densities, fitted by variational Bayes (bGGM)",
    "gim": "inverse-Gamma densities, fitted by expectation maximisation with the method of "
    "moments (GIM)",
    "ggm": "Gamma densities, fitted by expectation maximisation with the method of moments (GGM)",
    "melodic": "Gamma densities, fitted by the method of moments within FSL MELODIC's bounds",
}


class Fit(NamedTuple):
    """One result, as the methods describe it."""

    record: Record
    rows: Sequence[Mapping[str, Any]]  #: its metrics
    listing: Mapping[str, Any]  #: the sidecar of its table of clusters
    names: Sequence[str]  #: what it may be called by; see `paragraph`
    test: TestedEffect | None = None  #: the group test that made its maps
    has_guarantee: bool = False  #: whether any cluster of it gets a `min_true_share`
    correction: Correction | None = None  #: the permutation test of the same group test
    n_tested: int = 0  #: the maps of all group tests on its page


def methods_paragraph(fits: Sequence[Fit]) -> str:
    """Return one paragraph on how all these results were made."""
    return paragraph(zip(*map(sentences_on, fits), strict=True), [fit.names for fit in fits])


def sentences_on(fit: Fit) -> list[list[Sentence]]:
    """Return the sentences on one result, for each step of the analysis in its order."""
    steps = (
        _software,
        _surface,
        _mask,
        _maps,
        _resampling,
        _values,
        _model,
        _refinement,
        _threshold,
        _clusters,
        _number_of_maps,
        _permutations,
    )
    return [step(fit) for step in steps]


def _software(fit: Fit) -> list[Sentence]:
    return [f"The analysis used bids-mixmod {fit.record.version}."]


def _surface(fit: Fit) -> list[Sentence]:
    """Define the word that all later sentences use for a place in a map."""
    return ["A surface vertex is called a voxel here."] if fit.record.name.is_surface else []


def _mask(fit: Fit) -> list[Sentence]:
    is_masked = "Mask" in fit.record.checksums
    return ["Only voxels inside each input's mask were used."] if is_masked else []


def _maps(fit: Fit) -> list[Sentence]:
    """Describe the earlier steps, if any, that made the maps that were fitted."""
    if fit.test:
        return fit.test.methods(title_of_tested_maps(fit.record.name, fit.test.record))
    return how_maps_were_made(fit.record, len(fit.rows))


def _resampling(fit: Fit) -> list[Sentence]:
    if fit.record.resolution is None:
        return []
    how = "linear interpolation in the mask" if _is_interpolated(fit) else "nearest neighbour"
    return [
        f"Maps were brought to the {fit.record.resolution:g} mm grid of "
        f"{fit.record.name.space} (TemplateFlow; {Work.CIRIC_2022}), "
        f"where necessary by {how}."
    ]


def _is_interpolated(fit: Fit) -> bool:
    return bool(fit.record.sidecar.get(INTERPOLATION, LINEAR) == LINEAR)


def _values(fit: Fit) -> list[Sentence]:
    settings, held = fit.record.settings, _with_known_noise(fit)
    sentences: list[Sentence] = []
    if dofs := [row["dof"] for row in held if row["dof"] is not None]:
        sentences.append(Ranged("The t values ({} degrees of freedom) were converted to z.", dofs))
    if any(row["statistic"] == "t" and row["dof"] is None for row in held):
        sentences.append("The t values with unknown degrees of freedom were taken as z.")
    if held and "signed log p" in assumed(settings):
        sentences.append("Signed two-sided −log10 p values were converted to z.")
    if settings["FitOptions"]["standardize"] and len(held) < len(fit.rows):
        sentences.append(f"Each map was standardised{' unless it held z or t' * bool(held)}.")
    return sentences


def _model(fit: Fit) -> list[Sentence]:
    model = fit.record.settings["Model"]
    cited = f" ({Work.BECKMANN_2004})" if model == "melodic" else ""
    sentences: list[Sentence] = [
        "The non-zero values of each map were modelled as Gaussian noise plus a positive and a "
        f"negative tail ({Work.LLERA_2016})."
    ]
    if _with_known_noise(fit):
        sentences.append(
            f"The noise of z scores was held to a mean within {LARGEST_MEAN:g} of zero and a "
            f"standard deviation of {SD_RANGE[0]:g} to {SD_RANGE[1]:g}."
        )
    if fit.record.resolution and (_with_known_noise(fit) or not _is_interpolated(fit)):
        sentences.append("The mixture was fitted to the values before resampling.")
    return [*sentences, f"The tails were {_MODELS[model]}{cited}."]


def _with_known_noise(fit: Fit) -> list[Mapping[str, Any]]:
    return [row for row in fit.rows if row["statistic"] in ("z", "t")]


def _refinement(fit: Fit) -> list[Sentence]:
    record, settings = fit.record, fit.record.settings
    sentences: list[Sentence] = []
    if guide := settings.get("Guide"):
        sentences += [
            f"Where a map followed its guide (in {file_name(guide)}), each tail that did so was "
            "refitted as noise plus an effect, with a mixing weight that was a logistic function "
            "of the guide, learnt from that map.",
            f"The weight was bounded, so that a voxel needed {OWN_EVIDENCE:g} robust standard "
            "deviations from the map's median however likely the guide made it, and was never "
            "ruled out.",
        ]
    if "Spatial" in settings:
        along = " along the cortical mesh" if "Meshes" in record.facts else ""
        sentences.append(
            f"Each tail with a discovery at a false discovery rate of {GATE_FDR:g} "
            f"({Work.NEWTON_2004}), or with strong spatial evidence, was then "
            "refitted by penalised maximum likelihood as noise plus an effect, with a mixing "
            f"weight that depended on Gaussian-weighted means of the neighbours{along}, less what "
            f"the voxel's own value predicts in noise{', and on the guide' if guide else ''}."
        )
    if sentences and record.resolution is not None:
        sentences.append("Tails were refitted on each map's own grid, and posteriors resampled.")
    return sentences


def _threshold(fit: Fit) -> list[Sentence]:
    settings = fit.record.settings
    if "FDR" not in settings:
        return [
            "Voxels were taken as active where the posterior probability of either tail exceeded "
            f"{settings['Threshold']:g}, which controls no false discovery rate."
        ]
    by_mixture = (
        "largest set of voxels whose mean posterior probability of noise was at most "
        f"{settings['FDR']:g} ({Work.NEWTON_2004})"
    )
    fitted = [row for row in fit.rows if row["weight_noise"] is not None]
    with_floor = [row for row in fitted if row["n_benjamini_hochberg"] is not None]
    if not with_floor:
        return [
            f"The false discovery rate was held at {settings['FDR']:g}, by taking as active the "
            f"{by_mixture}."
        ]
    sentences: list[Sentence] = [
        "Voxels were taken as active where the two-sided Benjamini-Hochberg procedure "
        f"({Work.BENJAMINI_1995}) found them at a false discovery rate of "
        f"{settings['FDR']:g}.",
        "Two rules could add voxels to those, except on the far side of a map whose median z lay "
        f"over {LARGEST_SHIFT:g} from zero.",
        "The adaptive Benjamini-Hochberg rule divided that rate by the share of noise (after "
        f"{Work.STOREY_2002}), down to a cut-off of |z| = {SMALLEST_ACTIVE:g}.",
        f"That share was estimated from the voxels within {NOISE_REACH:g} of the noise mean, which "
        f"was placed within {LARGEST_MEAN:g} of zero so as to make it largest.",
        f"The mixture rule took the {by_mixture}, less any whose posterior probability of "
        f"activation was under {LEAST_POSTERIOR:g}.",
        *_deciding_rules(with_floor),
    ]
    if len(with_floor) < len(fitted):
        sentences.append("In maps that held neither z nor t, the mixture decided alone.")
    return sentences


def _deciding_rules(rows: Sequence[Mapping[str, Any]]) -> list[Sentence]:
    """Say for each sign with discoveries which rule decided, and of several maps in how many."""
    sentences: list[Sentence] = []
    for tail in TAILS:
        counts = Counter(row[f"rule_{tail}"] for row in rows if row[f"n_{tail}"])
        rules = list(counts)
        if len(rows) > 1:
            rules = [f"{rule} in {count} of {len(rows)} maps" for rule, count in counts.items()]
        if rules:
            sentences.append(f"The rule that decided for {tail} values was {', '.join(rules)}.")
    return sentences


def _clusters(fit: Fit) -> list[Sentence]:
    on_mesh = "Meshes" in fit.listing or "Meshes" in fit.record.facts
    touch = "a face, or vertices that share an edge" if on_mesh else "a face"
    size = fit.record.settings.get("MinClusterSize")
    sentences: list[Sentence] = []
    if fit.listing or size:
        sentences.append(f"Clusters were voxels of one sign that share {touch}.")
    if size:
        area = f" ({size / CORTEX_THICKNESS:.4g} mm² on the surface)" if on_mesh else ""
        sentences.append(f"Clusters under {size:g} mm³{area} were removed.")
    if fit.has_guarantee:
        sentences.append(
            "The share of truly active voxels in each cluster was bounded from below by "
            f"all-resolutions inference ({Work.ROSENBLATT_2018}), at "
            f"{ALPHA:g} for each sign in each map."
        )
    if atlas := fit.listing.get("Atlas"):
        named = f"Clusters were named by the atlas {atlas['Name']} [cite its authors here]."
        sentences.append(named)
    return sentences


def _number_of_maps(fit: Fit) -> list[Sentence]:
    """Say how many maps the group tests have, and what allows for their number."""
    if fit.n_tested < 2:
        return []
    sentences: list[Sentence] = [f"In all, {fit.n_tested} maps were tested."]
    if fdr := fit.record.settings.get("FDR"):
        if fdr <= USUAL_FDR / fit.n_tested:
            sentences.append(
                f"The false discovery rate of each was at most {USUAL_FDR:g} / {fit.n_tested}, "
                "which allows for their number."
            )
        else:
            sentences.append("The false discovery rate was not corrected for their number.")
    if fit.has_guarantee:
        sentences.append("The bounds on clusters were not corrected for the number of maps.")
    return sentences


def _permutations(fit: Fit) -> list[Sentence]:
    return fit.correction.methods() if fit.correction else []
