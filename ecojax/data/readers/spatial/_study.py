"""A study's design from its tables: the sessions, their detectors and occasions, and the effort."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pandas as pd

from ecojax.data import _spelling
from ecojax.data._join import match_labels
from ecojax.data._limits import check_size
from ecojax.data._values import Label, as_list, brief, label
from ecojax.data.readers.spatial import _occasions
from ecojax.data.readers.spatial._detectors import Detectors, listed
from ecojax.data.readers.tables._table import Table


def session_labels(table: Table, own: Sequence[Label], detectors: Detectors) -> list[Label]:
    """All the sessions in their order, given each row's. Some may be only in other tables."""
    if (given := table.options["sessions"]) is not None:
        sessions = [label(one) for one in as_list(given)]
        if not sessions or len(set(sessions)) < len(sessions):
            raise ValueError(f"`sessions` needs different labels, but is {brief(sessions)}.")
        return sessions
    as_written = list(dict.fromkeys(own))
    frames = [one for one in (detectors.layout, detectors.effort) if one is not None]
    others = pd.concat([one.session for one in frames]).drop_duplicates()
    others = others[~others.isin(["", *map(listed, range(detectors.num_listed))])]
    extra = list(dict.fromkeys(map(label, others[match_labels(others, as_written) < 0])))
    if not as_written:
        if len(extra) > 1:
            raise table.error(
                f"the detectors have the sessions {brief(extra)}, but no column here is known to "
                "hold each capture's. Name it with `session=`."
            )
        return extra or [1]
    sessions = sorted(as_written + extra, key=lambda one: _spelling.natural(str(one)))
    is_numbered = len({re.sub(r"\d+", "", str(one)) for one in sessions}) == 1
    is_grouped = sum(a != b for a, b in pairwise(own)) < len(as_written)
    if detectors.num_listed and sessions != as_written and (is_grouped or not is_numbered):
        raise table.error(
            f"the sessions come in the order {brief(as_written)}, so it is unclear which table of "
            "`detectors` is of which. Give their order with `sessions=`."
        )
    if not is_numbered and is_grouped and not extra and sessions != as_written:
        table.note("the sessions in the order of the file (`sessions=`)")
        return as_written
    numbers = [one for one in sessions if isinstance(one, int)]
    if len(numbers) == len(sessions) > 2 and min(steps := np.diff(numbers)) == 1 < max(steps) < 4:
        table.warn(
            f"the sessions ({brief(sessions)}) skip {numbers[steps.argmax()] + 1}. If it was "
            "surveyed and nothing was caught, density is too high without it. List the sessions "
            "that were surveyed with `sessions=`."
        )
    return sessions


def by_session(frame: pd.DataFrame, sessions: Sequence[Label]) -> pd.DataFrame:
    """A frame of `Detectors` with sessions as positions. Rows for all are repeated for each."""
    if (frame.session == "").all():
        return pd.concat([frame.assign(session=s) for s in range(len(sessions))], ignore_index=True)
    by_order = match_labels(frame.session, [listed(place) for place in range(len(sessions))])
    places = np.maximum(by_order, match_labels(frame.session, sessions))
    return frame.assign(session=places)[places >= 0].reset_index(drop=True)


