"""The distribution of spatial capture-recapture records."""

from collections.abc import Mapping
from typing import Any, Literal, Self

import numpy as np
from jaxtyping import Array, Float

from ecojax.distributions.base import _checks
from ecojax.distributions.base._checks import Inspection, entry, first_true, is_concrete
from ecojax.distributions.base._handlers import unmasked_rows
from ecojax.distributions.spatial._base import SpatialDistribution
from ecojax.kernels import scr
from ecojax.kernels._types import Numeric, Values
from ecojax.kernels.spatial._kernels import ProfileKernel, check_arguments

_DetectorType = Literal["multi", "proximity", "count"]
_Function = Literal["half_normal", "exponential", "hazard_rate"]


class SCR(SpatialDistribution):
    r"""Detections of an animal at known places, given that it is detected at all.

    A record has T occasions by K detectors, and holds the number of detections, or NaN. The hidden
    state is the animal's centre, one of the X `points` of a mask. From a distance d, a detector
    has the hazard :math:`h = -e \log(1 - g_0 f(d))` or :math:`h = e \lambda_0 f(d)`, where e is
    the effort. With :math:`p_x` the chance of any detection from point x,

    .. math::
        P(y) = \frac{\sum_x D_x A_x P(y \mid x)}{\sum_x D_x A_x p_x}.

    That is the conditional likelihood. The full one also has the number of records, which is
    Poisson with the mean `expected_animals`, the denominator above.

    Parameters
    ----------
    sigma : array (..., T, K)
        The scale of f, in the unit of the coordinates. An axis of length 1 is constant, and so is a
        number. One value per occasion is ``sigma[:, None]``, one per detector ``sigma[None, :]``,
        and one per animal ``sigma[:, None, None]``.
    detectors : array (..., K, 2)
        The x and y of each detector.
    points : array (..., X, 2)
        Those of the mask's points.
    detector_type : {"multi", "proximity", "count"}
        A trap catches the animal with the chance :math:`(1 - e^{-H}) h / H`, where H is the sum
        over the traps. A proximity detector records it with the chance :math:`1 - e^{-h}`. A count
        is Poisson with the mean h.
    detection : array (..., T, K), optional
        :math:`g_0`, the chance of detection at distance 0. Give this or `hazard`.
    hazard : array (..., T, K), optional
        :math:`\lambda_0`, the hazard at distance 0.
    detection_function : {"half_normal", "exponential", "hazard_rate"}
        f, as in `ej.kernels.detection_functions`.
    shape : array (..., T, K), optional
        The power of the hazard rate.
    recapture, recapture_hazard : array (..., T, K), optional
        What replaces `detection` or `hazard` on the occasions after the first detection.
    density : array (..., X), optional
        D, animals per unit of area. By default it is 1.
    area : array (..., X), optional
        A, the area that each point stands for. By default it is 1.
    effort : array (..., T, K), optional
        By default it is 1. Nothing can be detected where it is 0.
    like : array, optional
        Records from which to read the batch shape, T and the gaps.
    num_occasions : int, optional
        T, where neither `like` nor the parameters show it.
    surveyed : array of bool, optional
        Broadcasts against the records. No animal can be detected where it is false, or where `like`
        is NaN. At any other NaN the animal was not at risk, though the detectors were working. So
        for deaths, give this in place of `like`, and end their records with NaN.
    validate_args : bool, optional
        False skips the checks of values. Shapes are always checked.

    Notes
    -----
    The work grows with detectors times points, for each occasion if an argument varies by occasion,
    and for each animal if one varies by animal. So give a constant as a number.

    In float32, take a nearby origin off map coordinates, which have too many digits for it.

    References
    ----------
    Borchers and Efford (2008), Biometrics 64, 377-385.

    Efford, Borchers and Mowat (2013), Methods in Ecology and Evolution 4, 629-636.

    Examples
    --------
    >>> import ecojax as ej
    >>> places = {"detectors": [[0, 0], [1, 0]], "points": [[0, 0], [1, 0]]}
    >>> y = [[[1, 0]], [[1, 1]]]
    >>> records = ej.SCR(1.0, detection=0.5, detector_type="proximity", like=y, **places)
    >>> [round(float(value), 3) for value in records.log_prob(y)]
    [-0.958, -1.458]
    """

    _kernel = scr._KERNEL

    def __init__(
        self,
        sigma: Values,
        *,
        detectors: Values,
        points: Values,
        detector_type: _DetectorType,
        detection: Values | None = None,
        hazard: Values | None = None,
        detection_function: _Function = "half_normal",
        shape: Values | None = None,
        recapture: Values | None = None,
        recapture_hazard: Values | None = None,
        density: Values | None = None,
        area: Values | None = None,
        effort: Values | None = None,
        like: Values | None = None,
        num_occasions: int | None = None,
        surveyed: Values | None = None,
        validate_args: bool | None = None,
    ) -> None:
        self._setup(locals())

    @classmethod
    def from_logits(
        cls,
        sigma: Values,
        *,
        detectors: Values,
        points: Values,
        detector_type: _DetectorType,
        detection: Values | None = None,
        hazard: Values | None = None,
        detection_function: _Function = "half_normal",
        shape: Values | None = None,
        recapture: Values | None = None,
        recapture_hazard: Values | None = None,
        density: Values | None = None,
        area: Values | None = None,
        effort: Values | None = None,
        like: Values | None = None,
        num_occasions: int | None = None,
        surveyed: Values | None = None,
        validate_args: bool | None = None,
    ) -> Self:
        """Make the distribution from parameters on the link scale, as a regression gives them.

        Parameters
        ----------
        sigma, hazard, shape, recapture_hazard, density : array
            Logs, in the shapes of `SCR`.
        detection, recapture : array
            Logits.
        detectors, points, detector_type, detection_function, area, effort : optional
            As in `SCR`, and not on a link scale.
        like, num_occasions, surveyed, validate_args : optional
            As in `SCR`.

        Returns
        -------
        SCR
            The distribution, whose attributes are on the natural scale.

        Examples
        --------
        >>> import ecojax as ej
        >>> design = {"detectors": [[0, 0]], "points": [[0, 0]], "detector_type": "count"}
        >>> float(ej.SCR.from_logits(0.0, hazard=0.0, num_occasions=4, **design).hazard)
        1.0
        """
        return cls.__new__(cls)._setup(locals(), logits=True)

    def expected_animals(self) -> Float[Array, "*batch"]:
        """The expected number of animals that are ever detected.

        Returns
        -------
        array
            A value for each row's design and parameters. It is the mean of the Poisson number of
            records in the full likelihood. Without `density`, it is the effective sampling area.

        Examples
        --------
        >>> import ecojax as ej
        >>> design = {"detectors": [[0, 0]], "points": [[0, 0]], "detector_type": "multi"}
        >>> mice = ej.SCR(1.0, detection=0.5, density=8.0, num_occasions=2, **design)
        >>> round(float(mice.expected_animals()), 3)
        6.0
        """
        if self._checking:
            self._check_values(np.zeros(self.event_shape))
        return self._run("expected_animals", None, batch=self.batch_shape)

    def _setup(self, arguments: Mapping[str, Any], *, logits: bool = False) -> Self:
        self._settings = tuple((k, arguments[k]) for k in ("detector_type", "detection_function"))
        check_arguments(arguments, arguments["detector_type"], arguments["detection_function"])
        return super()._setup({**arguments, "num_detectors": None}, logits=logits)

    def _check_arguments(self, like: Numeric | None, rows: _checks.RowFilter) -> None:
        super()._check_arguments(like, rows)
        if like is not None and is_concrete(like, self._arrays["surveyed"]):
            self._check_possible(self._inspect(like, unmasked_rows(self.batch_shape)))

    def _check_design(self, rows: _checks.RowFilter = True) -> None:
        for name in ("detectors", "points", "area", "effort"):
            if name in self._arrays and is_concrete(self._arrays[name]):
                value, signed = (
                    np.asarray(self._arrays[name], float),
                    name not in ("area", "effort"),
                )
                wrong = ~np.isfinite(value) | ((value < 0) & (not signed))
                if (index := first_true(wrong)) is not None:
                    raise ValueError(
                        f"SCR: {entry(name, value, index)}, but must be a finite number"
                        f"{'' if signed else ' from 0 up'}."
                    )

    def _check_possible(self, inspection: Inspection) -> None:
        super()._check_possible(inspection)
        if is_concrete(effort := self._arrays.get("effort", 1)):
            off = inspection.counted & (inspection.y > 0) & (np.asarray(effort) == 0)
            if (index := first_true(off)) is not None:
                raise inspection.error(f"{inspection.cell(index)}, but its `effort` is 0.")


class ProfileSCR(SpatialDistribution):
    """The records of a ready model, from the links and the design of `ProfileKernel`."""

    _kernel = ProfileKernel()

    def __init__(self, arrays: Mapping[str, Any], settings: Mapping[str, Any]) -> None:
        self._settings = tuple(settings.items())
        absent = dict.fromkeys([*self._signature.parameters, *self._signature.design, "like"])
        occasions, detectors = np.shape(arrays["effort"])[-2:]
        sizes = {"num_occasions": occasions, "num_detectors": detectors, "validate_args": False}
        self._setup({**absent, **arrays, **sizes}, logits=True)

    def state_probs(self, y: Values, *, by: str = "state") -> Float[Array, "... states"]:
        """Of each point of the mask, or with ``by="mixture"`` of each class."""
        if by == "state":
            return super().state_probs(y)
        if by != "mixture" or "membership" not in self._arrays:
            raise ValueError(
                f"`by` must be 'state', or 'mixture' for a model with classes, not {by!r}."
            )
        return self._run_checked("class_probs", y)
