"""NumPyro distributions as a class name and arguments, for a list of known classes."""

from typing import Any

import jax
import numpy as np
from numpyro import distributions as dist
from numpyro.distributions import constraints, transforms

from ecojax.distributions._priors import LogitNormal
from ecojax.models.terms._priors import bare

#: The classes by the arguments of their constructors, which they keep as attributes.
_CLASSES = {
    "loc scale": "Cauchy Gumbel Laplace Logistic LogitNormal LogNormal Normal SoftLaplace",
    "scale": "HalfCauchy HalfNormal",
    "rate": "Exponential",
    "df": "Chi2",
    "df loc scale": "StudentT",
    "loc scale asymmetry": "AsymmetricLaplace",
    "low high": "LogUniform Uniform",
    "concentration rate": "Gamma InverseGamma",
    "scale concentration": "Weibull",
    "scale alpha": "Pareto",
    "concentration1 concentration0": "Beta Kumaraswamy",
    "mean concentration": "BetaProportion",
    "concentration": "Dirichlet",
    "dimension concentration": "LKJ LKJCholesky",
    "loc scale_tril": "MultivariateNormal",
    "df loc scale_tril": "MultivariateStudentT",
    "loc cov_factor cov_diag": "LowRankMultivariateNormal",
    "scale num_steps": "GaussianRandomWalk",
    "support batch_shape event_shape": "ImproperUniform",
    "base_dist": "FoldedDistribution",
    "base_dist low": "LeftTruncatedDistribution",
    "base_dist high": "RightTruncatedDistribution",
    "base_dist low high": "TwoSidedTruncatedDistribution",
    "base_dist batch_shape": "ExpandedDistribution",
    "base_dist reinterpreted_batch_ndims": "Independent",
    "base_distribution transforms": "TransformedDistribution",
    "mixing_distribution component_distribution": "MixtureSameFamily",
    "mixing_distribution component_distributions": "MixtureGeneral",
    "probs": "CategoricalProbs",
    "logits": "CategoricalLogits",
    "loc scale domain": "AffineTransform",
    "domain": "ExpTransform",
    "": "SigmoidTransform",
}
_ARGUMENTS = {name: key.split() for key, names in _CLASSES.items() for name in names.split()}
_SUPPORTS = ("real", "real_vector", "positive", "unit_interval")
#: The forms in which a multivariate normal may have been given, and is printed.
_FORMS = ("covariance_matrix", "precision_matrix")


def pack(value: Any) -> Any:
    """A prior as a plain tree. Raises `TypeError` if `unpack` could not make it again."""
    if isinstance(value, list | tuple):
        return type(value)(map(pack, value))
    if isinstance(value, jax.Array | np.ndarray | np.generic):
        return np.array(value)
    if isinstance(value, int | float):
        return value
    for support in _SUPPORTS:
        if value is getattr(constraints, support):
            return {"support": support}
    name = type(value).__name__
    if name not in _ARGUMENTS or type(value) is not _class(name):
        raise TypeError(name)
    arguments = {key: pack(_argument(value, key)) for key in _ARGUMENTS[name]}
    forms = {key: pack(vars(value)[key]) for key in _FORMS if vars(value).get(key) is not None}
    entry: dict[str, Any] = {"class": name, "arguments": arguments, "forms": forms}
    if _is_shaped_beta(value):
        entry["on_probability"] = True
    # What the constructor computed has to be rounded in the same way again.
    types = {leaf.dtype.name for leaf in jax.tree.leaves(value) if isinstance(leaf, jax.Array)}
    return entry | {"float32": True} if "float32" in types and "float64" not in types else entry


def unpack(entry: Any) -> Any:
    """The prior for a tree from `pack`. Only the known classes are ever called."""
    value = _unpack(entry)
    if _is_shaped_beta(value) and not entry.get("on_probability"):
        # Without that mark, the file's fit had the Beta on the link scale.
        same = transforms.AffineTransform(0.0, 1.0, constraints.unit_interval)
        return dist.TransformedDistribution(value, same)
    return value


def _is_shaped_beta(value: object) -> bool:
    """Whether it is a Beta inside a wrapper that gives it a shape."""
    return isinstance(bare(value), dist.Beta) and bare(value) is not value


def _unpack(entry: Any) -> Any:
    if isinstance(entry, list | tuple):
        return type(entry)(map(_unpack, entry))
    if not isinstance(entry, dict):
        return entry
    if "support" in entry:
        return {name: getattr(constraints, name) for name in _SUPPORTS}[entry["support"]]
    arguments = {key: _unpack(entry["arguments"][key]) for key in _ARGUMENTS[entry["class"]]}
    with jax.enable_x64(not entry.get("float32")):
        value = _class(entry["class"])(**arguments)
    vars(value).update({key: entry["forms"][key] for key in _FORMS if key in entry["forms"]})
    return value


def _argument(value: object, key: str) -> object:
    found = getattr(value, "base_dist" if key == "base_distribution" else key)
    # ImproperUniform spreads the support that it is given over its event.
    spread = key == "support" and isinstance(found, constraints.independent)
    return found.base_constraint if spread else found


def _class(name: str) -> type:
    if name == "LogitNormal":
        return LogitNormal
    return getattr(transforms if name.endswith("Transform") else dist, name)
