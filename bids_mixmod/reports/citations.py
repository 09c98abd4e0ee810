"""The works that a methods paragraph may cite, by the words with which it does."""

from collections.abc import Iterable

_WORKS = {
    "Llera et al., 2016": "Llera, A., Vidaurre, D., Pruim, R. H. R., & Beckmann, C. F. (2016). "
    "Variational mixture models with Gamma or inverse-Gamma components. arXiv:1607.07573.",
    "Ablin et al., 2018": "Ablin, P., Cardoso, J.-F., & Gramfort, A. (2018). Faster independent "
    "component analysis by preconditioning with Hessian approximations. IEEE Transactions on "
    "Signal Processing, 66(15), 4040–4049.",
    "Beckmann & Smith, 2004": "Beckmann, C. F., & Smith, S. M. (2004). Probabilistic independent "
    "component analysis for functional magnetic resonance imaging. IEEE Transactions on Medical "
    "Imaging, 23(2), 137–152.",
    "Ciric et al., 2022": "Ciric, R., Thompson, W. H., Lorenz, R., et al. (2022). TemplateFlow: "
    "FAIR-sharing of multi-scale, multi-species brain models. Nature Methods, 19(12), 1568–1571.",
    "Hyvärinen, 1999": "Hyvärinen, A. (1999). Fast and robust fixed-point algorithms for "
    "independent component analysis. IEEE Transactions on Neural Networks, 10(3), 626–634.",
    "Newton et al., 2004": "Newton, M. A., Noueiry, A., Sarkar, D., & Ahlquist, P. (2004). "
    "Detecting differential gene expression with a semiparametric hierarchical mixture method. "
    "Biostatistics, 5(2), 155–176.",
    "Nickerson et al., 2017": "Nickerson, L. D., Smith, S. M., Öngür, D., & Beckmann, C. F. "
    "(2017). Using dual regression to investigate network shape and amplitude in functional "
    "connectivity analyses. Frontiers in Neuroscience, 11, 115.",
    "Smith et al., 2014": "Smith, S. M., Hyvärinen, A., Varoquaux, G., Miller, K. L., & Beckmann, "
    "C. F. (2014). Group-PCA for very large fMRI datasets. NeuroImage, 101, 738–749.",
}


def references(paragraphs: Iterable[str]) -> list[str]:
    """Return the works that the paragraphs cite."""
    text = " ".join(paragraphs)
    return [work for words, work in _WORKS.items() if words in text]
