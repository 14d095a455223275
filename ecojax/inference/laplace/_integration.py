"""A problem as one in its parameters alone, and the way back to its random effects."""

import copy
from dataclasses import replace
from functools import cached_property, partial

import jax.numpy as jnp
import numpy as np
from jax import Array

from ecojax.inference.compile._function import Code, Padded, Padding, PointFunction, trace_function
from ecojax.inference.compile._host import composed
from ecojax.inference.density._checks import explain
from ecojax.inference.density._objective import Objective, with_retry
from ecojax.inference.density._problem import Point, Problem
from ecojax.inference.density._sites import Target
from ecojax.inference.intervals._delta import delta_method
from ecojax.inference.laplace import _laplace, _sparsity
from ecojax.inference.laplace._laplace import Conditional, Inputs, Marginal, QuadratureRule
from ecojax.inference.laplace._linked import LinkedMarginal
from ecojax.inference.laplace._linked_hessian import LinkedHessian
from ecojax.inference.laplace._propagation import PropagatedMarginal
from ecojax.inference.laplace._sparsity import SparsityPattern
from ecojax.inference.optimize._curvature import Covariance
from ecojax.inference.optimize._maxima import LocalMaximum
from ecojax.inference.optimize._optimization_problem import OptimizationProblem
from ecojax.inference.optimize._starts import whole_number
from ecojax.kernels._scaling import Scaling

_MOST_NODES = 100
# With fewer nodes, a field's moments are too rough for its gradient to agree with its value.
# Those of them that lie beyond this many standard deviations add nothing.
_FIELD_NODES, _FIELD_REACH = 60, 8.0
# A ready model's effects are standard normal, and data rarely leave one any wider than that. Where
# the mode splits in two its curvature vanishes, and Laplace's value rises without limit.
_WIDEST = 10
# A search that fails with a field as wide as this was on its way there.
_WIDE = 2
_FLAT_MODE = (
    "Laplace's method has failed, since the random effects of some levels have no single clear "
    "mode, so the log-likelihood is far too high. Give quadrature=15, or use fit_nuts"
)
_FLAT_FIELD = (
    "Laplace's method has failed, since the field has no single clear mode, as happens where a "
    "species is almost certain to be present but was not seen. Use fit_nuts"
)