@dataclass
class Study:
    """Where and when detectors were working."""

    sessions: list[Label]
    #: A row for each detector and session, which has its position among all as `position`.
    layout: pd.DataFrame
    #: The distinct detectors, with their unique label, their `name` as written, `x` and `y`.
    detectors: pd.DataFrame

    @classmethod
    def of(cls, table: Table, given: Detectors, sessions: list[Label]) -> "Study":
        """Find each session's detectors.

        A label that the sessions use for several places is set apart by the first session that
        has each, as in "2019:A1".
        """
        if (count := given.num_listed) not in (0, len(sessions)):
            raise table.error(
                f"`detectors` lists {count} tables, but the sessions are {brief(sessions)}. Give "
                "one table for all or one for each, and list any without captures in `sessions=`."
            )
        layout = by_session(given.layout, sessions)
        layout = layout.sort_values("session", kind="stable")
        if len(lacking := np.setdiff1d(np.arange(len(sessions)), layout.session)):
            raise table.error(
                f"session {sessions[lacking[0]]} has no detectors, as `detectors` has only the "
                f"sessions {brief(given.layout.session.unique())}. Add them, or correct the label."
            )
        codes = layout.groupby(["detector", "x", "y"], sort=False).ngroup().to_numpy()
        first = layout.iloc[np.unique(codes, return_index=True)[1]].reset_index(drop=True)
        names = pd.Series([label(text) for text in first.detector], dtype=object)
        apart = [f"{sessions[s]}:{name}" for s, name in zip(first.session, names, strict=True)]
        unique = names.mask(names.duplicated(keep=False), pd.Series(apart, dtype=object))
        detectors = pd.DataFrame({"detector": unique, "name": names, "x": first.x, "y": first.y})
        return cls(sessions, layout.assign(position=codes), detectors)

    def find(self, session: np.ndarray, names: np.ndarray) -> np.ndarray:
        """The position of each named detector in the layout of its session, or -1."""
        found = np.full(len(names), -1)
        for place, own in self.layout.groupby("session"):
            rows = session == place
            codes = match_labels(pd.Series(names[rows]), own.detector.tolist())
            found[rows] = np.append(own.position, -1)[codes]
        return found

    def locate(self, session: np.ndarray, points: np.ndarray) -> np.ndarray:
        """The position of the one detector of its session that is at each point, or -1.

        Coordinates may be rounded, by up to a twentieth of the way to the next detector.
        """
        from scipy.spatial import KDTree  # It is slow to import.

        found = np.full(len(points), -1)
        for place, own in self.layout.groupby("session"):
            rows = (session == place) & np.isfinite(points).all(1)
            away, which = KDTree(own[["x", "y"]]).query(points[rows], k=[1, 2])
            is_at = away[:, 0] < np.where(np.isinf(away[:, 1]), 1, away[:, 1] / 20)
            found[rows] = np.where(is_at, own.position.to_numpy()[which[:, 0]], -1)
        return found

    def doubt_shared_layout(self, table: Table, rows: pd.DataFrame, effort: np.ndarray) -> None:
        """Doubt that sessions had the same detectors, if none of those caught in two of them."""
        used = effort.any(1)
        caught = np.zeros_like(used)
        caught[rows.session, rows.detector] = True
        each = caught.sum(1)
        by_chance = (each.sum() ** 2 - each @ each) / 2 / used.shape[1]
        if used.all() and caught.sum(0).max() == 1 and by_chance > 5:
            table.warn(
                "every session is taken to have used all the detectors, but none of those caught "
                "anything in two sessions. If each had its own, density is too low: give the table "
                "of detectors a column `session`."
            )

    def placed(self, frame: pd.DataFrame) -> pd.DataFrame:
        """A frame of `Detectors` with positions for sessions, and the detectors' as `position`."""
        own = by_session(frame, self.sessions)
        return own.assign(position=self.find(own.session.to_numpy(), own.detector.to_numpy()))

    def effort(
        self, table: Table, given: pd.DataFrame | None, plans: list[list[Label]]
    ) -> np.ndarray:
        """By session, occasion and detector, from a `placed` frame and each session's occasions."""
        longest = max(map(len, plans))
        check_size(table.source, len(plans) * len(self.detectors), longest)
        result = np.zeros((len(plans), longest, len(self.detectors)))
        for place, plan in enumerate(plans):
            used = self.layout.position[self.layout.session == place].to_numpy()
            if given is None:
                result[place, : len(plan), used] = 1
            else:
                own = given[(given.session == place) & (given.position >= 0)]
                result[place, : len(plan), used] = self._filled(table, own, place, plan, used).T
        return result

    def _filled(
        self, table: Table, rows: pd.DataFrame, session: int, plan: list[Label], used: np.ndarray
    ) -> np.ndarray:
        """One session's effort by occasion and `used` detector. Refuses a likely oversight."""
        of = f" of session {self.sessions[session]}" if len(self.sessions) > 1 else ""
        if rows.empty:
            raise table.error(f"the effort has no row for the detectors{of}. Add them.")
        source = rows.place.iloc[0].rpartition(", ")[0]
        if rows.effort.isna().any():
            table.note("a gap in the effort as off")
        values, amounts = np.full((len(plan), len(self.detectors)), np.nan), rows.effort.fillna(0)
        if "occasion" not in rows:
            values[:, rows.position] = amounts
        else:
            places = _occasions.positions(rows.occasion, plan)
            values[places[places >= 0], rows.position[places >= 0]] = amounts[places >= 0]
        values = values[:, used]
        unlisted = np.isnan(values)
        if not unlisted.any():
            return values
        # A table with no zeros lists only what was on. Any other has to be complete.
        may_omit = "occasion" in rows and (amounts > 0).all() and not unlisted[-1].all()
        if may_omit:
            table.note("the detectors as off on the occasions that the effort does not list")
            return np.nan_to_num(values)
        occasion, detector = np.argwhere(unlisted)[0]
        raise ValueError(
            f"{source}: there is no effort for detector {self.detectors.name[used[detector]]} on "
            f"occasion {plan[occasion]}{of}. Add it, with 0 for off, or check `occasions=`."
        )
