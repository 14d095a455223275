"""The kernel of the CJS and multistate models of marked animals."""

from collections.abc import Mapping
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Shaped

from ecojax.kernels._kernel import MarkovKernel, moves_until
from ecojax.kernels._shapes import Shape, Signature
from ecojax.kernels._study import Study
from ecojax.kernels._types import Key, Masks, Moves, Path, Records, RowMask, Rows, Times
from ecojax.kernels.markov._filter import MarkovChain, for_each_row, pick, scan_time
from ecojax.kernels.markov._numbers import N, Plain, concatenate, select

_CHANCES = ("survival", "detection")


@dataclass(frozen=True, eq=False)
class CaptureKernel(MarkovKernel):
    """The Arnason-Schwarz model. Without `movement` it has one state, and is the CJS model.

    State 0 is dead, and a record is conditioned on the capture at `first`. See Lebreton et al.
    (2009), Advances in Ecological Research 41, 87-173.
    """

    signature: Signature

    def largest_code(self, shapes: Mapping[str, Shape]) -> float:
        return shapes["movement"][1] if "movement" in shapes else 1

    def relevant_cells(self, study: Study, end: Times) -> Masks:
        moves = moves_until(study, end)
        return {"survival": moves, "movement": moves, "detection": _recaptures(study)}

    def impossible_rows(self, study: Study) -> RowMask:
        """Also the records that do not show the first capture, where the design looks for it."""
        marked, seen = _marked_state(study), _at_marking(study, study.y)
        unseen = (seen != marked) & _at_marking(study, study.surveyed)
        unknown = (marked < 1) | (marked > len(_states(study)))
        return super().impossible_rows(study) | unseen | unknown

    def likelihood(self, number: type[N], study: Study) -> Float[N, "*#rows"]:
        """The forward algorithm, with the dead kept apart so that the matrices are smaller."""
        states = _states(study)
        one, zero = (number.indicator(value, study.dtype) for value in (True, False))

        def step(carry: tuple[N, N], now: tuple) -> tuple[tuple[N, N], None]:
            alive, dead = carry
            chances, y, counted, moving, movement = now
            (survive, die), (detect, miss) = (number.evaluated(p, study.logits) for p in chances)
            survivors = alive * survive
            if movement is not None:
                survivors = survivors.vecmat(movement)
            seen = select(y[None] == states, detect, zero)
            evidence = select(counted[None], select(y[None] == 0, miss, seen), one)
            unseen_dead = select(y == 0, dead + (alive * die).sum(), zero)
            dead = select(moving, unseen_dead, dead).normalized()
            return (select(moving[None], (survivors * evidence).normalized(), alive), dead), None

        alive = number.indicator(states == _marked_state(study)[None], study.dtype)
        carry = (alive.broadcast((len(states), *study.batch)), zero.broadcast(study.batch))
        moves = moves_until(study, study.end)
        chances = [number.deferred(_by_state(study, name), study.logits) for name in _CHANCES]
        inputs = (chances, study.y[1:], study.counted[1:], moves, _movement(number, study))
        inputs = for_each_row(inputs, study.batch)
        # A small matrix product is quicker to store than to repeat.
        store = number is Plain and 1 < len(states) <= 4
        (alive, dead), _ = scan_time(step, carry, inputs, len(moves), recompute=not store)
        return alive.sum() + dead

    def chain(self, number: type[N], study: Study) -> MarkovChain[N]:
        states = _states(study)
        codes = study.index(len(states) + 1).astype(study.dtype)
        one, zero = (number.indicator(value, study.dtype) for value in (True, False))
        movement = _movement(number, study)
        (survive, die), (detect, miss) = (
            number.probability(_by_state(study, name), study.logits) for name in _CHANCES
        )

        living = survive[:, :, None] if movement is None else survive[:, :, None] * movement
        from_alive = concatenate([die[:, :, None], living], axis=2)
        from_dead = number.indicator(codes == 0, study.dtype)[None, None]
        transition = concatenate([from_dead, from_alive], axis=1)

        y = study.y[1:, None]
        alive = select(y == 0, miss, select(y == states[None], detect, zero))
        evidence = concatenate([number.indicator(y == 0, study.dtype), alive], axis=1)
        evidence = select(_recaptures(study)[:, None], evidence, one)
        at_start = one.broadcast((1, *evidence.shape[1:]))
        initial = number.indicator(codes == _marked_state(study)[None], study.dtype)
        return MarkovChain(initial, transition, concatenate([at_start, evidence]))

    def emit(self, key: Key, study: Study, states: Path) -> Path:
        detection = _by_state(study, "detection")
        detection = jax.nn.sigmoid(detection) if study.logits else detection
        chance = pick(detection.swapaxes(0, 1), states[1:] - 1)
        caught = jax.random.uniform(key, states[1:].shape, study.dtype) < chance
        recaptures = jnp.concatenate([states[:1], jnp.where(caught, states[1:], 0)])
        return jnp.where(study.time == study.first[None], states, recaptures)

    def sample_with_states(self, key: Key, study: Study) -> tuple[Records, Path]:
        if "movement" in study.parameters and "first_state" not in study.design:
            raise ValueError(
                f"{self.signature.name}: a sample needs the state at marking. "
                "Pass like=y or first_state=."
            )
        return super().sample_with_states(key, study)


def _states(study: Study) -> Float[Array, "living *#rows"]:
    """The codes of the living states."""
    movement = study.parameters.get("movement")
    return study.index(1 if movement is None else movement.shape[1]).astype(study.dtype) + 1


def _by_state(study: Study, name: str) -> Float[Array, "#intervals #living *#rows"]:
    """A parameter with an axis of states, which in the CJS model it lacks."""
    value = study.parameters[name]
    return value if "movement" in study.parameters else value[:, None]


def _movement(number: type[N], study: Study) -> Float[N, "#intervals living living *#rows"] | None:
    movement = study.parameters.get("movement")
    return None if movement is None else number.simplex(movement, study.logits, axis=2)


def _recaptures(study: Study) -> Moves:
    """The occasions after marking that hold evidence, without the study's first."""
    return study.counted[1:] & (study.time[1:] > study.first[None])


def _at_marking(study: Study, cells: Shaped[Array, "times *#rows"]) -> Shaped[Array, "*#rows"]:
    """Each row's cell at `first`."""
    return jnp.where(study.time == study.first[None], cells, jnp.zeros((), cells.dtype)).max(0)


def _marked_state(study: Study) -> Rows:
    """The state at `first`: as the design gives it, or else as the record shows it."""
    if "movement" not in study.parameters:
        return jnp.ones(study.first.shape, study.dtype)
    if "first_state" in study.design:
        return study.design["first_state"].astype(study.dtype)
    return _at_marking(study, study.y)
