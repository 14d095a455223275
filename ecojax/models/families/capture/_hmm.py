"""Any hidden Markov model of marked animals, from tables of named parameters."""

import copy
import inspect
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np

from ecojax.data import Captures
from ecojax.data._covariate import Covariate
from ecojax.data._values import label
from ecojax.distributions._lumped import Meaning
from ecojax.formulas._functions import nearest
from ecojax.kernels.markov._tables import at, from_second, shares
from ecojax.models._family import require
from ecojax.models._model import Fixed, Missing, Priors, ReadyModel
from ecojax.models._options import as_text, switch
from ecojax.models.families.capture._base import (
    CLOCKS,
    Arrays,
    HMMFamily,
    HMMTables,
    When,
    over_intervals,
)
from ecojax.models.families.capture._hmm_specification import (
    KINDS,
    HMMSpecification,
    SpecifiedTable,
    cells_of,
    choice_of,
    labels,
    steps,
)
from ecojax.models.terms._grid import Choice, Grid, Start
from ecojax.models.terms._predictor import Predictor


class _HMM(HMMFamily):
    name = "hmm"
    title = "Hidden Markov"
    reserved = (*CLOCKS, "state", "to", "event")

    def __init__(self, data: Captures, **settings: Any) -> None:
        self.specification: HMMSpecification = settings["specification"]
        self.from_marking, self.rates = settings["from_marking"], settings["rates"]
        super().__init__(data, **settings)
        specification = self.specification
        self.states, self.events = (
            specification.transition[0].rows,
            specification.emission[-1].columns,
        )
        #: For each code in the records, its event.
        self.event_of = np.array(settings["event_of"])
        given = specification.initial[0].rows != ("",)
        #: For each code, its row of `initial`, or -1.
        rows = {event: row for row, event in enumerate(specification.initial[0].rows)}
        self._row_of = np.array([rows.get(self.events[e] * given, -1) for e in self.event_of])
        final = (
            np.flatnonzero(specification.final()[self.event_of])
            if self.from_marking
            else np.array([])
        )
        self.meaning = Meaning(
            tuple(range(len(self.states))), given, final=(tuple(final.tolist()),)
        )
        self.layout = specification
        early = (
            set(specification.places)
            if not self.from_marking
            else set()
            if given
            else specification.at_marking()
        )
        times: dict[str, When] = {"initial": "marking", "transition": "interval"}
        self.timing = {
            name: times.get(kind, "occasion" if name in early else "recapture")
            for name, (kind, _) in specification.places.items()
        }

    def describe(self) -> list[str]:
        return [
            line for kind in KINDS for t in getattr(self.specification, kind) for line in t.lines()
        ]

    def start_of(self, y: np.ndarray) -> np.ndarray:
        return super().start_of(y) * self.from_marking

    def alive(self, y: np.ndarray) -> np.ndarray:
        return (y > 0) & ~np.isin(y, self.meaning.final[0])

    def check(self) -> None:
        y, specification, data = self.data._y, self.specification, self.data
        event = np.where(np.isnan(y), -1, self.event_of[np.nan_to_num(y).astype(int)])
        marking = np.arange(y.shape[1]) == self.first[:, None]
        if self.from_marking:
            super().check()
        if (impossible := specification.impossible(event, marking, self.from_marking)).any():
            row, time = np.argwhere(impossible)[0]
            why = "after what comes before it. Correct the record, or allow it in the tables"
            why = "as the first event. Allow it in `initial`" if marking[row, time] else why
            raise ValueError(
                f"{data._source}, {data._where(int(row), (int(time),))}: occasion "
                f"{data.occasions[time]} has {self.events[event[row, time]]!r}, which the model "
                f"rules out {why}."
            )

    def starts(self, predictors: Mapping[str, Predictor]) -> dict[str, Start]:
        """States that give the same events would start alike, and could swap their names."""

        def start(cells: list[tuple[str, str, float]], at: Mapping[str, Covariate]) -> Any:
            rows, columns, links = map(np.array, zip(*cells, strict=True))
            own = np.ones((1, len(cells)), bool)
            for name, names in (("state", rows), ("to", columns)):
                if name in at:
                    own = own & (np.asarray(at[name].column(), str)[:, None] == names)
            return own @ links / np.maximum(own.sum(1), 1)

        found: dict[str, Start] = {}
        for name, cells in self.specification.leanings().items():
            links = np.array([link for *_, link in cells])
            by_cell = {"state", "to"} & set(predictors[name].formula.variables)
            if not np.allclose(links if by_cell else links.mean(), 0):
                found[name] = partial(start, cells)
        return found

    def single_steps(self, predictors: Mapping[str, Predictor]) -> dict[str, np.ndarray]:
        own = {name: one for name, one in predictors.items() if self.timing[name] == "interval"}
        by_cell = [name for name, one in own.items() if {"state", "to"} & one.variables.keys()]
        held = {
            name: float(one.fixed_at.item())
            for name, one in own.items()
            if one.fixed_at.size == 1 and one.fixed_at.item() in (0, 1)
        }
        if self.specification.moves_scale(self.rates, by_cell, held):
            return {}
        return {"the transition": np.arange(len(self.intervals)) >= self.first.min()}

    def marking(self, y: np.ndarray) -> dict[str, np.ndarray]:
        first = self.start_of(y)
        code = np.nan_to_num(np.take_along_axis(y, first[:, None], 1)[:, 0]).astype(int)
        return {"first": first} | ({"first_code": code} if self.meaning.marked else {})

    def design(self) -> dict[str, np.ndarray]:
        return super().design() | self.marking(self.data._y)

    def grids(self, y: np.ndarray) -> dict[str, Grid]:
        y = np.where(self.after_end(), np.nan, y)
        grids, choices = {}, dict[SpecifiedTable, Choice]()
        for name, (kind, tables) in self.specification.places.items():
            when, table = self.timing[name], tables[0]
            names = ("event", "state") if kind == "initial" else ("state", "to")
            unnamed = int(table.rows == ("",))
            if name in table.multinomial:
                choice = choices.setdefault(table, choice_of(table, names[unnamed:]))
                own = table.where(name)
                possible = self._in_row(kind, table, when)[..., None] & own
                cells = {names[1]: Covariate(np.arange(own.shape[1]), table.columns)}
                if unnamed:
                    own, possible = own[0], possible[:, :, 0]
                else:
                    cells[names[1]] = Covariate(cells[names[1]].values[None], table.columns)
                    cells[names[0]] = Covariate(np.arange(len(own)), table.rows)
                options: Any = {"rank": own.ndim, "choice": choice, "own": own}
            else:
                places = self.specification.cells(name)
                possible = np.stack([self._in_row(kind, t, when)[..., r] for t, r, _ in places], -1)
                rows = _factor([t.rows[r] for t, r, _ in places], [t.rows for t in tables])
                to = _factor([t.columns[c] for t, _, c in places], [t.columns for t in tables])
                cells = dict(list(zip(names, (rows, to), strict=True))[unnamed:])
                options = {"rank": 1, "timed": name in self.rates}
            grids[name] = self.grid(y, when, cells, possible=possible, **options)
        return grids

    def shows_state(self, y: np.ndarray) -> None:
        return None

    def _in_row(self, kind: str, table: SpecifiedTable, when: When) -> np.ndarray:
        """Whether each animal can be in each of a table's rows at each time."""
        specification = self.specification
        start = self._row_of[self.marking(self.data._y).get("first_code", np.zeros(1, int))]
        if kind == "initial":
            return np.asarray(specification.leads(kind, table)[start, None])
        states, moves = [specification.leads("initial")], specification.leads("transition")
        for _ in self.intervals:
            states.append(states[-1] @ moves)
        time = np.arange(len(states))[int(when == "recapture") : len(states) - (when == "interval")]
        since = np.maximum(time - self.first[:, None], 0)
        return np.asarray(
            (np.stack(states, 1) @ specification.leads(kind, table))[start[:, None], since]
        )

    def chain(self, links: Arrays, design: Arrays) -> HMMTables:
        specification, links = self.specification, dict(links)
        later = [name for name, when in self.timing.items() if when == "recapture"]
        links |= {name: over_intervals(links[name], design.get("intervals")) for name in self.rates}
        links |= {name: from_second(links[name]) for name in later}
        initial, transition, emission = (specification.matrix(kind, links) for kind in KINDS)
        initial, emission = initial[:, 0], emission[..., self.event_of]
        if not self.from_marking:
            return HMMTables(initial[:, 0], transition, emission)
        if self.meaning.marked:
            code = design["first_code"]
            first = code[:, None, None] == np.arange(len(self.event_of))
            first = jnp.broadcast_to(first, (len(code), *emission.shape[2:])).astype(emission.dtype)
            return HMMTables(
                at(initial, jnp.asarray(self._row_of)[code]), transition, emission, first
            )
        # Whatever only decides whether an animal is seen has no value at marking, and cancels.
        first = specification.matrix("emission", links | dict.fromkeys(later, jnp.zeros((1, 1, 1))))
        seen = self.event_of > 0
        first = shares(at(first, design["first"])[..., self.event_of] * seen, ~seen)
        return HMMTables(initial[:, 0], transition, emission, first)


