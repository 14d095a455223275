"""Models of the number of unmarked animals at each site.

The N-mixture model of Royle (2004) takes repeated counts, and that of Royle and Nichols (2003)
repeated detections. Their likelihoods are in `distributions/`.
"""

from abc import abstractmethod
from collections.abc import Mapping
from functools import partial
from typing import Any, ClassVar, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ecojax.data import Surveys
from ecojax.distributions import NMixture, RoyleNichols
from ecojax.distributions.base._abundance import AbundanceDistribution
from ecojax.models._family import LinkValues
from ecojax.models._model import Fixed, Missing, Priors, ReadyModel
from ecojax.models._options import switch
from ecojax.models._quantities import DerivedQuantity, Moments
from ecojax.models._row_quantities import CUMULATIVE_DETECTION, MEAN_ABUNDANCE, MEAN_WITH_ZEROS
from ecojax.models.families.survey import MIXTURES
from ecojax.models.families.survey._base import SurveyFamily, Wanted
from ecojax.models.terms._grid import Grid
from ecojax.models.terms._predictor import Predictor

Mixture = Literal["poisson", "negative_binomial", "zero_inflated_poisson"]


class AbundanceFamily(SurveyFamily):
    """A family whose hidden state is a number of animals."""

    #: The parameter whose link is the log of the mean number, apart from any area.
    size: ClassVar[str] = "abundance"
    runs_off: ClassVar[tuple[str, ...]] = ("abundance",)

    @abstractmethod
    def distribution(
        self, links: LinkValues, y: Array, **design: Array
    ) -> AbundanceDistribution: ...

    def quantities(self) -> dict[str, DerivedQuantity]:
        mean = MEAN_WITH_ZEROS if "zero_inflation" in self.scalars else MEAN_ABUNDANCE
        return {
            "total_abundance": DerivedQuantity(partial(self.sum_of_states, False), reported=True),
            "mean_abundance": DerivedQuantity.by_row(mean),
            "cumulative_detection": DerivedQuantity.by_row(CUMULATIVE_DETECTION),
        }

    @property
    def scalars(self) -> tuple[str, ...]:
        """The parameters that its mixture adds."""
        return MIXTURES[self.settings.get("mixture", "poisson")]

    def log_area(self, **design: Array) -> Array | float:
        """What turns the link of `size` into that of each site's mean number, from the `design`."""
        return 0.0

    def state_moments(
        self, links: LinkValues, y: Array, known: np.ndarray, weights: Array, wanted: Wanted
    ) -> Moments:
        mean, variance = (weights @ (part[:, None] * known) for part in self._moments(links, y))
        return Moments(mean, variance[..., None])

    def _moments(self, links: LinkValues, y: Array) -> tuple[Array, Array]:
        """The mean and the variance of each site's abundance, given its record.

        Without zero inflation, that distribution is an exponential family, so its variance is the
        derivative of its mean by the natural parameter. That holds for Poisson and negative
        binomial abundances. Any other mixture needs a formula of its own.
        """
        free = {name: link for name, link in links.items() if name != "zero_inflation"}
        design = {name: jnp.asarray(value.copy()) for name, value in self.design().items()}

        def expected(log: Array) -> Array:
            return self.distribution(free | {self.size: log}, y, **design).expected_abundance(y)

        log = links[self.size]
        # The derivative of the log mean by the natural parameter, which is 1 for a Poisson.
        slope = 1 + jnp.exp(links.get("dispersion", -jnp.inf) + log + self.log_area(**design))
        mean, variance = jax.jvp(expected, (log,), (slope,))
        if "zero_inflation" not in links:
            return mean, variance
        mixed = self.distribution(links, y, **design).expected_abundance(y)
        return mixed, mixed * (variance / jnp.where(mean > 0, mean, 1) + mean - mixed)


