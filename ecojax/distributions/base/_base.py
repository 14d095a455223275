"""`RecordDistribution`, which makes a kernel a NumPyro distribution, and its support."""

import copy
from bisect import bisect_left
from collections.abc import Mapping, Sequence
from functools import partial
from types import ModuleType
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from numpyro.distributions import Distribution, Independent, constraints
from numpyro.distributions.batch_util import promote_batch_shape
from numpyro.distributions.constraints import ParameterFreeConstraint

from ecojax.distributions.base import _checks
from ecojax.distributions.base._checks import (
    Index,
    Inspection,
    deferred_checks,
    is_concrete,
    own_index,
    place,
    subscript,
)
from ecojax.distributions.base._fit_test import FitCells, FitTest
from ecojax.distributions.base._handlers import has_plate, unmasked_rows
from ecojax.kernels._kernel import Kernel
from ecojax.kernels._shapes import Dimensions, Shape, Signature, per_row, resolve
from ecojax.kernels._study import numeric, split_arguments
from ecojax.kernels._types import Numeric, Values

__all__ = ["RecordDistribution", "RecordSupport", "deferred_checks", "is_built_in"]

_CONSTRAINTS = {
    "probability": constraints.unit_interval,
    "simplex": constraints.simplex,
    "nonnegative": constraints.nonnegative,
    "positive": constraints.positive,
}
_INVERSE_LINKS = {"probability": jax.nn.sigmoid, "simplex": jax.nn.softmax}


def is_built_in(instance: object) -> bool:
    """Whether an object's class is one of ecojax's own, and not a user's subclass of one."""
    return type(instance).__module__.partition(".")[0] == "ecojax"


class RecordSupport(ParameterFreeConstraint):
    """Whole numbers from 0 to `largest`, and NaN for a cell that was not surveyed.

    `largest` follows from shapes alone, and NumPyro's mixtures need a support that says so.
    """

    is_discrete = True

    def __init__(self, largest: float, event_dim: int) -> None:
        self.largest = largest
        self.event_dim = event_dim

    def __call__(self, value: Values) -> Bool[Array, "*batch"]:
        value = jnp.asarray(value)
        valid = (value >= 0) & (value <= self.largest) & (value % 1 == 0)
        return (valid | jnp.isnan(value)).all(tuple(range(-self.event_dim, 0)))

    def feasible_like(self, prototype: Numeric) -> Array:
        """Records without evidence, which NumPyro puts in the place of masked rows."""
        return jnp.full(jnp.shape(prototype), jnp.nan)

    def eq(self, other: object, static: bool = False) -> bool:
        return type(other) is type(self) and vars(other) == vars(self)

    def tree_flatten(self) -> tuple[tuple, tuple]:
        return (), (self.largest, self.event_dim)

    @classmethod
    def tree_unflatten(cls, static: tuple, leaves: tuple) -> "RecordSupport":
        return cls(*static)

    def __repr__(self) -> str:
        return f"Records(largest={self.largest}, event_dim={self.event_dim})"


class ContinuousSupport(RecordSupport):
    """Any number from 0 to `largest`, and NaN for a cell that was not surveyed."""

    is_discrete = False

    def __call__(self, value: Values) -> Bool[Array, "*batch"]:
        value = jnp.asarray(value)
        return ~((value < 0) | (value > self.largest)).any(tuple(range(-self.event_dim, 0)))

    def __repr__(self) -> str:
        return f"Continuous{super().__repr__()}"


