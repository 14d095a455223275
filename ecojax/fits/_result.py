"""What a point estimate and a posterior have in common."""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd

from ecojax.fits import _hidden
from ecojax.inference._problem import Problem
from ecojax.inference._starts import whole_number

# A summary leaves out deterministic sites larger than this, unless they are asked for.
_LARGE = 1000


class FitWarning(UserWarning):
    """A fit is wrong or doubtful. The result keeps the same texts in its `warnings`."""


class Result(ABC):
    #: Each reason to doubt the fit, as a sentence.
    warnings: list[str]
    _problem: Problem

    @abstractmethod
    def summary(self, *, level: float = 0.95, sites: Sequence[str] | None = None) -> pd.DataFrame:
        """A row for each value."""

    @abstractmethod
    def _points(self, count: int | None, rng: np.random.Generator | None = None) -> np.ndarray:
        """The unconstrained parameter values to average over, or `count` of them at random."""

    @abstractmethod
    def _headline(self) -> str: ...

    def state_probs(self, *, site: str | None = None, **options: Any) -> np.ndarray:
        """The probability of each hidden state given the records, with states on the last axis.

        A posterior averages over its draws. `site` names the observed site, if there are several.
        An N-mixture model needs `max_abundance`.
        """
        return _hidden.state_probs(self._problem, site, self._points(None), options)

    def sample_states(
        self, num: int | None = None, *, seed: int = 0, site: str | None = None
    ) -> np.ndarray:
        """Hidden states drawn jointly given the records: one set, or `num` on a first axis."""
        return self._draw(_hidden.sample_states, num, seed, site)

    def simulate(
        self, num: int | None = None, *, seed: int = 0, site: str | None = None
    ) -> np.ndarray:
        """New records with the design of the real ones: one set, or `num` on a first axis.

        A posterior takes a different draw of the parameters for each. A pooled row gives as many
        rows as its count.
        """
        return self._draw(_hidden.simulate, num, seed, site)

    def __repr__(self) -> str:
        table = self.summary(
            sites=[n for n in self._shown(None) if n in self._problem.slices] or None
        )
        with pd.option_context("display.min_rows", 40):
            text = table.to_string(float_format=_figure, max_rows=80, index_names=False)
        return "\n".join([self._headline(), text, *(f"Warning: {w}" for w in self.warnings)])

    def _draw(self, verb: Any, num: int | None, seed: int, site: str | None) -> np.ndarray:
        rng = np.random.default_rng(whole_number("seed", seed, 0))
        points = self._points(1 if num is None else whole_number("num", num, 1), rng)
        drawn = verb(self._problem, site, points, rng)
        return drawn[0] if num is None else drawn

    def _announced(self) -> Self:
        for text in self.warnings:
            warnings.warn(text, FitWarning, stacklevel=3)
        return self

    def _stored(self) -> Iterable[str]:
        return self._problem.shapes

    def _shown(self, sites: Sequence[str] | None) -> Sequence[str]:
        problem = self._problem
        if sites is not None:
            return problem.chosen(sites, "sites")
        small = {name for name, shape in problem.shapes.items() if np.prod(shape) <= _LARGE}
        names = [name for name in self._stored() if name in small or name in problem.slices]
        return names or list(self._stored())

    def _table(self, rows: Mapping[str, Mapping[str, Any]]) -> pd.DataFrame:
        """A frame from each site's columns."""
        frames = [
            pd.DataFrame(
                {column: np.ravel(value).astype(float) for column, value in columns.items()},
                index=self._problem.labels(name),
            )
            for name, columns in rows.items()
        ]
        return pd.concat(frames).rename_axis("parameter")


def check_level(level: float) -> None:
    if not 0 < level < 1:
        raise ValueError(f"`level` must lie between 0 and 1, such as 0.95, not {level!r}.")


def listing(labels: Sequence[str], most: int = 8) -> str:
    """Labels for a sentence."""
    if len(labels) > most:
        return f"{', '.join(labels[:most])} and {len(labels) - most} more"
    return " and ".join(filter(None, [", ".join(labels[:-1]), labels[-1]]))


def _figure(value: float) -> str:
    if abs(value) >= 1e7 or 0 < abs(value) < 1e-3:
        return f"{value:.2e}"
    return f"{value:.0f}" if abs(value) >= 1000 else f"{value:.4f}"