class CountFamily(AbundanceFamily):
    """A family of counts, whose setting `mixture` gives the distribution of the abundance."""

    largest_code = np.inf
    #: The derived quantity that is `size` with the extra zeros.
    overall: ClassVar[str] = "mean_abundance"

    @property
    def variant(self) -> str:  # type: ignore[override]
        return str(self.settings["mixture"]).replace("_", " ").replace("poisson", "Poisson")

    def caveat(self, parameter: str, predictors: Mapping[str, Predictor]) -> str | None:
        if parameter != self.size or "zero_inflation" not in predictors:
            return None
        return (
            f"In {{models}}, {parameter} is the mean without the extra zeros, and in the other "
            "models that of all sites, so the average mixes two quantities. Average "
            f"`{self.overall}`, which is that of all sites in each."
        )

    def grids(self, y: np.ndarray) -> dict[str, Grid]:
        sizes = dict.fromkeys((self.size, "dispersion"), self.by_site(y, "log"))
        return sizes | {"zero_inflation": self.by_site(y, "logit")}


def mixture_parameters(mixture: object) -> tuple[str, ...]:
    """The parameters that a user's `mixture` adds."""
    if not isinstance(mixture, str) or mixture not in MIXTURES:
        raise ValueError(f"`mixture` must be one of {', '.join(MIXTURES)}, not {mixture!r}.")
    return MIXTURES[mixture]


class _NMixture(CountFamily):
    name = "nmixture"
    title = "N-mixture"

    @property
    def variant(self) -> str:  # type: ignore[override]
        return super().variant + (", beta-binomial" if self.settings["beta_binomial"] else "")

    def grids(self, y: np.ndarray) -> dict[str, Grid]:
        grids = super().grids(y)
        return grids | {"detection": self.by_visit(y), "concentration": grids["dispersion"]}

    def distribution(self, links: LinkValues, y: Array, **design: Array) -> NMixture:
        named: dict[str, Any] = links
        return NMixture.from_logits(**named, like=y, validate_args=False)


def nmixture(
    data: Surveys,
    *,
    abundance: str = "~1",
    detection: str = "~1",
    mixture: Mixture = "poisson",
    beta_binomial: bool = False,
    fixed: Fixed | None = None,
    priors: Priors | None = None,
    missing: Missing = "error",
) -> ReadyModel:
    r"""The abundance of unmarked animals, from repeated counts at many sites (N-mixture).

    Site i has a hidden number of animals, and visit j counts some of them:

    .. math::
        N_i \sim \mathrm{Poisson}(\lambda_i), \qquad y_{ij} \sim \mathrm{Binomial}(N_i, p_{ij}).

    Parameters
    ----------
    data : Surveys
        Counts by site and visit.
    abundance : str
        The formula of :math:`\log \lambda`, the mean number at a site before any extra zeros.
    detection : str
        The formula of :math:`\mathrm{logit}\,p`, for one animal. It can also use visit covariates
        and the factor `visit`.
    mixture : {"poisson", "negative_binomial", "zero_inflated_poisson"}
        The distribution of N. The negative binomial adds `dispersion`, :math:`\theta`, for a
        variance of :math:`\lambda + \theta \lambda^2`. The zero-inflated Poisson adds
        `zero_inflation`, the chance that a site is empty whatever its :math:`\lambda`.
    beta_binomial : bool
        Whether detection also varies at random from count to count. This adds `concentration`, as
        defined in `NMixture`.
    fixed : mapping, optional
        Values to hold on the natural scale, such as ``{"detection": 0.5}``.
    priors : mapping, optional
        NumPyro priors by parameter, or by parameter and term. `ReadyModel` has the details.
    missing : {"error", "drop"}
        Whether to refuse or to leave out the sites or visits that lack a covariate.

    Returns
    -------
    ReadyModel
        For `fit_mle`, `fit_map` or `fit_nuts`. `Fit.total_abundance` gives the total.

    Notes
    -----
    `dispersion`, `zero_inflation` and `concentration` have one value each, whose coefficient is on
    the log or logit scale. `predict` and `estimates` give the value itself. `init` and
    `log_likelihood` take either, and given both use the coefficient, such as ``log_dispersion``.

    The model assumes that N does not change between visits, that no animal is counted twice in one,
    and that animals are detected independently, with the same chance. See
    `docs/families/nmixture.md`.

    References
    ----------
    Royle (2004), Biometrics 60, 108-115.

    Examples
    --------
    >>> import ecojax as ej
    >>> fields = ej.datasets.nmixture().data
    >>> ej.models.nmixture(fields, abundance="~crop + hedge", detection="~wind").formulas
    {'abundance': '~crop + hedge', 'detection': '~wind'}
    """
    scalars = mixture_parameters(mixture)
    beta_binomial = switch("beta_binomial", beta_binomial)
    scalars += ("concentration",) if beta_binomial else ()
    formulas = {"abundance": abundance, "detection": detection, **dict.fromkeys(scalars)}
    options = {"mixture": mixture, "beta_binomial": bool(beta_binomial)}
    return ReadyModel._build(_NMixture(data, **options), formulas, fixed, priors, missing, options)


