"""Royle and Nichols's distribution of detections."""

from typing import Self

from ecojax.distributions.base._abundance import AbundanceDistribution
from ecojax.kernels import royle_nichols
from ecojax.kernels._types import Values


class RoyleNichols(AbundanceDistribution):
    r"""Detections on repeated visits to sites, where more animals are easier to detect.

    A record has J entries: 1 detected, 0 not detected, NaN not surveyed. The hidden state is the
    abundance:

    .. math::
        N \sim \mathrm{Poisson}(\lambda), \qquad y_j \sim \mathrm{Bernoulli}(1 - (1 - p_j)^N).

    The sum over N runs to numerical precision by itself. Past a fixed budget of terms, `log_prob`
    is NaN.

    Parameters
    ----------
    abundance : array (...)
        :math:`\lambda`. A site is occupied with probability :math:`1 - e^{-\lambda}`.
    detection : array (..., J)
        :math:`p_j`, the chance for one animal. An axis that is absent or of length 1 is constant,
        so one value per site is ``detection[:, None]``.
    like, num_visits, surveyed, validate_args : optional
        As in `Occupancy`.

    References
    ----------
    Royle and Nichols (2003), Ecology 84, 777-790.

    Examples
    --------
    >>> site = RoyleNichols(2.0, 0.5, num_visits=2)
    >>> round(float(site.log_prob([0, 0])), 4)
    -1.5
    >>> round(float(site.expected_abundance([0, 0])), 4)
    0.5
    """

    _kernel = royle_nichols._KERNEL
    _why_nan = (
        "because its sum over abundances passed the budget of terms: the abundance is too large"
    )
    _runaway_advice = (
        "Detections at one site are no more alike than chance and the model make them, so they "
        "say nothing of abundance. Report that product as an index of it. Or try covariates for "
        "what changes between visits, more visits, or a detection that is fixed or given a prior "
        "from other data"
    )

    def __init__(
        self,
        abundance: Values,
        detection: Values,
        *,
        like: Values | None = None,
        num_visits: int | None = None,
        surveyed: Values | None = None,
        validate_args: bool | None = None,
    ) -> None:
        self._setup(locals())

    @classmethod
    def from_logits(
        cls,
        abundance: Values,
        detection: Values,
        *,
        like: Values | None = None,
        num_visits: int | None = None,
        surveyed: Values | None = None,
        validate_args: bool | None = None,
    ) -> Self:
        """The same distribution, with `abundance` as a log and `detection` as a logit."""
        return cls.__new__(cls)._setup(locals(), logits=True)