class RecordDistribution(Distribution):
    """A kernel as a NumPyro distribution, whose event is one animal's or one site's whole record.

    A subclass sets `_kernel`, and its constructors pass their local variables to `_setup`. Each
    parameter and design array in the kernel's signature then becomes a read-only attribute.

    Shapes are always checked. Values are checked where they are concrete and bear on the records,
    unless `validate_args` is false or a fitter has asked for `deferred_checks`. That fitter calls
    `_check_records`, `_check_parameters` and `_explain` itself.
    """

    _kernel: ClassVar[Kernel]
    _signature: ClassVar[Signature]
    #: What a row stands for: "animal" or "site".
    _unit: ClassVar[str]
    #: Whether the contingency tests of capture histories suit its records.
    _testable: ClassVar[bool] = False
    #: Whether it is known to condition on some capture, which spares a costly trial.
    _given_capture: ClassVar[bool] = False
    #: The words of its test of fit, if they are not the usual ones. `_fit_cells` needs them.
    _fit_test: ClassVar[FitTest | None] = None
    #: The parameters and design arrays that were given, not broadcast.
    _arrays: dict[str, Any]
    #: The batch shape that `expand` asked for.
    _expanded: Shape
    #: The kernel's static arguments, as pairs of name and value.
    _options: tuple[tuple[str, int], ...]
    _settings: tuple[tuple[str, Any], ...] = ()
    #: The attributes of a subclass that JAX has filled in, and that stay leaves whatever they hold.
    _added_leaves: tuple[str, ...] = ()

    #: Whether each record is conditioned on its cell at `first`.
    _marked = False
    _static: ClassVar[tuple[str, ...]] = (
        *("_batch_shape", "_event_shape", "_expanded"),
        *("_options", "_settings", "_validate_args"),
    )

    _validate_args: bool
    _why_nan: ClassVar[str] = "because a parameter that bears on it is invalid"

    has_rsample = False

    def __init_subclass__(cls, **kwargs: object) -> None:
        super().__init_subclass__(**kwargs)
        if "_kernel" in vars(cls):
            signature = cls._signature = cls._kernel.signature
            cls._unit = signature.unit
            cls.arg_constraints = {k: _CONSTRAINTS[p.kind] for k, p in signature.parameters.items()}
            # A parameter named `shape` must not hide NumPyro's method. `get_args` has its value.
            for name in {*signature.parameters, *signature.design} - {"shape"}:
                getter = partial(RecordDistribution._argument, name=name)
                setattr(cls, name, property(getter, doc=f"`{name}` on its natural scale, or None."))

    def _setup(self, arguments: Mapping[str, Any], *, logits: bool = False) -> Self:
        """Initialise from the local variables of a constructor, which bear the kernel's names."""
        signature = self._signature
        lengths = [f"num_{axis.counts}" for axis in signature.record]
        named = {k: arguments[k] for k in (*signature.parameters, *signature.design, *lengths)}
        self._arrays, options = split_arguments(signature, named)
        for name, parameter in signature.parameters.items():
            if name not in self._arrays and not parameter.optional:
                raise ValueError(f"{signature.name}: `{name}` is None, but must hold numbers.")
        like = arguments["like"]
        like = None if like is None else numeric(signature, "like", like)
        self._options, self._expanded = (*options.items(), ("logits", logits)), ()
        self._batch_shape, self._event_shape = self._layout(like)
        validate = arguments["validate_args"]
        self._validate_args = self._validate_args if validate is None else validate

        if self._validate_args:
            _checks.check_surveyed(signature, self._arrays.get("surveyed"))
        if like is not None:
            self._options = (*zip(lengths, self.event_shape, strict=True), ("logits", logits))
            self._read_design(like)
        if self._checking:
            self._check_arguments(like, unmasked_rows(self.batch_shape))
        return self

    def _read_design(self, like: Numeric) -> None:
        """Take the design from the records `like`: a cell that is NaN is not surveyed."""
        surveyed = self._arrays.get("surveyed", True)
        xp: ModuleType = np if is_concrete(like, surveyed) else jnp
        self._arrays["surveyed"] = ~xp.isnan(xp.asarray(like)) & xp.asarray(surveyed).astype(bool)

    def _argument(self, name: str) -> Any:
        """A parameter on its natural scale, a design array, or None for one that was not given."""
        value, kind = self._arrays.get(name), self._signature.argument(name).kind
        if value is None or kind == "design" or not self._logits:
            return value
        return _INVERSE_LINKS.get(kind, jnp.exp)(jnp.asarray(value) * 1.0)

    @property
    def _logits(self) -> bool:
        return bool(dict(self._options)["logits"])

    @property
    def _checking(self) -> bool:
        return self._validate_args and not _checks.are_deferred()

    @property
    def _largest_code(self) -> float:
        """The largest value that a record may hold."""
        shapes = {}
        for name, value in self._arrays.items():
            constant = (1,) * self._own_rank(name)
            shapes[name] = (constant + np.shape(value))[np.ndim(value) :]
        return self._kernel.largest_code(shapes)

    @property
    def _codes(self) -> str:
        """What a record may hold, for errors."""
        return "0 (not detected) or 1 (detected)"

    @property
    def support(self) -> RecordSupport:
        """The valid codes, with NaN for a cell that was not surveyed."""
        kind = ContinuousSupport if self._kernel.continuous else RecordSupport
        return kind(self._largest_code, self.event_dim)

    def log_prob(self, value: Values) -> Float[Array, "*batch"]:
        """The log probability of each record, summed over its hidden states.

        Concrete values are checked. Under a trace, a code outside the support gives -inf, and an
        invalid parameter gives NaN for the records on which it bears.

        Parameters
        ----------
        value : array
            The records, with NaN where there was no survey.

        Returns
        -------
        array
            One value for each animal or site, and -inf for a record that is impossible.

        Examples
        --------
        >>> import numpy as np
        >>> import ecojax as ej
        >>> logs = ej.Occupancy(0.5, 0.5, num_visits=2).log_prob([[0, 0], [1, 0]])
        >>> print(np.array(logs, float).round(2))
        [-0.47 -2.08]
        """
        return self._run_checked("log_prob", value)

    def sample(self, key: Array, sample_shape: Shape = ()) -> Float[Array, "..."]:
        """Simulate records.

        Parameters
        ----------
        key : JAX random key
            Such as ``jax.random.key(0)``.
        sample_shape : tuple of int, optional
            Leading axes for several draws of the whole batch.

        Returns
        -------
        array
            The records, as floats: 0 before `first`, and NaN after `last` and where not surveyed.

        Examples
        --------
        >>> import jax
        >>> import ecojax as ej
        >>> ej.Occupancy(0.5, 0.5, num_visits=3).sample(jax.random.key(0), (100,)).shape
        (100, 3)
        """
        return self.sample_with_states(key, sample_shape)[0]

    def sample_with_states(self, key: Array, sample_shape: Shape = ()) -> tuple[Array, Array]:
        """Simulate records, and the hidden states that gave rise to them.

        Parameters
        ----------
        key : JAX random key
            Such as ``jax.random.key(0)``.
        sample_shape : tuple of int, optional
            Leading axes for several draws of the whole batch.

        Returns
        -------
        y : array
            The records, as from `sample`.
        states : array of int
            The true states, coded as in `most_likely_states`.

        Examples
        --------
        >>> import jax
        >>> import ecojax as ej
        >>> sites = ej.Occupancy(0.5, 0.5, num_visits=3)
        >>> y, occupied = sites.sample_with_states(jax.random.key(0), (100,))
        >>> int(y[occupied == 0].sum())  # Nothing is detected at an empty site.
        0
        """
        if self._checking:
            self._check_values(np.zeros(self.event_shape))
        batch = (*sample_shape, *self.batch_shape)
        return self._run("sample_with_states", None, key=self._key(key), batch=batch)

    def state_probs(self, y: Values) -> Float[Array, "... states"]:
        """The probability of each hidden state, given the whole record.

        Parameters
        ----------
        y : array
            The records, with NaN where there was no survey.

        Returns
        -------
        array
            The states are on the last axis, in the order of their codes in `most_likely_states`,
            after any axis of occasions or seasons. It is NaN outside `first` to `last`, and for an
            impossible record.

        Examples
        --------
        >>> import numpy as np
        >>> import ecojax as ej
        >>> alive = ej.CJS(0.8, 0.5, num_occasions=3).state_probs([1, 1, 0])[:, 1]
        >>> print(np.array(alive, float).round(2))
        [1.   1.   0.67]
        """
        return self._run_checked("state_probs", y)

    def _predecessor_probs(self, y: Values) -> Float[Array, "... intervals states states"]:
        """Given the record and each state of a hidden chain, those of the state before it."""
        return self._run_checked("predecessor_probs", y)

    def most_likely_states(self, y: Values) -> Int[Array, "..."]:
        """The hidden states that are jointly most likely, given the record (Viterbi).

        Parameters
        ----------
        y : array
            The records, with NaN where there was no survey.

        Returns
        -------
        array of int
            A state for each occasion, season or site: 0 is dead or absent, and 1 alive or occupied.
            `Multistate` has 1 to S for the living, and `HMM` has 0 to S - 1. The state of
            `NMixture` and `RoyleNichols` is the abundance. It is -1 outside `first` to `last`, and
            for an impossible record.

        Examples
        --------
        >>> import ecojax as ej
        >>> y = [0, 1, 0, 1, 0, 0]
        >>> ej.CJS(0.8, 0.5, like=y).most_likely_states(y).tolist()
        [-1, 1, 1, 1, 0, 0]
        """
        return self._run_checked("most_likely_states", y)

    def sample_states(self, key: Array, y: Values, sample_shape: Shape = ()) -> Int[Array, "..."]:
        """Draw the hidden states jointly, given the record.

        Parameters
        ----------
        key : JAX random key
            Such as ``jax.random.key(0)``.
        y : array
            The records, with NaN where there was no survey.
        sample_shape : tuple of int, optional
            Leading axes for several draws of the whole batch.

        Returns
        -------
        array of int
            The states, coded as in `most_likely_states`.

        Examples
        --------
        >>> import jax
        >>> import ecojax as ej
        >>> site = ej.Occupancy(0.5, 0.5, num_visits=2)
        >>> occupied = site.sample_states(jax.random.key(0), [0, 0], (1000,))
        >>> round(float(occupied.mean()), 1)
        0.2
        """
        return self._run_checked("sample_states", y, sample_shape, key=self._key(key))

    def expand(self, batch_shape: Sequence[int]) -> Self:
        """The same distribution, with all its methods, over a larger batch."""
        old, new = self.batch_shape, tuple(batch_shape)
        if new == old:
            return self
        name = self._signature.name
        pairs = zip(old[::-1], new[::-1], strict=False)
        if len(new) < len(old) or any(a not in (1, b) for a, b in pairs):
            raise ValueError(f"{name}: the batch shape {old} cannot be expanded to {new}.")
        if len(new) > 1 and new[-1] > 1 and old[-2:] == (new[-1], 1) and not has_plate(-2):
            raise self._outer_product_error(new[-1])
        expanded = copy.copy(self)
        expanded._batch_shape = expanded._expanded = new
        return expanded

    def to_event(self, reinterpreted_batch_ndims: int | None = None) -> Distribution:
        """The distribution with its last batch axes, by default all, as part of the event."""
        rank = reinterpreted_batch_ndims
        rank = len(self.batch_shape) if rank is None else rank
        return _IndependentRecords(self, rank) if rank else self

    def get_args(self) -> dict[str, Any]:
        """The parameters that were given, on their natural scale."""
        return {name: self._argument(name) for name in self.arg_constraints if name in self._arrays}

    def validate_args(self, strict: bool = True) -> None:
        """Check the parameters wherever the design lets them matter."""
        if strict and not is_concrete(*self._arrays.values()):
            raise RuntimeError("Traced arguments cannot be validated.")
        self._check_design()
        self._check_values(np.zeros(self.event_shape))

    def tree_flatten(self) -> tuple[tuple, tuple]:
        # NumPyro orders the fields by a set, which varies by process and defeats compile caches.
        names = tuple(sorted(self._arrays))
        static = tuple(getattr(self, field) for field in self._static)
        data, settings = self._added_attributes()
        leaves = (*(self._arrays[name] for name in names), data)
        return leaves, (names, tuple(settings.items()), *static)

    @classmethod
    def tree_unflatten(cls, static: tuple, leaves: tuple) -> Self:
        self = cls.__new__(cls)
        names, settings, *own = static
        self._arrays = dict(zip(names, leaves[:-1], strict=True))
        self.__dict__.update(zip(cls._static, own, strict=True), **dict(settings), **leaves[-1])
        self._added_leaves = tuple(leaves[-1])
        return self

    def _added_attributes(self) -> tuple[dict[str, object], dict[str, object]]:
        """The attributes that a user has added: those that hold arrays, and the static ones."""
        data, settings = {}, {}
        own = {"_arrays", "_first_is_read", "_added_leaves", *self._static}
        for name in sorted(vars(self).keys() - own):
            value = vars(self)[name]
            leaves = jax.tree.leaves(value)
            is_data = name in (*self._added_leaves, *self.gather_pytree_data_fields()) or (
                name not in self.gather_pytree_aux_fields()
                and any(isinstance(leaf, jax.Array | np.ndarray) for leaf in leaves)
            )
            if is_data:
                data[name] = value
            else:
                settings[name] = value
        return data, settings

    @property
    def _is_stock(self) -> bool:
        """Whether `_arrays` and the static fields say all that the distribution computes."""
        return is_built_in(self) and not any(self._added_attributes())

    def _key(self, key: Array | None) -> Array:
        """The key, or an error if NumPyro has passed None for want of a `seed` handler."""
        if key is None:
            name = self._signature.name
            raise ValueError(f"{name}: a draw needs a key, such as jax.random.key(0).")
        return key

    def _run_checked(
        self, method: str, y: Values, sample_shape: Shape = (), **settings: Any
    ) -> Array:
        """Run a method of the kernel on a user's records, after checking them."""
        y = numeric(self._signature, "y", y)
        batch = self._layout(y).batch
        if self._checking:
            self._check_values(y)
        return self._run(method, y, batch=(*sample_shape, *batch), **settings)

    def _run(self, method: str, y: Values | None, **settings: Any) -> Any:
        """Run a method of the kernel with this distribution's arguments."""
        arrays = self._arrays
        if self._checking and not self._logits:
            arrays = _checks.void_bad_sums(self._signature, arrays)
        arguments = {**arrays, **dict(self._options)}
        return self._kernel(method, y, (), arguments, **dict(self._settings), **settings)

    def _layout(self, y: Numeric | None) -> Dimensions:
        """Check all shapes, against the records if there are any."""
        signature = self._signature
        shapes = {name: np.shape(value) for name, value in self._arrays.items()}
        records = None if y is None else np.shape(y)
        layout = resolve(signature, shapes, records, dict(self._options))
        rows = (records or ())[: -len(layout.event)]
        if len(rows) == 1 and rows[0] > 1 and self._expanded[-2:] == (rows[0], 1):
            raise self._outer_product_error(rows[0])
        try:
            return layout._replace(batch=np.broadcast_shapes(layout.batch, self._expanded))
        except ValueError:
            raise ValueError(
                f"{signature.name}: the records have shape {records}, so a batch shape of "
                f"{rows}, but the plate or `expand` has {self._expanded}."
            ) from None

    def _take(self, rows: np.ndarray) -> Self:
        """The distribution of the given rows of a batch with one axis."""
        for name, value in self._added_attributes()[0].items():
            if any(np.shape(leaf)[:1] == self.batch_shape for leaf in jax.tree.leaves(value)):
                raise ValueError(
                    f"{type(self).__name__} has the attribute `{name}`, which may hold a value for "
                    "each row, so its rows cannot be taken apart for this. Pass those values to "
                    "the parameters of the class that it extends, or use numpyro.factor."
                )
        arrays = dict(self._arrays)
        for name, value in self._arrays.items():
            if np.ndim(value) > self._own_rank(name) and len(value) > 1:
                arrays[name] = value[rows]
        return self._with(arrays, rows.shape)

    def _state_names(self, count: int) -> list[str] | None:
        """What the codes of `count` hidden states stand for, if that is the same in every model."""
        return None

    def _with(self, arrays: dict[str, Any], batch: Shape) -> Self:
        """The same kind of distribution with other parameters and design, unchecked."""
        other = copy.copy(self)
        other._arrays, other._batch_shape, other._expanded = arrays, batch, batch
        return other

    def _released(self, y: np.ndarray) -> np.ndarray:
        """The captures, in flat records, after which an animal could be seen again."""
        return y > 0

    def _detections(self, y: np.ndarray) -> np.ndarray:
        """The cells of records in which anything was detected."""
        return y > 0

    def _sample_sizes(self, y: np.ndarray) -> np.ndarray | None:
        """What each flat record adds to the sample size of AICc, if the field does not count 1."""
        return None

    def _fit_cells(self, y: np.ndarray) -> FitCells | None:
        """The cells of its own test of fit for records with one batch axis, or None for the usual.

        It runs in float64 and without checks, once for each simulated data set.
        """
        return None

    def _fit_statistics(self, y: np.ndarray) -> dict[str, float]:
        """Further statistics for the usual test of detection histories, as in `FitCells`."""
        return {}

    def _tails(self, y: Array) -> tuple[Array, Array, Array, Array]:
        """For residuals, where each cell's value lies in its distribution given the earlier cells.

        These are the chances of less, of just that and of more, and then the fitted value, each
        shaped like `y`. Continuous records need them, and whole numbers are otherwise summed over.
        """
        raise NotImplementedError

    def _observations(self, y: np.ndarray) -> np.ndarray:
        """What `_tails` places, for flat records: NaN in each cell that gets no residual."""
        return y

    def _own_rank(self, name: str) -> int:
        """How many axes an argument has after the batch axes."""
        return len(self._signature.argument(name).axes)

    def _outer_product_error(self, count: int) -> ValueError:
        """The error for a batch shape of (n, 1) that meets n rows."""
        signature = self._signature
        cause, way_out = "the batch", "Give the plate dim=-1."
        for name, value in self._arrays.items():
            shape = np.shape(value)
            if signature.batch_shape(name, shape)[-2:] == (count, 1):
                cause = f"`{name}` has shape {shape}, so it"
                way_out = (
                    f"For one value per {self._unit}, write {per_row(signature, name)}, starting "
                    f"from shape ({count},). For a grid, broadcast it in full."
                )
                break
        return ValueError(
            f"{signature.name}: {cause} pairs a batch shape of ({count}, 1) with {count} "
            f"{self._unit}s, which would give {count} x {count} terms. {way_out}"
        )

    def _inspect(self, y: Values, mask: Values | None = None) -> Inspection:
        """The records laid out for checking, without the rows where `mask` is false."""
        y = numeric(self._signature, "y", y)
        layout = self._layout(y)
        return Inspection(self._kernel, self._arrays, y, layout.batch + layout.event, mask)

    def _check_arguments(self, like: Numeric | None, rows: _checks.RowFilter) -> None:
        """The checks of a constructor, for the `rows` that no mask hides."""
        if like is None:
            _checks.check_constants(self._signature, self._arrays, self._logits)
        else:
            self._check_values(like)
        self._check_design(rows)

    def _check_design(self, rows: _checks.RowFilter = True) -> None:
        """Check `first` and `last`."""
        _checks.check_span(self._signature, self._arrays, self.event_shape[0], rows)

    def _check_values(self, y: Numeric) -> None:
        """Check the codes and the parameters, as far as they are concrete."""
        if is_concrete(y, *(self._arrays.get(name) for name in ("surveyed", "first", "last"))):
            inspection = self._inspect(y, unmasked_rows(self._layout(y).batch))
            inspection.check_codes(self._largest_code, self._codes)
            inspection.check_parameters(self._logits)
        else:
            _checks.check_constants(self._signature, self._arrays, self._logits)

    def _check_records(self, y: Values, mask: Values | None = None) -> None:
        """Raise for the faults of records and design that no parameter value could mend.

        All values are concrete. `mask` is false for the rows to ignore.
        """
        inspection = self._inspect(y, mask)
        _checks.check_span(inspection.signature, self._arrays, self.event_shape[0], inspection.rows)
        inspection.check_codes(self._largest_code, self._codes)
        self._check_possible(inspection)

    def _check_possible(self, inspection: Inspection) -> None:
        """Raise for records whose codes are valid, but which the design rules out."""

    def _check_parameters(self, y: Values, mask: Values | None = None) -> None:
        """Raise for the invalid parameters that bear on the records, as `_check_records` does."""
        self._inspect(y, mask).check_parameters(self._logits)

    def _explain(self, y: Values, row: Index) -> str:
        """A sentence on why a row's log probability is not finite.

        For an impossible record it names the first cell at fault, which it finds by bisection.
        """
        signature, inspection = self._signature, self._inspect(y)
        row = own_index(inspection.batch, tuple(map(int, row)))
        record = inspection.y[row].astype(float)
        order = np.arange(record.size).reshape(record.shape)
        single = copy.copy(self)
        single._arrays = {k: _one_row(v, self._own_rank(k), row) for k, v in self._arrays.items()}

        def log_prob(through: int) -> float:
            return float(single._run("log_prob", np.where(order <= through, record, np.nan)))

        whole = log_prob(record.size)
        if whole != -np.inf:
            name = subscript("y", own_index(inspection.given.shape[: -self.event_dim], row))
            state = f"no likelihood, {self._why_nan}" if np.isnan(whole) else "a likelihood above 0"
            return f"{signature.name}: the record {name}{place(row)} has {state}."
        start = int(inspection.first[row])
        cell = bisect_left(range(record.size - 1), True, start, key=lambda i: log_prob(i) == whole)
        index = (*row, *map(int, np.unravel_index(cell, record.shape)))
        return (
            f"{signature.name}: {inspection.cell(index)}, which is impossible given the "
            "parameters and the record up to there."
        )


