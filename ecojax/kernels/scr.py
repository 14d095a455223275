"""Spatial capture-recapture. See `ecojax.SCR` for the arguments."""

from typing import Literal, Unpack

from jaxtyping import Array, Float, Int

from ecojax.kernels._kernel import METHODS
from ecojax.kernels._study import DesignOptions
from ecojax.kernels._types import Key, Values
from ecojax.kernels.spatial._kernels import CellKernel

__all__ = [*METHODS, "expected_animals"]

_KERNEL = CellKernel()


class _Options(DesignOptions, total=False):
    detection: Values | None
    hazard: Values | None
    shape: Values | None
    recapture: Values | None
    recapture_hazard: Values | None
    density: Values | None
    detectors: Values
    points: Values
    area: Values | None
    effort: Values | None
    detector_type: Literal["multi", "proximity", "count"]
    detection_function: Literal["half_normal", "exponential", "hazard_rate"]
    num_occasions: int | None
    num_detectors: int | None


def log_prob(y: Values, sigma: Values, **options: Unpack[_Options]) -> Float[Array, "*batch"]:
    """The log probability of each record given some detection, under the model of `ej.SCR`.

    Parameters
    ----------
    y : array (..., occasions, detectors)
        The records: the number of detections, and NaN where the animal could not be recorded.
    sigma : array (..., occasions, detectors)
        The scale of detection. An axis of length 1 is constant, and so is a number.
    **options
        `detectors`, `points`, `detector_type`, one of `detection` and `hazard`, and any other
        argument of `ej.SCR` but `like`. With ``logits=True`` the parameters are on the link scale.

    Returns
    -------
    array (...)
        One value for each record, and -inf for one that cannot occur.

    Examples
    --------
    >>> import ecojax as ej
    >>> places = {"detectors": [[0, 0], [1, 0]], "points": [[0, 0], [1, 0]]}
    >>> model = {"detection": 0.5, "detector_type": "proximity", **places}
    >>> round(float(ej.kernels.scr.log_prob([[1, 0]], 1.0, **model)), 3)
    -0.958
    """
    return _KERNEL("log_prob", y, (sigma,), options)


def expected_animals(sigma: Values, **options: Unpack[_Options]) -> Float[Array, "*batch"]:
    """The expected number of animals that are ever detected, under the model of `ej.SCR`.

    Parameters
    ----------
    sigma : array
        As for `log_prob`.
    **options
        Those of `log_prob`.

    Returns
    -------
    array (...)
        The mean of their Poisson number. Without `density`, it is the effective sampling area.

    Examples
    --------
    >>> import ecojax as ej
    >>> places = {"detectors": [[0, 0], [1, 0]], "points": [[0, 0], [1, 0]]}
    >>> model = {"detection": 0.5, "detector_type": "proximity", **places}
    >>> round(float(ej.kernels.scr.expected_animals(1.0, num_occasions=1, **model)), 3)
    1.303
    """
    return _KERNEL("expected_animals", None, (sigma,), options)


def sample(
    key: Key, sigma: Values, **options: Unpack[_Options]
) -> Float[Array, "*batch occasions detectors"]:
    """Simulate the records of animals that are detected, under the model of `ej.SCR`.

    Parameters
    ----------
    key : JAX random key
        Such as ``jax.random.key(0)``.
    sigma : array
        As for `log_prob`.
    **options
        Those of `log_prob`.

    Returns
    -------
    array (..., occasions, detectors)
        The records, as floats, with NaN where there was no survey.

    Examples
    --------
    >>> import jax
    >>> import ecojax as ej
    >>> places = {"detectors": [[0, 0], [1, 0]], "points": [[0, 0], [1, 0]]}
    >>> model = {"detection": 0.5, "detector_type": "proximity", **places}
    >>> ej.kernels.scr.sample(jax.random.key(0), 1.0, num_occasions=5, **model).shape
    (5, 2)
    """
    return sample_with_states(key, sigma, **options)[0]


