"""A model and its data as functions of one unconstrained vector."""

import copy
import inspect
import math
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cached_property, partial
from typing import Any, Literal, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions.transforms import Transform

from ecojax.distributions.base._checks import deferred_checks
from ecojax.inference import _progress
from ecojax.inference.compile._function import (
    Padded,
    Padding,
    PointFunction,
    PyTree,
    shared_code,
    trace_function,
)
from ecojax.inference.compile._placement import Placement
from ecojax.inference.compile._threads import cores
from ecojax.inference.density import _sites, _tracing
from ecojax.inference.density._data import Data
from ecojax.inference.density._markov import MarkovField
from ecojax.inference.density._objective import Objective
from ecojax.inference.density._sites import Site, Target, Trace
from ecojax.inference.rows._decomposition import RowDecomposition, checked_decomposition, largest
from ecojax.inference.rows._layout import BlockLayout, Rows, block_size, lay_out
from ecojax.inference.rows._rows import RowSum, Streamed
from ecojax.kernels._precision import full_precision
from ecojax.kernels._scaling import Scaling

Precision = Literal["float64", "float32"]
Point = np.ndarray

_EDGE = 1e-3


class _Sizes(NamedTuple):
    """What is known of a model's sites without computing anything."""

    #: Each parameter's part of a point, and the shapes of all values.
    slices: dict[str, slice]
    shapes: dict[str, tuple[int, ...]]
    #: The rows of the largest observed site, and the cells in each.
    largest: tuple[int, int]