def hmm(
    data: Captures,
    *,
    states: Sequence[Any],
    events: Sequence[Any] | Mapping[Any, Any],
    transition: Any,
    emission: Any,
    initial: Any = None,
    per_unit_time: Sequence[str] | None = None,
    from_marking: bool = True,
    fixed: Fixed | None = None,
    priors: Priors | None = None,
    missing: Missing = "error",
    **formulas: str,
) -> ReadyModel:
    """Any hidden Markov model, from tables whose rows are "from" and sum to 1.

    A table is text under a line of column names, a frame, or a mapping of rows that map columns
    to cells. A cell is a parameter's name, a number, or * for the rest of its row. A list of
    tables is their product. Each parameter takes a formula, "~1" by default, which can use the
    clocks of `cjs`, and its cell's row and column as `state` and `to`. `ReadyModel` describes
    `fixed`, `priors` and `missing`.

    Args:
        states: the names of the hidden states.
        events: the names of what can be recorded, from "not seen" on. A name is its own code if
            the data have it, and otherwise its place is. A mapping gives each name its code.
        transition: from each state to the next.
        emission: from each state to the event. At marking it is taken given that one is seen.
        initial: one row of the states at marking, or a row for each event seen then, which the
            model is then conditioned on. By default, that event shows the state. Its formulas
            have the column as `state`, and any row as `event`.
        per_unit_time: the parameters that are raised to the length of each interval.
        from_marking: False starts every record from the first occasion, whatever is seen.
    """
    require(data, Captures, "hmm", "read_captures")
    names = labels("states", states, 2), labels("events", events, 2)
    data, event_of, codes = _coded(data, events, names[1])
    moving = steps("transition", transition, names[0], names[0])
    seeing = steps("emission", emission, *names)
    emits = HMMSpecification((), (), tuple(seeing)).leads("emission")
    from_marking = switch("from_marking", from_marking)
    specification = HMMSpecification(
        _initial(initial, *names, emits, from_marking), tuple(moving), tuple(seeing)
    )
    for name in set(specification.places) & {"y", *inspect.signature(hmm).parameters}:
        raise ValueError(f"A parameter cannot be called `{name}`, which is taken. Rename it.")
    for name in (name for name in formulas if name not in specification.places):
        raise ValueError(
            f"`{name}` is no option of hmm, and no parameter in its tables, which have "
            f"{', '.join(specification.places) or 'none'}."
            f"{nearest(name, list(specification.places))}"
        )
    if not specification.places:
        raise ValueError("The tables hold only numbers. Name at least one parameter.")
    rates = _rates(data, specification, per_unit_time)
    options: dict[str, Any] = {"states": list(names[0]), "events": codes}
    options |= {kind: [table.plain() for table in getattr(specification, kind)] for kind in KINDS}
    options |= {"per_unit_time": list(rates), "from_marking": from_marking}
    family = _HMM(
        data, specification=specification, event_of=event_of, rates=rates, from_marking=from_marking
    )
    chosen = {k: "~1" if formulas.get(k) is None else formulas[k] for k in specification.places}
    return ReadyModel._build(family, chosen, fixed, priors, missing, options)


