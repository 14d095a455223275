"""The single-season occupancy distribution with false detections."""

from typing import Self

from ecojax.distributions.base._base import RecordDistribution
from ecojax.kernels import false_positive_occupancy
from ecojax.kernels._types import Values


class FalsePositiveOccupancy(RecordDistribution):
    r"""Detections on repeated visits to sites, some of which are of a species that is not there.

    A record has J entries: 1 detected, 0 not detected, NaN not surveyed. The hidden state
    :math:`z` is 1 occupied or 0 absent:

    .. math::
        z \sim \mathrm{Bernoulli}(\psi), \qquad y_j \sim \mathrm{Bernoulli}(z p_j + (1 - z) f_j).

    This is Royle and Link's model. Swapping :math:`p` with :math:`f` and :math:`\psi` with
    :math:`1 - \psi` leaves it the same, so a model of your own must order them, as by its priors.

    Parameters
    ----------
    occupancy : array (...)
        :math:`\psi`. One value per site is given as it is.
    detection, false_positive : array (..., J)
        :math:`p_j` and :math:`f_j`, the chance of a detection at an occupied site and at an empty
        one. An axis that is absent or of length 1 is constant.
    certainty : array (..., J), optional
        The chance that a detection at an occupied site is certain, and is recorded as 2. This is
        the model of Miller et al.
    like, num_visits, surveyed, validate_args : optional
        As in `Occupancy`.

    References
    ----------
    Royle and Link (2006), Ecology 87, 835-841. Miller et al. (2011), Ecology 92, 1422-1428.

    Examples
    --------
    >>> site = FalsePositiveOccupancy(0.5, 0.6, 0.1, certainty=0.5, num_visits=1)
    >>> [round(float(value), 4) for value in site.state_probs([[1], [2]])[:, 1]]
    [0.75, 1.0]
    """

    _kernel = false_positive_occupancy._KERNEL

    def __init__(
        self,
        occupancy: Values,
        detection: Values,
        false_positive: Values,
        *,
        certainty: Values | None = None,
        like: Values | None = None,
        num_visits: int | None = None,
        surveyed: Values | None = None,
        validate_args: bool | None = None,
    ) -> None:
        self._setup(locals())

    @classmethod
    def from_logits(
        cls,
        occupancy: Values,
        detection: Values,
        false_positive: Values,
        *,
        certainty: Values | None = None,
        like: Values | None = None,
        num_visits: int | None = None,
        surveyed: Values | None = None,
        validate_args: bool | None = None,
    ) -> Self:
        """The same distribution, with every parameter as a logit."""
        return cls.__new__(cls)._setup(locals(), logits=True)

    @property
    def _codes(self) -> str:
        if "certainty" in self._arrays:
            return "0 (not detected), 1 (detected) or 2 (detected for certain)"
        return f"{super()._codes}, and 2 (detected for certain) only with `certainty`"