class Problem:
    """A NumPyro model with its data, precision and devices, ready to be optimised or sampled.

    It lays the parameters end to end in a point, and gives the `objective` and the `values` of the
    sites as functions of that. Everything but the constructor must run inside `context()`.
    """

    #: Whether the model's own construction has checked it, and it cannot change.
    trusted = False
    #: Whether to refuse a maximum if there is nothing to estimate.
    needs_parameters = True
    #: Whether it may reuse compiled code, slice its trace into rows, and be unscaled.
    shortcuts = True
    #: Stands for all that a trusted model computes, and spares tracing it.
    key: Hashable = None
    #: The sites that are integrated out, and the nodes for that: 1 is Laplace's method.
    random: tuple[str, ...] = ()
    num_nodes = 1
    #: Where the coordinates of the problem that it was padded from lie.
    padding = Padding()
    #: The data of each observed site, once the model has been checked.
    records: dict[str, np.ndarray]

    def __init__(
        self,
        model: Callable[..., Any],
        data: Mapping[str, Any] | None,
        precision: Precision,
        placement: Placement | None = None,
    ) -> None:
        if not callable(model):
            raise ValueError(f"`model` must be a NumPyro model function, not {model!r}.")
        self._place(model, precision, placement)
        with self.context():
            self.data = Data(data)
        try:
            inspect.signature(model).bind(**(data or {}))
        except TypeError as error:
            raise ValueError(f"`data` does not match the model's arguments: {error}.") from None

    def _place(self, model: Any, precision: Precision, placement: Placement | None) -> None:
        """Set what every problem has, and forget any objectives built for another place."""
        if precision not in ("float64", "float32"):
            raise ValueError(f"`precision` must be 'float64' or 'float32', not {precision!r}.")
        self.model, self.precision, self.dtype = model, precision, np.dtype(precision)
        self.placement = placement or Placement.of()
        self._objectives: dict[tuple[Target, Scaling], PointFunction] = {}
        self._laid: dict[BlockLayout, tuple[list[Array], Array]] = {}

    @property
    def whole(self) -> Self:
        """The same problem with the user's own rows, if this one has pooled them."""
        return self

    @property
    def padded(self) -> "Problem":
        """A problem with the same observed sites, whose compiled code other models share most."""
        return self

    def shared(self, trace: Callable[["Problem"], PointFunction]) -> PointFunction:
        """``trace(self)``, by way of the `padded` problem. It may read only the observed sites."""
        if (padded := self.padded) is self:
            return trace(self)
        return Padded.of(trace(padded), padded.padding, partial(trace, self))

    @contextmanager
    def context(self) -> Iterator[None]:
        """JAX's settings for this problem, on this thread alone. Long work shows its progress."""
        with (
            jax.enable_x64(self.precision == "float64"),
            jax.default_device(self.placement.host_device),
            full_precision(),
            shared_code(self.shortcuts),
            _progress.task(),
        ):
            yield

    def run(
        self,
        choose: _sites.Chooser,
        exact: Mapping[str, object] | None = None,
        arrays: list[Array] | None = None,
        key: Array | int = 0,
        ahead: Mapping[str, object] | None = None,
    ) -> Trace:
        """The model's trace on its data, or on other `arrays`. See `_tracing.run`."""
        arguments = self.data.arguments(self.data.arrays if arrays is None else arrays)
        with deferred_checks():
            try:
                return _tracing.run(self.model, arguments, choose, exact, key, ahead)
            except ValueError as error:
                if "'scale' argument should be positive" not in str(error):
                    raise
                raise ValueError(
                    "The counts given to handlers.scale must be positive. Remove the rows with a "
                    "count of 0. A negative count in a MARK file is a loss on capture: take `y` "
                    "from read_captures, and the counts from ej.pool(y)."
                ) from error

    def at(
        self, point: ArrayLike, arrays: list[Array] | None = None, key: Array | int = 0
    ) -> Trace:
        """The trace at an unconstrained point, which may be traced itself."""
        return self.run(self.reading(point), arrays=arrays, key=key)

    def reading(self, point: Any) -> _sites.Chooser:
        """What gives each parameter its part of a point."""
        slices = self.slices

        def choose(site: Site, transform: Transform, shape: tuple[int, ...]) -> Array:
            part = point[slices[site["name"]]].reshape(transform.inverse_shape(shape))
            return jnp.asarray(part, self.dtype)

        return choose

    def redrawn(self, point: Array, seed: Array) -> Array:
        """The point with its `random` sites drawn from their distributions."""
        slices, key = self.slices, jax.random.wrap_key_data(seed, impl="threefry2x32")

        def choose(site: Site, transform: Transform, shape: tuple[int, ...]) -> Array:
            part = slices[site["name"]]
            if site["name"] not in self.random:
                return point[part].reshape(transform.inverse_shape(shape))
            if site["value"] is not None:  # A scan has drawn it, step by step.
                return transform.inv(site["value"])
            own = jax.random.fold_in(key, part.start)
            return transform.inv(site["fn"].sample(own, site["kwargs"].get("sample_shape", ())))

        trace = self.run(choose, key=key, ahead=dict.fromkeys(self.random))
        return jnp.concatenate([site["free"].ravel() for site in _sites.parameters(trace)])

    @cached_property
    def outline(self) -> tuple[dict[str, slice], dict[str, tuple[int, ...]]]:
        """Each parameter's part of a point, and the shapes of all values."""
        return self._sizes.slices, self._sizes.shapes

    @cached_property
    def _sizes(self) -> _Sizes:
        """From an abstract trace, in which nothing is computed."""
        sizes: list[tuple[int, int]] = []
        slices: dict[str, slice] = {}
        shapes: dict[str, tuple[int, ...]] = {}

        def choose(site: Site, transform: Transform, shape: tuple[int, ...]) -> Array:
            start = max((part.stop for part in slices.values()), default=0)
            free = transform.inverse_shape(shape)
            # JAX may trace the body of a scan twice, and traces both branches of a cond.
            slices.setdefault(site["name"], slice(start, start + math.prod(free)))
            return jnp.zeros(free)

        def outline(arrays: list[Array]) -> None:
            trace = self.run(choose, arrays=arrays)
            shapes.update({name: value.shape for name, value in _sites.values(trace).items()})
            sizes.append(largest(trace))

        try:
            jax.eval_shape(outline, self.data.arrays)
        except jax.errors.JAXTypeError as error:
            raise ValueError(
                "The model needs the value of an array while it is traced. Use jax.numpy on "
                "parameters and on the arrays in `data`, and pass sizes as Python ints. "
                f"JAX says: {str(error).splitlines()[0]}"
            ) from error
        return _Sizes(slices, shapes, sizes[0])

    @property
    def slices(self) -> dict[str, slice]:
        return self.outline[0]

    @property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        return self.outline[1]

    @property
    def size(self) -> int:
        return max((part.stop for part in self.slices.values()), default=0)

    def integrate(self, random: Sequence[str] | None, num_nodes: int) -> None:
        """Choose the `random` sites, before any objective is made."""
        names = () if random is None or not len(random) else self.chosen(random, "random")
        for name in names:
            if name not in self.slices:
                raise ValueError(
                    f"`random` names `{name}`, which is deterministic. Name the site that is "
                    f"sampled: the parameters are {', '.join(self.slices)}."
                )
        if names and not self.trusted:
            trace = self.at(self.point(None))
            if params := [name for name in names if trace[name]["type"] == "param"]:
                raise ValueError(
                    f"`random` names `{params[0]}`, a param, which has no distribution."
                )
        if names and self.placement.batch_size is not None:
            raise ValueError(
                "Random effects are integrated out over all rows at once. Leave out `batch_size`."
            )
        if num_nodes != 1 and not names:
            raise ValueError("`quadrature` is for random effects, and the model has none.")
        self.random = tuple(name for name in self.slices if name in names)
        self.num_nodes = num_nodes

    @property
    def reported(self) -> list[str]:
        """The sites that stand for the parameters in a report, less any random effects."""
        return [name for name in self.slices if name not in self.random]

    @property
    def fields(self) -> list[MarkovField]:
        """Those of the `random` sites whose coordinates are linked by a sparse precision matrix."""
        return []

    def follows_effects(self, name: str) -> bool:
        """Whether a site is a random effect, or with those a deterministic site that may be one."""
        return bool(self.random) and name not in self.reported

    def is_effect(self, name: str) -> bool:
        """Whether a site is a ready model's random effects, whose intervals are symmetric."""
        return False

    def is_linear(self, name: str) -> bool:
        """Whether a site is known to be linear in the coordinates, as coefficients are."""
        return False

    def labels(self, name: str, where: ArrayLike = True) -> list[str]:
        """The labels of a site's values, or of those that a mask picks."""
        chosen = np.argwhere(np.broadcast_to(where, self.shapes[name]))
        return [label(name, tuple(index)) for index in chosen]

    def about(self, row: tuple[int, ...]) -> str:
        """More to say about a record that has no likelihood, after a space."""
        return ""

    def as_parameters(self, values: Mapping[str, Any]) -> Mapping[str, Any]:
        """A user's values, with the parameter behind any site that can stand for one."""
        return values

    def chosen(self, names: Sequence[str] | None, option: str) -> tuple[str, ...]:
        """The sites that an option names. By default, all of them."""
        if names is None:
            return tuple(self.shapes)
        names = [names] if isinstance(names, str) else names
        if not len(names):
            raise ValueError(f"`{option}` must name at least one site.")
        self.check_names(names, option)
        return tuple(dict.fromkeys(names))

    def covers(self, names: Iterable[str]) -> np.ndarray:
        """The coordinates of a point that belong to the named sites."""
        covered = np.zeros(self.size, bool)
        for name in set(names) & set(self.slices):
            covered[self.slices[name]] = True
        return covered

    def check_names(self, names: Iterable[str], option: str) -> None:
        """Refuse an `option` that names a site which the model does not have."""
        for name in names:
            if name not in self.shapes:
                raise ValueError(
                    f"`{option}` names `{name}`, which the model does not have. "
                    f"Its parameters are {', '.join(self.slices)}."
                )

    def point(
        self, values: Mapping[str, Any] | None, option: str = "init", edge: float = _EDGE
    ) -> Point:
        """The point at which parameters have the given `values`, and the rest their default.

        A value on the edge of its support moves the share `edge` of the way to the middle.
        """
        values = {} if values is None else values
        if not isinstance(values, Mapping):
            raise ValueError(f"`{option}` must map parameter names to values, not be {values!r}.")
        self.check_names(values, option)
        values = self.as_parameters(values)
        if self.trusted and not values:
            return np.zeros(self.size, self.dtype)
        if values and not set(values) & set(self.slices):
            raise ValueError(
                f"`{option}` names only deterministic sites. "
                f"The parameters are {', '.join(self.slices)}."
            )

        def choose(site: Site, transform: Transform, shape: tuple[int, ...]) -> Array:
            value = values.get(site["name"], site.get("start"))
            if value is None:
                return jnp.asarray(np.zeros(transform.inverse_shape(shape), self.dtype))
            value = _sites.given(site, value, shape)
            return _sites.unconstrained(site, transform, value, option, edge)

        trace = self.run(choose, ahead={k: v for k, v in values.items() if v is not None})
        if not self.trusted:
            _tracing.check_reachable(trace, self.slices)
        parts = [np.ravel(site["free"]) for site in _sites.parameters(trace)]
        return np.concatenate([np.zeros(0, self.dtype), *parts])

    def doubts(self, values: Mapping[str, Any], *, draws: bool = False) -> list[str]:
        """Warnings of the model's own about its sites' values, or about many `draws`."""
        return []

    def objective(self, target: Target) -> Objective:
        """The negative log density that a fitter works on."""
        return Objective(partial(self._cached_objective, target))

    def _cached_objective(self, target: Target, scaling: Scaling) -> PointFunction:
        scaling = scaling if self.shortcuts else Scaling.PROTECTED
        if (target, scaling) not in self._objectives:
            # A sampler may need the other scaling much later, when a global may have changed.
            both = target == "posterior" and self.rows is None and not self.trusted
            for one in Scaling if both and self.shortcuts else (scaling,):
                self._objectives[target, one] = self._assemble(target, one)
        return self._objectives[target, scaling]

    @cached_property
    def values(self) -> PointFunction:
        """The parameters on their own scale, and the deterministic sites."""
        return self.function_of(_sites.values, "values")

    @cached_property
    def rows(self) -> Rows | None:
        """The log-likelihood row by row, unless the model is as well left in one piece."""
        placement, (count, cells) = self.placement, self._sizes.largest
        asked = placement.sharded or placement.batch_size is not None
        self.check_divisible()
        # On the CPU, blocks pay only from the third. Elsewhere they are needed from the second.
        most = block_size(cells, placement) * (2 if placement.blocked else 1)
        if not count or not (asked or count > most):
            return None
        return self._decomposition.rows if asked or self._decomposition.rows.cells else None

    def check_divisible(self) -> None:
        """Refuse a model without rows, if they are to be split among batches or processes."""
        placement = self.placement
        must_split = placement.distributed or placement.batch_size is not None
        if must_split and not self._sizes.largest[0]:
            raise ValueError(
                "The model has no rows to split. Its observed site needs a batch axis, with an "
                "animal or a site in each place."
            )

    @cached_property
    def divided(self) -> Rows:
        """The log-likelihood row by row, even if a fit leaves it in one piece."""
        if not self._sizes.largest[0]:
            raise ValueError("The model's observed sites have no batch axis, and so no rows.")
        if self.rows is None:  # Otherwise the fit has used these rows, and was checked.
            self._decomposition = checked_decomposition(
                self._decompose, self.point(None), sliced=self.shortcuts
            )
        return self._decomposition.rows

    def on_one_device(self) -> Self:
        """A copy whose rows are neither shared out nor streamed."""
        other = copy.copy(self)
        other._place(self.model, self.precision, Placement((self.placement.compute_device,)))
        return other

    def without_shortcuts(self) -> Self:
        """A copy that traces the model whole, in its full form, and compiles it for itself."""
        other = self.on_one_device()
        for name in ("values", "divided", "_decomposition"):
            vars(other).pop(name, None)
        other.shortcuts, other.rows = False, None
        return other

    def rest(self, target: Target) -> PointFunction:
        """What the objective has besides `rows`."""
        return self._decomposition.rest(target)

    def check_shared(self, options: Sequence[object]) -> None:
        """Refuse a model, or a fitter's `options`, that the processes cannot fit together."""
        placement = self.placement
        if not placement.distributed:
            return
        if not self.trusted:
            with placement.together():
                _ = self.rows
            self._decomposition.check_shared(placement)
        given = [self.precision, placement.batch_size, *options]
        if len(set(placement.gather(str([np.asarray(one).tolist() for one in given])))) > 1:
            raise ValueError(
                "The processes gave the fitter different options. All but the rows must be the "
                "same on every process, `seed` and `init` included."
            )

    def check_unchanged(self) -> None:
        """Refuse to run the model again if it no longer computes what was fitted."""
        if self.trusted or not self._objectives:
            return
        if self.rows is None:
            kind, before = next(iter(self._objectives.items()))
            now = self._assemble(*kind)
        else:
            before, now = self._decomposition.traced, self._decompose().traced
        if not before.same_as(now):
            raise ValueError(
                "The model has changed since it was fitted, probably through a global variable. "
                "Restore that, or fit again. Arrays passed in `data` are copied, and so are safe."
            )

    @property
    def blank(self) -> jax.ShapeDtypeStruct:
        """A point with no value, for tracing."""
        return jax.ShapeDtypeStruct((self.size,), self.dtype)

    @cached_property
    def _decomposition(self) -> RowDecomposition:
        return self._decompose()

    def _decompose(self, sliced: bool = True) -> RowDecomposition:
        sizes = self._sizes.largest
        return RowDecomposition(self.at, self.blank, self.data.arrays, *sizes, sliced, self.random)

    def _assemble(self, target: Target, scaling: Scaling) -> PointFunction:
        """Build an objective: a sum over `rows` if there are any, and else the whole trace."""
        rows = self.rows
        if rows is None:
            with scaling.applied():
                read = partial(_sites.objective, target=target, random=self.random)
                return self.function_of(read, (target, scaling, self.random))
        return self.sum_over(rows, target, scaling, self._laid)

    def sum_over(
        self,
        rows: Rows,
        target: Target,
        scaling: Scaling,
        laid: dict[BlockLayout, tuple[list[Array], Array]] | None = None,
    ) -> PointFunction:
        """The objective for any rows. `laid` keeps them on the devices for further objectives."""
        placement, laid = self.placement, {} if laid is None else laid
        if placement.batch_size is not None:
            return Streamed.of(self.rest(target), rows, scaling, placement)
        shape = BlockLayout.of(rows, placement, lean=target == "posterior")
        if shape not in laid:
            laid[shape] = lay_out(rows.arrays, rows.counts, shape, placement)
        terms = rows.terms(shape.size, scaling)
        threads = cores() if placement.threaded else 1
        return RowSum.of(self.rest(target), terms, laid[shape], shape, placement.mesh, threads)

    def function_of(self, read: Callable[[Trace], PyTree], name: Hashable) -> PointFunction:
        """What `read` makes of the model's trace, as a traced function of a point.

        For a model with a `key`, `name` must stand for all that `read` computes.
        """

        def function(point: Array, arrays: list[Array]) -> PyTree:
            return read(self.at(point, arrays))

        key = None if self.key is None else (self.key, name)
        return trace_function(function, self.blank, self.data.arrays, key=key)


def label(name: str, index: tuple[int, ...]) -> str:
    """The name of one value of a site, such as ``beta[0, 2]``."""
    return f"{name}[{', '.join(map(str, index))}]" if index else name