def _coded(
    data: Captures, events: Any, names: tuple[str, ...]
) -> tuple[Captures, tuple[int, ...], dict[str, str]]:
    """The data with a code for every event, the event of each code, and the code of each event."""
    known = [as_text(state) for state in data.states]
    if isinstance(events, Mapping):
        codes = [as_text(code) for code in events.values()]
    elif set(known) <= set(map(as_text, names[1:])):
        codes = ["0", *map(as_text, names[1:])]
    else:
        codes = [str(place) for place in range(len(names))]
        for name, code in zip(map(as_text, names), codes, strict=True):
            if name != code and name in known and set(known) <= set(codes):
                raise ValueError(
                    f"`events` has {name}, a code of {data._source}, in the place of the code "
                    f"{code}. Map each name to its code, as in {{'missed': 0, 'seen': 1}}."
                )
    if codes[0] != "0" or len(set(codes)) < len(codes):
        raise ValueError("`events` must start with the code 0, and give each event its own code.")
    for code in (code for code in known if code not in codes):
        given = ", ".join(f"{name} = {code}" for name, code in zip(names, codes, strict=True))
        raise ValueError(
            f"{data._source} has the code {code}, which is none of the events ({given}). List "
            "every event, or map each name to its code."
        )
    unseen = [code for code in codes[1:] if code not in known]
    if unseen:
        data = copy.copy(data)
        data.states = (*data.states, *map(label, unseen))
    event_of = tuple(codes.index(code) for code in ("0", *known, *unseen))
    return data, event_of, dict(zip(names, codes, strict=True))


