"""`scr`: the ready model of spatial capture-recapture."""

from collections.abc import Mapping
from typing import Any, Literal

from ecojax._units import SQUARE_METRES
from ecojax.data.kinds._spatial_captures import SpatialCaptures
from ecojax.data.readers.spatial._masks import masks_for
from ecojax.kernels.spatial._hazards import DETECTION_FUNCTIONS, check_choice
from ecojax.models._family import require
from ecojax.models._model import Fixed, Missing, Priors, ReadyModel
from ecojax.models._options import by_parameter
from ecojax.models.families.capture._ever_caught import refuse_animal_effects
from ecojax.models.families.capture._state_augmentation import mixture_options, variables_used
from ecojax.models.families.spatial._family import SpatialFamily


def scr(
    data: SpatialCaptures,
    *,
    density: str | None = None,
    detection: str | None = None,
    hazard: str | None = None,
    sigma: str = "~1",
    shape: str | None = None,
    buffer: float | None = None,
    mask: Any = None,
    spacing: float | None = None,
    detection_function: Literal["half_normal", "exponential", "hazard_rate"] = "half_normal",
    likelihood: Literal["full", "conditional"] = "full",
    classes: str | None = None,
    mixtures: int | None = None,
    membership: str | None = None,
    area_unit: Literal["ha", "km2", "m2", "acre", "mi2", "nmi2"] = "ha",
    fixed: Fixed | None = None,
    priors: Priors | None = None,
    missing: Missing = "error",
) -> ReadyModel:
    r"""Density from marked animals at detectors whose places are known (spatial capture-recapture).

    Each animal has a centre x, which is summed over the points of a mask whose cells have the area
    A. Its record :math:`y_i` follows `ej.SCR`, and :math:`p_x` is the chance of any detection. In a
    session with n animals, of which :math:`n_c` share each distinct record,

    .. math::
        L = \mathrm{Poisson}(n; \Lambda) \frac{n!}{\prod_c n_c!}
        \prod_{i=1}^n \frac{A \sum_x D_x P(y_i \mid x)}{\Lambda}, \qquad
        \Lambda = A \sum_x D_x p_x.

    Parameters
    ----------
    data : SpatialCaptures
        From `read_spatial_captures`.
    density : str, optional
        The formula of :math:`\log D`, by default "~1". It can use the mask's covariates, its `x`
        and `y`, `session`, `Session` and covariates of sessions.
    detection : str, optional
        That of :math:`\mathrm{logit}\,g_0`, the chance of detection at distance 0 with one unit of
        effort. Without `hazard`, the default is "~1".
    hazard : str, optional
        In its place, that of :math:`\log \lambda_0`, the hazard of detection there.
    sigma : str
        That of the log of the scale of detection, in the unit of the coordinates.
    shape : str, optional
        That of the log of the hazard rate's power, by default "~1".
    buffer : float, optional
        The mask covers all within this distance of a detector. About 4 times sigma suits the
        half-normal. Give this or `mask`.
    mask : data frame, array or path, optional
        The `x` and `y` of a square grid of points, and any covariates. For sessions with masks of
        their own, add a column `session`, or give a list.
    spacing : float, optional
        The distance between the mask's points. By default it is chosen for a buffer, and read off a
        given mask.
    detection_function : {"half_normal", "exponential", "hazard_rate"}
        How detection falls with distance.
    likelihood : {"full", "conditional"}
        The conditional one leaves out the Poisson term and the parameter `density`, which is then
        estimated as :math:`\sum_i 1 / a_i`, from each animal's effective sampling area. It takes
        any covariate of the animals.
    classes : str, optional
        A covariate of the animals, such as "sex", that may be unknown for some. The formulas of
        detection can then use it under either likelihood.
    mixtures : int, optional
        The number of classes that are never known, if a formula uses `mixture`. The default is 2.
    membership : str, optional
        The formula of each class's share of the population, as log odds against the first class.
        It can use the variables of sessions. By default each class has its own.
    area_unit : {"ha", "km2", "m2", "acre", "mi2", "nmi2"}
        What density is per.
    fixed : mapping, optional
        Values to hold on the natural scale, such as ``{"detection": {"time[3]": 0}}``.
    priors : mapping, optional
        NumPyro priors by parameter, or by parameter and term. `ReadyModel` has the details.
    missing : {"error", "drop"}
        Whether to refuse or to leave out the animals that lack a covariate. Density needs them all.

    Returns
    -------
    ReadyModel
        For `fit_mle`, `fit_map` or `fit_nuts`. An animal's state is the position of its centre
        among the points of its session's mask.

    Notes
    -----
    `detection`, `hazard`, `sigma` and `shape` can use `session`, `time` (the occasion) and
    `detector`, which are factors; `Session` and `Time`, which count from 0; the detectors' `x` and
    `y`; covariates of detectors, occasions and sessions; and `seen_before`, which is 1 at every
    detector on the occasions after an animal's first detection in the session.

    The model assumes that centres stay put during a session and are independent of each other, that
    no animal arrives, leaves or dies apart from deaths in traps, that animals are told apart
    without error, and that the mask covers every centre from which one could be detected. See
    `docs/families/scr.md`.

    References
    ----------
    Borchers and Efford (2008), Biometrics 64, 377-385.

    Efford, Borchers and Byrom (2009), in Modeling Demographic Processes in Marked Populations,
    255-269.

    Examples
    --------
    >>> import ecojax as ej
    >>> mice = ej.datasets.scr().data
    >>> ej.models.scr(mice, buffer=100, detection="~seen_before").formulas
    {'density': '~1', 'detection': '~seen_before', 'sigma': '~1'}
    """
    require(data, SpatialCaptures, "scr", "read_spatial_captures")
    check_choice("likelihood", likelihood, ("full", "conditional"))
    check_choice("detection_function", detection_function, DETECTION_FUNCTIONS)
    check_choice("area_unit", area_unit, tuple(SQUARE_METRES))
    if detection is not None and hazard is not None:
        raise ValueError("`detection` (g0) and `hazard` (lambda0) are alternatives. Give one.")
    if shape is not None and detection_function != "hazard_rate":
        raise ValueError("`shape` needs detection_function='hazard_rate'.")
    if density is not None and likelihood != "full":
        raise ValueError(
            "The conditional likelihood has no formula for `density`. Leave it out, or give "
            "likelihood='full'."
        )
    fixes_hazard = any(_parameter(key) == "hazard" for key in fixed or ())
    level = "hazard" if hazard is not None or (fixes_hazard and detection is None) else "detection"
    given = {"density": density} if likelihood == "full" else {}
    given |= {level: detection if hazard is None else hazard, "sigma": sigma}
    given |= {"shape": shape} if detection_function == "hazard_rate" else {}
    formulas: dict[str, Any] = {k: "~1" if text is None else text for k, text in given.items()}
    options: dict[str, Any] = {
        "detection_function": detection_function,
        "likelihood": likelihood,
        "classes": classes,
        "area_unit": area_unit,
    }
    every = {name for names in _used(formulas, fixed).values() for name in names}
    if classes is None:
        options |= mixture_options(formulas, every, mixtures, membership)
    elif mixtures is not None or "mixture" in every:
        raise ValueError(f"With classes={classes!r}, use that name in formulas, and no `mixture`.")
    else:
        formulas["membership"] = f"~0 + {_as_term(classes)}" if membership is None else membership
    way_out = "Use `mixture` in a formula, or a covariate with likelihood='conditional'."
    refuse_animal_effects("scr", data, formulas, way_out)
    used = _used(formulas, fixed)
    masks = masks_for(data, buffer=buffer, mask=mask, spacing=spacing, used=used["density"])
    family = SpatialFamily(data, level=level, masks=masks, used=used, **options)
    options["mask"] = masks.pack()
    return ReadyModel._build(family, formulas, fixed, priors, missing, options)


def _parameter(key: object) -> str:
    """The parameter that a key of `fixed` names."""
    return str(key[0] if isinstance(key, tuple) and key else key).partition(":")[0].strip()


def _as_term(name: object) -> str:
    return name if isinstance(name, str) and name.isidentifier() else f"`{name}`"


def _used(formulas: Mapping[str, str], fixed: Fixed | None) -> dict[str, tuple[str, ...]]:
    """The variables of density, of membership, and of all the parameters of detection together."""
    cells, found = by_parameter("fixed", fixed, dict.fromkeys([*formulas, "membership"])), {}
    for part in ("density", "detection", "membership"):
        names = [
            k for k in formulas if part == (k if k in ("density", "membership") else "detection")
        ]
        # The values are checked later, against each parameter's own link.
        own = {name: dict.fromkeys(cells[name], 0) for name in names if name in cells}
        found[part] = variables_used({name: formulas[name] for name in names}, own, None)
    return found