class Integration:
    """The sites in `problem.random` integrated out. All must run in the problem's context.

    `inner` are the effects' places in a point, and `outer` those of the parameters that are left.
    """

    def __init__(
        self, problem: Problem, start: Point | None = None, target: Target = "likelihood"
    ) -> None:
        """The effects in `start` are where each search for their mode begins."""
        self.problem, inner = problem, problem.covers(problem.random)
        self.outer, self.inner = np.flatnonzero(~inner), np.flatnonzero(inner)
        self._start = problem.point(None) if start is None else start
        self._tolerance = 1e-9 if problem.dtype == np.float64 else 1e-3
        #: The objective that is integrated.
        self.joint = problem.objective(target)
        self.num_nodes = whole_number("quadrature", problem.num_nodes, 1)
        if self.num_nodes > _MOST_NODES:
            raise ValueError(f"`quadrature` takes at most {_MOST_NODES} nodes.")

    def objective(self, target: Target) -> Objective:
        return self.problem.objective(target).map(self.around)

    def around(
        self,
        joint: PointFunction,
        weights: np.ndarray | None = None,
        weighted: PointFunction | None = None,
    ) -> PointFunction:
        """The integral of another joint objective. See `Inputs` for a resample's `weights`."""
        problem, rule = self.problem, self._rule()
        start = self._start[self.inner].astype(problem.dtype)

        def marginal(
            joint: PointFunction,
            outer: np.ndarray,
            inner: np.ndarray,
            padding: Padding | None = None,
        ) -> PointFunction:
            inputs = Inputs(joint, outer, inner, start, self.pattern, rule, weights, weighted)
            code = Code("marginal", joint.code.function)
            if not problem.fields:
                return Marginal(inputs, code)
            own = np.arange(len(outer)) if padding is None else padding.crop(np.arange(len(outer)))
            ranges = [
                self.outer.searchsorted(problem.slices[f.range_site].start) for f in problem.fields
            ]
            kind = LinkedMarginal if rule is None else PropagatedMarginal
            return kind(inputs, code, self._linked, own[ranges])

        def unpadded() -> PointFunction:
            return marginal(joint.traced, self.outer, self.inner)

        longer, (places, length) = joint.unwrapped
        if places is None or weighted is not None:
            return unpadded()
        outer = np.setdiff1d(np.arange(length), places[self.inner])
        padding = Padding(outer.searchsorted(places[self.outer]), len(outer))
        return Padded.of(marginal(longer, outer, places[self.inner], padding), padding, unpadded)

    def _rule(self) -> QuadratureRule | None:
        """That of the quadrature, or None for Laplace's method."""
        if self.num_nodes == 1:
            return None
        if self.pattern.num_probes > 1:
            raise ValueError(
                "`quadrature` needs a single scalar effect, such as (1 | individual), and no "
                "record that depends on two of its levels. Leave it out for Laplace's method."
            )
        if not self.problem.fields:
            return QuadratureRule.of(self.num_nodes, self.problem.dtype)
        return QuadratureRule.of(
            max(self.num_nodes, _FIELD_NODES), self.problem.dtype, _FIELD_REACH
        )

    def optimization_problem(self, target: Target) -> OptimizationProblem:
        """That of the marginal likelihood or density, whose points have the parameters alone."""
        problem = self.problem
        if not len(self.outer):
            raise ValueError("`random` names every parameter, which leaves none to estimate.")
        names = tuple(name for name in problem.slices if name not in problem.random)
        values, outer, size = problem.values, self.outer, problem.size

        def of_parameters(parameters: Array, inputs: object) -> dict[str, Array]:
            point = jnp.zeros(size, parameters.dtype).at[outer].set(parameters)
            found = values.traced.code.function(point, inputs)
            return {name: found[name] for name in names}

        def trace() -> PointFunction:
            traced = values.traced
            return trace_function(of_parameters, centre, traced.inputs, key=(traced.code, names))

        def on_host(parameters: np.ndarray) -> dict[str, np.ndarray]:
            found = values.code.function(Padding(outer, size).pad(parameters))
            return {name: found[name] for name in names}

        centre = problem.point(None)[outer]
        shown = composed(values, on_host, trace)
        objective = self.objective(target)
        return OptimizationProblem(centre, objective, shown, names, partial(self.explain, target))

    @cached_property
    def pattern(self) -> SparsityPattern:
        """Which effects bear on each other."""
        problem, place = self.problem, np.cumsum(self.problem.covers(self.problem.random)) - 1
        sites = []
        for name in problem.random:
            places, shape = place[problem.slices[name]], problem.shapes[name]
            # A simplex has fewer coordinates than values.
            same = len(places) == np.prod(shape)
            sites.append(places.reshape(shape if same else (*shape[:-1], -1)))
        if (product := self._probe(self.joint)) is None:
            reason = explain(problem, self._start, "likelihood")
            raise ValueError(f"The model cannot be evaluated at its start. {reason}")
        return _sparsity.find(product, sites, self._tolerance)

    @cached_property
    def _linked(self) -> LinkedHessian:
        """The form of the effects' Hessian, where some of them are fields."""
        problem = self.problem
        starts = [self.inner.searchsorted(problem.slices[one.site].start) for one in problem.fields]
        return LinkedHessian(self.pattern, len(self.inner), problem.fields, starts)

    def suited_to(self, joint: Objective) -> "Integration":
        """An integration for the `joint` objective of other data, which may link other effects."""
        product, size = self._probe(joint), len(self.inner)
        if product is None or _sparsity.holds(product, self.pattern, size, self._tolerance):
            return self
        other = Integration(self.problem, self._start)
        other.joint = joint
        return other

    def _probe(self, joint: Objective) -> _sparsity.Product | None:
        """Products at a random point, where a link between effects does not vanish by chance."""
        noise = np.random.default_rng(0).uniform(-1, 1, self.problem.size)

        def first_finite(function: PointFunction) -> _sparsity.Product | None:
            products = (self._product(function, self._start + size * noise) for size in (0.3, 1e-3))
            finite = (one for one in products if np.isfinite(one(noise[self.inner])).all())
            return next(finite, None)

        return joint.retry(first_finite, lambda product: product is not None)

    def with_effects(
        self,
        maximum: LocalMaximum,
        optimization: OptimizationProblem,
        joint: Objective,
        values: PointFunction,
    ) -> LocalMaximum:
        """A maximum over the parameters, with the effects' mode and the uncertainty of both.

        The objective of `optimization` is the integral of `joint`.
        """

        def attempt(scaling: Scaling) -> tuple[Conditional, PointFunction]:
            marginal, padding = optimization.objective.under(scaling).unwrapped
            assert isinstance(marginal, Marginal | LinkedMarginal)
            found = marginal.conditional(padding.pad(maximum.result.point))
            own = found._replace(
                response=lambda directions: found.response(padding.pad(directions))
            )
            return own, joint.under(scaling)

        mode, function = with_retry(attempt, lambda found: np.isfinite(found[0].value))
        point, gradient = np.zeros((2, self.problem.size))
        point[self.inner] = mode.point
        point[self.outer], gradient[self.outer] = maximum.result.point, maximum.result.gradient
        result = maximum.result._replace(point=point, gradient=gradient)
        widest, fields = np.linalg.norm(mode.local.factor, axis=-1).max(), self.problem.fields
        failed = fields and maximum.failure and self.num_nodes == 1
        if self.problem.trusted and widest > (_WIDE if failed else _WIDEST):
            maximum = replace(
                maximum, covariance=None, failure=_FLAT_FIELD if fields else _FLAT_MODE
            )
        marginal = maximum.covariance
        product = self._product(function, point)
        if marginal and not _sparsity.holds(
            product, self.pattern, len(self.inner), self._tolerance
        ):
            raise ValueError(
                "Which random effects bear on each other changes with the parameters, so they "
                "cannot be integrated out. Give `init` values near the maximum, or use fit_nuts."
            )
        covariance = marginal and self._covariance(marginal, mode)
        errors = delta_method(values, point, covariance)
        return replace(maximum, result=result, covariance=covariance, errors=errors)

    def _covariance(self, marginal: Covariance, mode: Conditional) -> Covariance:
        """The mode follows the parameters, and effects vary about it (Kass and Steffey 1989)."""
        size, count, edge = self.problem.size, len(self.outer), mode.shared.shape[1]
        local = replace(mode.local, places=np.append(self.inner, size)[mode.local.places])
        basis = np.zeros((size, count + edge))
        basis[self.outer, :count], basis[self.inner, count:] = marginal.basis, mode.shared
        basis[self.inner, :count] = mode.response(marginal.basis.T).T
        variance = np.append(marginal.variance, np.ones(edge))
        flags = [marginal.confounded, marginal.boundary, marginal.idle]
        confounded, boundary, idle = np.pad(flags, ((0, 0), (0, edge)))
        return Covariance(basis, variance, confounded, boundary, idle, local)

    def _product(self, joint: PointFunction, point: np.ndarray) -> _sparsity.Product:
        def product(vector: np.ndarray) -> np.ndarray:
            direction = Padding(self.inner, len(point)).pad(vector)
            return _laplace.product(joint, point, direction)[self.inner]

        return product

    def corrected(self, maximum: LocalMaximum, target: Target) -> Point | None:
        """For a field by Laplace's method, one Newton step towards the maximum by quadrature.

        It is None if the model has other effects too, or no field.
        """
        if not self.problem.fields or self.num_nodes > 1 or self.pattern.num_probes > 1:
            return None
        if maximum.covariance is None:
            return None
        other = copy.copy(self)
        other.num_nodes, other._start = _FIELD_NODES, maximum.result.point
        found = other.objective(target).evaluate(maximum.result.point[self.outer])
        factor = maximum.covariance.factor
        step = factor @ (found.gradient @ factor[self.outer])
        return maximum.result.point - step if np.isfinite(step).all() else None

    def whole(self, parameters: Point) -> Point:
        """The point with these parameters, and the effects at their start."""
        point = self._start.copy()
        point[self.outer] = parameters
        return point

    def explain(self, target: Target, parameters: Point) -> str:
        otherwise = "The random effects have no clear mode there, which Laplace's method needs."
        if self.problem.fields and self.num_nodes > 1:
            otherwise = (
                "The field's standard deviation is too large there for quadrature. With records of "
                "0 and 1, the likelihood may rise with it for ever: use fit_map or fit_nuts."
            )
        return explain(self.problem, self.whole(parameters), target, otherwise)