def _initial(
    given: Any, states: Sequence[str], events: Sequence[str], emits: np.ndarray, from_marking: bool
) -> tuple[SpecifiedTable, ...]:
    """`emits` says which events each state can give."""
    if given is None:
        shown = (i for i in range(1, len(events)) if emits[:, i].sum() == 1)
        given = {events[i]: {states[int(emits[:, i].argmax())]: 1} for i in shown}
        if not given or not from_marking:
            raise ValueError("The first event does not show an animal's state. Give `initial`.")
    first = given[0] if isinstance(given, list | tuple) and given else given
    named = cells_of("initial", first).keys()
    rows = [""] if list(named) == [""] else [event for event in events[1:] if event in named]
    if rows != [""] and (len(rows) < len(named) or not from_marking):
        choices = f", or one for each event at marking: {', '.join(events[1:])}" * from_marking
        raise ValueError(f"initial has the rows {', '.join(named)}, but takes one row{choices}.")
    tables = tuple(steps("initial", given, rows, states))
    for row, state in (
        np.argwhere(HMMSpecification(tables, (), ()).leads("initial")) if from_marking else ()
    ):
        fits = bool(emits[state, 1:].any())
        if rows[row]:
            # A state that is never seen again, or an event that never recurs, is of marking alone.
            sources = emits[:, events.index(rows[row])]
            fits = sources[state] or not fits or not sources.any()
        if not fits:
            seen = f"as {rows[row]}" if rows[row] else "at all. Give it a row for each event"
            raise ValueError(
                f"initial has animals marked in the state {states[state]!r}, but emission says "
                f"that it is never seen {seen}."
            )
    return tables


def _rates(data: Captures, specification: HMMSpecification, given: Any) -> tuple[str, ...]:
    usable = [
        name
        for name, (kind, tables) in specification.places.items()
        if kind == "transition" and name not in tables[0].multinomial
    ]
    if given is None and (np.asarray(data.intervals) != 1).any():
        raise ValueError(
            f"{data._source} has `intervals` other than 1. Say which parameters are raised to "
            f"their length, as in per_unit_time={usable[:1]}, or give [] for none."
        )
    rates = (given,) if isinstance(given, str) else tuple(given or ())
    for name in (name for name in rates if name not in usable):
        raise ValueError(
            f"`per_unit_time` names {name!r}, but can take only those of transition that are alone "
            f"in their rows: {', '.join(usable) or 'none'}."
        )
    return tuple(dict.fromkeys(rates))


def _factor(values: Sequence[str], orders: Sequence[Sequence[str]]) -> Covariate:
    levels = [
        name for name in dict.fromkeys(k for order in orders for k in order) if name in values
    ]
    return Covariate(np.array([levels.index(value) for value in values]), tuple(levels))
