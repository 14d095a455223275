"""The multi-season occupancy distribution."""

from typing import Self

from ecojax.distributions.base._base import RecordDistribution
from ecojax.kernels import dynamic_occupancy
from ecojax.kernels._types import Values


class DynamicOccupancy(RecordDistribution):
    r"""Detections at sites whose occupancy changes between seasons.

    A record has R seasons by J visits: 1 detected, 0 not detected, NaN not surveyed. The hidden
    state :math:`z_r` is 1 occupied or 0 absent:

    .. math::
        z_0 \sim \mathrm{Bernoulli}(\psi), \qquad
        z_{r+1} \sim \mathrm{Bernoulli}(z_r \phi_r + (1 - z_r) \gamma_r), \qquad
        y_{r,j} \sim \mathrm{Bernoulli}(z_r p_{r,j}).

    Parameters
    ----------
    initial : array (...)
        :math:`\psi`, the occupancy in the first season.
    persistence, colonization : array (..., R - 1)
        :math:`\phi_r` and :math:`\gamma_r`, from season r to r + 1. An axis that is absent or of
        length 1 is constant, so one value per site is ``persistence[:, None]``.
    detection : array (..., R, J)
        :math:`p_{r,j}`. Write ``detection[:, None]`` for seasons, ``detection[None, :]`` for
        visits and ``detection[:, None, None]`` for sites. A single axis is refused.
    like : array, optional
        Records from which to read the batch shape, R, J and the gaps.
    num_seasons, num_visits : int, optional
        R and J, where neither `like` nor the parameters show them.
    surveyed : array of bool, optional
        Broadcasts against the records. Nothing counts where it is false.
    validate_args : bool, optional
        False skips the checks of values. Shapes are always checked.

    References
    ----------
    MacKenzie et al. (2003), Ecology 84, 2200-2207.

    Examples
    --------
    >>> y = [[0, 1], [0, 0]]
    >>> site = DynamicOccupancy(0.5, 0.6, 0.2, 0.5, like=y)
    >>> round(float(site.log_prob(y)), 4)
    -2.6773
    >>> site.most_likely_states(y).tolist()
    [1, 0]
    """

    _kernel = dynamic_occupancy._KERNEL

    def __init__(
        self,
        initial: Values,
        persistence: Values,
        colonization: Values,
        detection: Values,
        *,
        like: Values | None = None,
        num_seasons: int | None = None,
        num_visits: int | None = None,
        surveyed: Values | None = None,
        validate_args: bool | None = None,
    ) -> None:
        self._setup(locals())

    @classmethod
    def from_logits(
        cls,
        initial: Values,
        persistence: Values,
        colonization: Values,
        detection: Values,
        *,
        like: Values | None = None,
        num_seasons: int | None = None,
        num_visits: int | None = None,
        surveyed: Values | None = None,
        validate_args: bool | None = None,
    ) -> Self:
        """The same distribution, with all four parameters as logits.

        It stays accurate where the probabilities would round to 0 or 1.
        """
        return cls.__new__(cls)._setup(locals(), logits=True)

    def _state_names(self, count: int) -> list[str]:
        return ["empty", "occupied"]
