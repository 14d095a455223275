"""The Cormack-Jolly-Seber distribution."""

from typing import Self

from ecojax.distributions.base._marked import MarkedDistribution
from ecojax.kernels import cjs
from ecojax.kernels._types import Values


class CJS(MarkedDistribution):
    r"""Capture histories of marked animals, given their first capture (Cormack-Jolly-Seber).

    A record has T entries: 1 seen, 0 not seen, NaN not surveyed. The hidden state :math:`z_t` is
    1 alive or 0 dead, and the animal is alive and seen at `first`. From there,

    .. math::
        z_{t+1} \sim \mathrm{Bernoulli}(z_t \phi_t), \qquad y_t \sim \mathrm{Bernoulli}(z_t p_t).

    Parameters
    ----------
    survival : array (..., T - 1)
        :math:`\phi_t`, from occasion t to t + 1. An axis that is absent or of length 1 is
        constant, so one value per animal is ``survival[:, None]``.
    detection : array (..., T - 1) or (..., T)
        :math:`p_t` for the recaptures. Of T entries, the first is unused.
    like : array, optional
        Records from which to read the batch shape, T, the gaps and `first`.
    num_occasions : int, optional
        T, where neither `like` nor the parameters show it.
    surveyed : array of bool, optional
        Broadcasts against the records. Nothing counts where it is false.
    first, last : array of int, optional
        The occasions of marking and of removal, counted from 0 and inclusive.
        By default the whole study.
    validate_args : bool, optional
        False skips the checks of values. Shapes are always checked.

    References
    ----------
    Lebreton, Burnham, Clobert and Anderson (1992), Ecological Monographs 62, 67-118.

    Examples
    --------
    >>> y = [[1, 0, 1], [0, 1, 1]]
    >>> histories = CJS(0.8, 0.5, like=y)
    >>> [round(float(value), 4) for value in histories.log_prob(y)]
    [-1.8326, -0.9163]
    >>> histories.most_likely_states(y).tolist()
    [[1, 1, 1], [-1, 1, 1]]
    """

    _kernel = cjs._KERNEL
    _testable = True

    def __init__(
        self,
        survival: Values,
        detection: Values,
        *,
        like: Values | None = None,
        num_occasions: int | None = None,
        surveyed: Values | None = None,
        first: Values | None = None,
        last: Values | None = None,
        validate_args: bool | None = None,
    ) -> None:
        self._setup(locals())

    @classmethod
    def from_logits(
        cls,
        survival: Values,
        detection: Values,
        *,
        like: Values | None = None,
        num_occasions: int | None = None,
        surveyed: Values | None = None,
        first: Values | None = None,
        last: Values | None = None,
        validate_args: bool | None = None,
    ) -> Self:
        """The same distribution, with `survival` and `detection` as logits.

        >>> round(float(CJS.from_logits(0.0, -800.0, num_occasions=2).log_prob([1, 1])), 3)
        -800.693
        """
        return cls.__new__(cls)._setup(locals(), logits=True)

    def _state_names(self, count: int) -> list[str]:
        return ["dead or gone", "alive"]