class _RoyleNichols(AbundanceFamily):
    name = "royle_nichols"
    title = "Royle-Nichols"

    def grids(self, y: np.ndarray) -> dict[str, Grid]:
        return {"abundance": self.by_site(y, "log"), "detection": self.by_visit(y)}

    def distribution(self, links: LinkValues, y: Array, **design: Array) -> RoyleNichols:
        abundance, detection = links["abundance"], links["detection"]
        return RoyleNichols.from_logits(abundance, detection, like=y, validate_args=False)

    def quantities(self) -> dict[str, DerivedQuantity]:
        return SurveyFamily.quantities(self) | super().quantities()

    def state_moments(
        self, links: LinkValues, y: Array, known: np.ndarray, weights: Array, wanted: Wanted
    ) -> Moments:
        """The number of animals, that of the sites which have any, or both."""
        if wanted == "states":
            return super().state_moments(links, y, known, weights, wanted)
        empty = self.distribution(links, y).state_probs(y, max_abundance=0)[..., 0].clip(0, 1)
        means, covariance = [1 - empty], [[empty * (1 - empty)]]
        if wanted == "all":
            mean, variance = self._moments(links, y)
            means, covariance = (
                [mean, *means],
                [[variance, mean * empty], [mean * empty, *covariance[0]]],
            )
        by_row = (jnp.array(part).T for part in (means, covariance))
        return Moments(*(jnp.tensordot(weights * known[:, 0], part, 1) for part in by_row))


def royle_nichols(
    data: Surveys,
    *,
    abundance: str = "~1",
    detection: str = "~1",
    fixed: Fixed | None = None,
    priors: Priors | None = None,
    missing: Missing = "error",
) -> ReadyModel:
    r"""Abundance and occupancy from detections, where more animals make a species easier to detect.

    Visit j detects the species at site i if it detects any of the animals there:

    .. math::
        N_i \sim \mathrm{Poisson}(\lambda_i), \qquad P(y_{ij} = 1) = 1 - (1 - p_{ij})^{N_i}.

    Parameters
    ----------
    data : Surveys
        Records of 0 and 1 by site and visit.
    abundance : str
        The formula of :math:`\log \lambda`. A site is occupied with the chance
        :math:`1 - e^{-\lambda}`.
    detection : str
        The formula of :math:`\mathrm{logit}\,p`, for one animal. It can also use visit covariates
        and the factor `visit`.
    fixed : mapping, optional
        Values to hold on the natural scale, such as ``{"detection": 0.2}``.
    priors : mapping, optional
        NumPyro priors by parameter, or by parameter and term. `ReadyModel` has the details.
    missing : {"error", "drop"}
        Whether to refuse or to leave out the sites or visits that lack a covariate.

    Returns
    -------
    ReadyModel
        For `fit_mle`, `fit_map` or `fit_nuts`. Its hidden state is the number of animals.

    Notes
    -----
    The model assumes that N does not change between visits, that animals are detected
    independently, and that abundance causes all the differences in detection among sites that the
    formula leaves. See `docs/families/royle-nichols.md`.

    References
    ----------
    Royle and Nichols (2003), Ecology 84, 777-790.

    Examples
    --------
    >>> import ecojax as ej
    >>> stands = ej.datasets.royle_nichols().data
    >>> ej.models.royle_nichols(stands, abundance="~deadwood", detection="~wind").formulas
    {'abundance': '~deadwood', 'detection': '~wind'}
    """
    formulas = {"abundance": abundance, "detection": detection}
    return ReadyModel._build(_RoyleNichols(data), formulas, fixed, priors, missing)