@promote_batch_shape.register
def _stacked(distribution: RecordDistribution) -> RecordDistribution:
    """The distributions of the steps of NumPyro's `scan` as one, with time as a first batch axis.

    The scan has put that axis in front of each array, whatever axes the array left out.
    """
    batch, arrays = distribution.batch_shape, {}
    for name, value in distribution._arrays.items():
        length, *own = np.shape(value)
        absent = len(batch) + distribution._own_rank(name) - len(own)
        arrays[name] = jnp.reshape(value, (length, *(1,) * absent, *own))
    return distribution._with(arrays, (length, *batch))


class _IndependentRecords(Independent):
    """Several records as one event. It is a class of its own for the sake of the rule below."""


@promote_batch_shape.register
def _stacked_independent(distribution: _IndependentRecords) -> _IndependentRecords:
    """NumPyro's own rule takes a record's axes off the batch too, and so pairs the wrong steps."""
    return _IndependentRecords(
        _stacked(distribution.base_dist), distribution.reinterpreted_batch_ndims
    )


def _one_row(value: Numeric, rank: int, row: Index) -> Numeric:
    """One row of an argument that has `rank` axes of its own."""
    if np.ndim(value) <= rank:
        return value
    return np.asarray(value)[own_index(np.shape(value)[: np.ndim(value) - rank], row)]
