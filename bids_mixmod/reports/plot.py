"""Plotting a fitted mixture over its histogram with Matplotlib."""

from typing import TYPE_CHECKING

from numpy.typing import ArrayLike

from ..mixture import MixtureFit
from ..mixture.sample import as_floats
from .curves import COLOURS, curves

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_fit(fit: MixtureFit, values: ArrayLike, ax: "Axes | None" = None) -> "Axes":
    """Draw the histogram of `values` on a log scale, with the fitted densities and cut-offs.

    The cut-offs are those of a posterior of one half.

    Parameters
    ----------
    fit
        The `MixtureFit` to draw.
    values
        The values for the histogram, usually those that were fitted. They may have any shape, and
        non-finite ones are ignored.
    ax
        The Matplotlib axes to draw on. By default, a new figure is made with pyplot.

    Returns
    -------
    ax
        The axes that were drawn on.

    Examples
    --------
    >>> from matplotlib.figure import Figure
    >>> z = np.random.default_rng(0).normal(size=20_000)
    >>> z[:2_000] += 4
    >>> ax = plot_fit(fit_mixture(z, statistic="z"), z, Figure().subplots())
    >>> ax.get_title(), ax.get_yscale()
    ('bgim', 'log')
    """
    if ax is None:
        # Loaded here, since Matplotlib writes to the user's home and the commands must not.
        from matplotlib import pyplot

        ax = pyplot.subplots(layout="constrained")[1]
    cutoffs = fit.cutoffs()
    drawn = curves(fit, cutoffs, as_floats(values))
    ax.stairs(drawn.bars, drawn.edges, fill=True, color="#d4d4d4")
    for name, density in drawn.densities.items():
        style, width = (":", 1.0) if name == "mixture" else ("-", 1.8)
        ax.plot(drawn.x, density, style, color=COLOURS[name], linewidth=width, label=name)
    for name, cutoff in zip(("negative", "positive"), cutoffs, strict=True):
        if drawn.edges[0] < cutoff < drawn.edges[-1]:
            ax.axvline(cutoff, color=COLOURS[name], linestyle="--", label=f"cut-off {cutoff:.3g}")
    peak = max(drawn.bars.max(), drawn.densities["mixture"].max())
    top = peak * (peak / drawn.floor) ** 0.3  # Room for the legend.
    ax.set(yscale="log", ylim=(drawn.floor, top), xlim=drawn.edges[[0, -1]])
    ax.set(xlabel="value", ylabel="density", title=fit.model)
    ax.legend(loc="upper center", ncols=3, fontsize="small", framealpha=1, edgecolor="none")
    return ax
