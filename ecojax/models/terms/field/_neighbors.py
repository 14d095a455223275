"""The order of a field's locations, and the nearest predecessors of each."""

import heapq

import numpy as np
from scipy.spatial import KDTree

from ecojax.inference.rows._layout import power_of_two
from ecojax.kernels._field import Neighborhoods

# Ties, as on a grid, are broken by moving each location this share of the extent at most. That is
# far more than rounding, so that the same neighbours win in any units.
_JITTER = 1e-9


def untied(places: np.ndarray) -> np.ndarray:
    """Locations of extent 1 that are moved a little, and always alike, to compare distances."""
    moves = np.random.RandomState(0).uniform(-_JITTER, _JITTER, places.shape)
    return np.asarray(places + moves[np.lexsort(places.T).argsort()])


def neighborhoods(places: np.ndarray, size: int) -> Neighborhoods:
    """For distinct locations of extent 1, each with at most `size` neighbours.

    Which those are does not depend on the order in which the locations are given.
    """
    count, points = len(places), untied(places)
    order, neighbors = maximin_order(points), np.empty((count, min(size, count - 1)), np.int32)
    earlier = _nearest_earlier(points[order], neighbors.shape[1])
    neighbors[order] = np.append(order, count)[earlier]
    offsets = places[np.where(neighbors < count, neighbors, np.arange(count)[:, None])]
    return Neighborhoods(neighbors, offsets - places[:, None], _schedule(order, earlier))


def maximin_order(points: np.ndarray) -> np.ndarray:
    """From the middle, and then always to the point that is farthest from those before it.

    This order approximates the dense process far better than sorting by a coordinate does
    (Guinness 2018), and its chains of dependence are short.
    """
    tree, order = KDTree(points), [int(np.linalg.norm(points - points.mean(0), axis=1).argmin())]
    gaps = np.linalg.norm(points - points[order[0]], axis=1)
    queue = [(-gap, i) for i, gap in enumerate(gaps.tolist()) if i != order[0]]
    heapq.heapify(queue)
    while queue:
        promised, i = heapq.heappop(queue)
        if gaps[i] < -promised:  # It has gained a nearer predecessor since it was queued.
            heapq.heappush(queue, (-float(gaps[i]), i))
            continue
        order.append(i)
        near = np.array(tree.query_ball_point(points[i], gaps[i]), int)
        gaps[near] = np.minimum(gaps[near], np.hypot(*(points[near] - points[i]).T))
    return np.array(order)


def _nearest_earlier(points: np.ndarray, size: int) -> np.ndarray:
    """For each point, the nearest of those before it, padded with the number of points."""
    count, start = len(points), 1
    found = np.full((count, size), count)
    while start < count:
        # Most points in this tree come before any that is looked up in it.
        stop = min(count, max(4 * size, start + start // 2))
        tree, left, reach = KDTree(points[:stop]), np.arange(start, stop), 2 * size
        while len(left):
            near = tree.query(points[left], min(reach, stop))[1]
            early = near < left[:, None]
            enough = early.sum(1) >= np.minimum(left, size)
            first = np.argsort(~early, axis=1, kind="stable")[:, :size]
            found[left] = np.take_along_axis(np.where(early, near, count), first, 1)
            left, reach = left[~enough], 4 * reach
        start = stop
    return found


def _schedule(order: np.ndarray, earlier: np.ndarray) -> np.ndarray:
    """Rows of one width that hold the locations by the length of their chain of predecessors."""
    count = len(order)
    depth = [0] * count + [-1]
    for i, own in enumerate(earlier.tolist()):
        depth[i] = 1 + max(map(depth.__getitem__, own))
    sizes = np.bincount(depth[:count])
    width = power_of_two(-(-count // (2 * len(sizes))))
    rows = -(-sizes // width)
    shift = width * (rows.cumsum() - rows) - (sizes.cumsum() - sizes)
    schedule = np.full(rows.sum() * width, count, np.int32)
    schedule[np.arange(count) + shift.repeat(sizes)] = order[np.argsort(depth[:count])]
    return schedule.reshape(-1, width)