def sample_with_states(
    key: Key, sigma: Values, **options: Unpack[_Options]
) -> tuple[Float[Array, "*batch occasions detectors"], Int[Array, "*batch"]]:
    """Simulate records, and the centres of the animals that made them.

    Parameters
    ----------
    key : JAX random key
        Such as ``jax.random.key(0)``.
    sigma : array
        As for `log_prob`.
    **options
        Those of `log_prob`.

    Returns
    -------
    y : array (..., occasions, detectors)
        The records, as from `sample`.
    states : array of int (...)
        The position of each animal's centre among the `points`.

    Examples
    --------
    >>> import jax
    >>> import ecojax as ej
    >>> places = {"detectors": [[0, 0], [1, 0]], "points": [[0, 0], [1, 0]]}
    >>> model = {"detection": 0.5, "detector_type": "proximity", **places}
    >>> key = jax.random.key(0)
    >>> y, centre = ej.kernels.scr.sample_with_states(key, 1.0, num_occasions=5, **model)
    >>> y.shape, centre.shape
    ((5, 2), ())
    """
    return _KERNEL("sample_with_states", None, (sigma,), options, key=key)


def state_probs(
    y: Values, sigma: Values, **options: Unpack[_Options]
) -> Float[Array, "*batch points"]:
    """The probability that an animal's centre is at each point, given its record.

    Parameters
    ----------
    y : array (..., occasions, detectors)
        The records: the number of detections, and NaN where the animal could not be recorded.
    sigma : array
        As for `log_prob`.
    **options
        Those of `log_prob`.

    Returns
    -------
    array (..., points)
        Each row sums to 1.

    Examples
    --------
    >>> import ecojax as ej
    >>> places = {"detectors": [[0, 0], [1, 0]], "points": [[0, 0], [1, 0]]}
    >>> model = {"detection": 0.5, "detector_type": "proximity", **places}
    >>> round(float(ej.kernels.scr.state_probs([[1, 0]], 1.0, **model)[0]), 3)
    0.697
    """
    return _KERNEL("state_probs", y, (sigma,), options)


def most_likely_states(
    y: Values, sigma: Values, **options: Unpack[_Options]
) -> Int[Array, "*batch"]:
    """The point that is most likely to be an animal's centre, given its record.

    Parameters
    ----------
    y : array (..., occasions, detectors)
        The records: the number of detections, and NaN where the animal could not be recorded.
    sigma : array
        As for `log_prob`.
    **options
        Those of `log_prob`.

    Returns
    -------
    array of int (...)
        Its position among the `points`.

    Examples
    --------
    >>> import ecojax as ej
    >>> places = {"detectors": [[0, 0], [1, 0]], "points": [[0, 0], [1, 0]]}
    >>> model = {"detection": 0.5, "detector_type": "proximity", **places}
    >>> int(ej.kernels.scr.most_likely_states([[0, 1]], 1.0, **model))
    1
    """
    return _KERNEL("most_likely_states", y, (sigma,), options)


def sample_states(
    key: Key, y: Values, sigma: Values, **options: Unpack[_Options]
) -> Int[Array, "*batch"]:
    """Draw each animal's centre, given its record.

    Parameters
    ----------
    key : JAX random key
        Such as ``jax.random.key(0)``.
    y : array (..., occasions, detectors)
        The records: the number of detections, and NaN where the animal could not be recorded.
    sigma : array
        As for `log_prob`.
    **options
        Those of `log_prob`.

    Returns
    -------
    array of int (...)
        Its position among the `points`.

    Examples
    --------
    >>> import jax
    >>> import ecojax as ej
    >>> places = {"detectors": [[0, 0], [1, 0]], "points": [[0, 0], [1, 0]]}
    >>> model = {"detection": 0.5, "detector_type": "proximity", **places}
    >>> ej.kernels.scr.sample_states(jax.random.key(0), [[[0, 1]]] * 10, 1.0, **model).shape
    (10,)
    """
    return _KERNEL("sample_states", y, (sigma,), options, key=key)
