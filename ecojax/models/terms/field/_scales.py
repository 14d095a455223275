"""The priors of a field's standard deviation and range, and their coordinates in a fit.

A coordinate of 0 stands for a typical value, so that no fit depends on the unit of length.
"""

import math
from dataclasses import dataclass
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro import distributions as dist
from numpyro.distributions import constraints, transforms

from ecojax.models._options import ByPart
from ecojax.models.terms import _priors
from ecojax.models.terms._links import sigmoid

# The rate of the default exponential prior of the standard deviation: 5% of it lies above 3.
_RATE = 1.0


class _Between(constraints.Constraint):
    """The numbers from `low` to `high`, which is None for no limit, with a `typical` one."""

    def __init__(self, low: Any, typical: Any, high: Any) -> None:
        self.low, self.typical, self.high = low, typical, high

    def __call__(self, x: Array) -> Array:
        return (x > self.low) & (x < (np.inf if self.high is None else self.high))  # type: ignore[no-any-return]

    def __repr__(self) -> str:
        return f"numbers above {self.low}" + (
            "" if self.high is None else f" and below {self.high}"
        )

    def feasible_like(self, prototype: Array) -> Array:
        return jnp.full_like(prototype, self.typical)

    def tree_flatten(self) -> tuple[object, object]:
        return (self.low, self.typical, self.high), (("low", "typical", "high"), {})


@dist.biject_to.register(_Between)
def _onto(support: _Between) -> transforms.Transform:
    low, typical, high = support.low, support.typical, support.high
    if high is None:
        shift, bounded = jnp.log(typical - low), constraints.greater_than(low)
    else:
        shift, bounded = (
            jnp.log((typical - low) / (high - typical)),
            constraints.interval(low, high),
        )
    return transforms.ComposeTransform(
        [transforms.AffineTransform(shift, 1.0), dist.biject_to(bounded)]
    )


class _Power(dist.Distribution):
    """That of a positive number whose ``factor * value**power`` has the distribution `base`."""

    pytree_data_fields = ("base", "_support")
    pytree_aux_fields = ("factor", "power")

    def __init__(
        self, base: dist.Distribution, factor: float, power: int, support: _Between
    ) -> None:
        self.base, self.factor, self.power, self._support = base, factor, power, support
        super().__init__(validate_args=False)

    @property
    def support(self) -> _Between:
        return self._support

    def log_prob(self, value: Array) -> Array:
        given = self.factor * value**self.power
        return self.base.log_prob(given) + jnp.log(abs(self.power) * given / value)  # type: ignore[no-any-return]

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        return (self.base.sample(key, sample_shape) / self.factor) ** (1 / self.power)  # type: ignore[no-any-return]


@dataclass(frozen=True)
class Scale:
    """A positive parameter, whose `prior` is that of ``factor * value**power``."""

    #: The key of that prior, such as "variance(gp)".
    name: str
    prior: dist.Distribution
    factor: float
    power: int
    #: Its lower limit, its value at a coordinate of 0, and its upper limit, which may be infinite.
    limits: tuple[float, float, float]
    is_default: bool

    @classmethod
    def of(
        cls,
        parameter: str,
        forms: dict[str, tuple[float, int]],
        priors: ByPart,
        default: dist.Distribution,
        typical: float,
    ) -> Self:
        """With the user's prior for any one of its `forms`, or else the default for the first."""
        name, *others = [key for key in forms if key in priors] or list(forms)[:1]
        if others:
            raise ValueError(f"`priors` has both {name} and {others[0]} of {parameter}. Keep one.")
        prior, (factor, power) = priors.get(name, default), forms[name]
        support = _priors.base_support(prior)
        ends = [getattr(support, "lower_bound", -1), getattr(support, "upper_bound", np.inf)]
        usable = isinstance(prior, dist.Distribution) and not prior.shape()
        if not usable or support.is_discrete or ends[0] < 0:
            raise ValueError(
                f"The prior of {parameter}: {name} must be a NumPyro distribution of one positive "
                "number, such as LogNormal(0, 1) or Uniform(0.1, 5)."
            )
        with np.errstate(divide="ignore"):
            low, high = np.sort((np.array(ends, float) / factor) ** (1 / power)).tolist()
        if not 1.1 * low < typical < high / 1.1:
            typical = math.sqrt(low * high) if 0 < low < high < np.inf else 2 * low or high / 2
        return cls(name, prior, factor, power, (low, typical, high), name not in priors)

    @property
    def is_bounded(self) -> bool:
        return self.limits[2] < np.inf

    def distribution(
        self, limits: Array, prior: dist.Distribution | None = None
    ) -> dist.Distribution:
        """Given its finite `limits` as they reach the model, and perhaps such a `prior` too."""
        base = jax.tree.map(_priors.fresh, self.prior) if prior is None else prior
        support = _Between(limits[0], limits[1], limits[2] if self.is_bounded else None)
        return _Power(base, self.factor, self.power, support)

    @property
    def finite_limits(self) -> np.ndarray:
        return np.array(self.limits[: 2 + self.is_bounded])

    def at(self, coordinate: Any) -> Any:
        """Its value, for a real or a complex NumPy array."""
        low, typical, high = self.limits
        if not self.is_bounded:
            return low + (typical - low) * np.exp(coordinate)
        shifted = np.asarray(coordinate + math.log((typical - low) / (high - typical)))
        return low + (high - low) * sigmoid(shifted)

    def describe(self) -> str:
        return f"    prior of {self.name}: {_priors.describe(self.prior)}"


def of_sd(parameter: str, priors: ByPart) -> Scale:
    """The default is the penalised-complexity prior of Simpson et al. (2017)."""
    forms = {"sd(gp)": (1.0, 1), "variance(gp)": (1.0, 2)}
    return Scale.of(parameter, forms, priors, dist.Exponential(_RATE), 1.0)


def of_range(
    parameter: str, priors: ByPart, at_range: float, spacing: float, extent: float
) -> Scale:
    """By default, 95% of a log-normal prior lies between the locations' spacing and their extent.

    The decay is the rate in the correlation's exponential, which is `at_range` over the range.
    """
    middle, width = math.sqrt(spacing * extent), max(math.log(extent / spacing) / 3.92, 0.5)
    forms = {"range(gp)": (1.0, 1), "decay(gp)": (at_range, -1)}
    with jax.enable_x64(True):
        default = jax.tree.map(np.asarray, dist.LogNormal(math.log(middle), width))
    return Scale.of(parameter, forms, priors, default, middle)


#: The keys of `priors` that a field takes.
PRIOR_NAMES = ["sd(gp)", "variance(gp)", "range(gp)", "decay(gp)"]
