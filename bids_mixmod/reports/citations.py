"""The works that the methods paragraphs cite, and the list of references of a page."""

from enum import Enum


class Work(Enum):
    """A publication, with its short form for the text and its full reference.

    A page lists its references in this order.
    """

    LLERA_2016 = (
        "Llera et al., 2016",
        "Llera, A., Vidaurre, D., Pruim, R. H. R., & Beckmann, C. F. (2016). Variational mixture "
        "models with Gamma or inverse-Gamma components. arXiv:1607.07573.",
    )
    ABLIN_2018 = (
        "Ablin et al., 2018",
        "Ablin, P., Cardoso, J.-F., & Gramfort, A. (2018). Faster independent component analysis "
        "by preconditioning with Hessian approximations. IEEE Transactions on Signal Processing, "
        "66(15), 4040–4049.",
    )
    BECKMANN_2004 = (
        "Beckmann & Smith, 2004",
        "Beckmann, C. F., & Smith, S. M. (2004). Probabilistic independent component analysis for "
        "functional magnetic resonance imaging. IEEE Transactions on Medical Imaging, 23(2), "
        "137–152.",
    )
    BELL_2002 = (
        "Bell & McCaffrey, 2002",
        "Bell, R. M., & McCaffrey, D. F. (2002). Bias reduction in standard errors for linear "
        "regression with multi-stage samples. Survey Methodology, 28(2), 169–181.",
    )
    BENJAMINI_1995 = (
        "Benjamini & Hochberg, 1995",
        "Benjamini, Y., & Hochberg, Y. (1995). Controlling the false discovery rate: a practical "
        "and powerful approach to multiple testing. Journal of the Royal Statistical Society B, "
        "57(1), 289–300.",
    )
    CIRIC_2022 = (
        "Ciric et al., 2022",
        "Ciric, R., Thompson, W. H., Lorenz, R., et al. (2022). TemplateFlow: FAIR-sharing of "
        "multi-scale, multi-species brain models. Nature Methods, 19(12), 1568–1571.",
    )
    DAVIDSON_2008 = (
        "Davidson & Flachaire, 2008",
        "Davidson, R., & Flachaire, E. (2008). The wild bootstrap, tamed at last. Journal of "
        "Econometrics, 146(1), 162–169.",
    )
    HYVARINEN_1999 = (
        "Hyvärinen, 1999",
        "Hyvärinen, A. (1999). Fast and robust fixed-point algorithms for independent component "
        "analysis. IEEE Transactions on Neural Networks, 10(3), 626–634.",
    )
    NEWTON_2004 = (
        "Newton et al., 2004",
        "Newton, M. A., Noueiry, A., Sarkar, D., & Ahlquist, P. (2004). Detecting differential "
        "gene expression with a semiparametric hierarchical mixture method. Biostatistics, 5(2), "
        "155–176.",
    )
    NICKERSON_2017 = (
        "Nickerson et al., 2017",
        "Nickerson, L. D., Smith, S. M., Öngür, D., & Beckmann, C. F. (2017). Using dual "
        "regression to investigate network shape and amplitude in functional connectivity "
        "analyses. Frontiers in Neuroscience, 11, 115.",
    )
    ROSENBLATT_2018 = (
        "Rosenblatt et al., 2018",
        "Rosenblatt, J. D., Finos, L., Weeda, W. D., Solari, A., & Goeman, J. J. (2018). "
        "All-Resolutions Inference for brain imaging. NeuroImage, 181, 786–796.",
    )
    SMITH_2009 = (
        "Smith & Nichols, 2009",
        "Smith, S. M., & Nichols, T. E. (2009). Threshold-free cluster enhancement: addressing "
        "problems of smoothing, threshold dependence and localisation in cluster inference. "
        "NeuroImage, 44(1), 83–98.",
    )
    SMITH_2014 = (
        "Smith et al., 2014",
        "Smith, S. M., Hyvärinen, A., Varoquaux, G., Miller, K. L., & Beckmann, C. F. (2014). "
        "Group-PCA for very large fMRI datasets. NeuroImage, 101, 738–749.",
    )
    STOREY_2002 = (
        "Storey, 2002",
        "Storey, J. D. (2002). A direct approach to false discovery rates. Journal of the Royal "
        "Statistical Society B, 64(3), 479–498.",
    )

    def __init__(self, short: str, reference: str) -> None:
        self.short, self.reference = short, reference

    def __str__(self) -> str:
        return self.short


def references(text: str) -> list[str]:
    """Return the full reference of each work that a text cites."""
    return [work.reference for work in Work if work.short in text]
