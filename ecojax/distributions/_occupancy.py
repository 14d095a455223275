"""The single-season occupancy distribution."""

from typing import Self

from ecojax.distributions.base._base import RecordDistribution
from ecojax.kernels import occupancy
from ecojax.kernels._types import Values


class Occupancy(RecordDistribution):
    r"""Detections on repeated visits to sites that are either occupied or not.

    A record has J entries: 1 detected, 0 not detected, NaN not surveyed. The hidden state
    :math:`z` is 1 occupied or 0 absent:

    .. math::
        z \sim \mathrm{Bernoulli}(\psi), \qquad y_j \sim \mathrm{Bernoulli}(z p_j).

    Parameters
    ----------
    occupancy : array (...)
        :math:`\psi`. One value per site is given as it is.
    detection : array (..., J)
        :math:`p_j`. An axis that is absent or of length 1 is constant, so one value per site is
        ``detection[:, None]``.
    like : array, optional
        Records from which to read the batch shape, J and the gaps.
    num_visits : int, optional
        J, where neither `like` nor the parameters show it.
    surveyed : array of bool, optional
        Broadcasts against the records. Nothing counts where it is false.
    validate_args : bool, optional
        False skips the checks of values. Shapes are always checked.

    References
    ----------
    MacKenzie et al. (2002), Ecology 83, 2248-2255.

    Examples
    --------
    >>> site = Occupancy(0.5, 0.5, num_visits=2)
    >>> round(float(site.log_prob([0, 0])), 4)
    -0.47
    >>> [round(float(value), 4) for value in site.state_probs([0, 0])]
    [0.8, 0.2]
    """

    _kernel = occupancy._KERNEL

    def __init__(
        self,
        occupancy: Values,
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
        occupancy: Values,
        detection: Values,
        *,
        like: Values | None = None,
        num_visits: int | None = None,
        surveyed: Values | None = None,
        validate_args: bool | None = None,
    ) -> Self:
        """The same distribution, with `occupancy` and `detection` as logits.

        >>> round(float(Occupancy.from_logits(-800.0, 0.0, num_visits=1).log_prob([1])), 3)
        -800.693
        """
        return cls.__new__(cls)._setup(locals(), logits=True)
