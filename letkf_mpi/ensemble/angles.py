"""Directions, which are analysed on the circle. Members lie along the first axis of every array,
and `turn` is 360 or 2 pi."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from letkf_mpi.kernels import arrays


def nearest(angle: np.ndarray, to: np.ndarray | float, turn: float) -> np.ndarray:
    """The same direction, within half a turn of another. One that is already keeps its bits."""
    return angle - turn * np.round((angle - to) / turn)


def unwrapped(members: np.ndarray, turn: float) -> np.ndarray:
    """Within half a turn of their mean direction: 350 and 10 degrees become 350 and 370."""
    apart = (members - members[0].astype(float)) * (2 * np.pi / turn)
    mean = members[0] + np.arctan2(sum(np.sin(apart)), sum(np.cos(apart))) * (turn / 2 / np.pi)
    return np.where(np.isnan(mean), members, nearest(members, mean, turn))


def wrapped(angle: np.ndarray, like: np.ndarray, turn: float) -> np.ndarray:
    """From 0 to a full turn; or within half a turn of 0, where one of the members `like` is
    negative."""
    return nearest(angle, np.where((like < 0).any(axis=0), 0, turn / 2), turn)


@contextmanager
def on_a_line(members: np.ndarray, turn: float) -> Iterator[None]:
    """Inside, they are unwrapped, to be combined linearly. Untouched values keep their bits."""
    before = members.copy()
    members[:] = unwrapped(before, turn)
    straight = members.copy()
    yield
    members[:] = np.where(members == straight, before, wrapped(members, before, turn))


def moments(members: np.ndarray, turn: float) -> np.ndarray:
    """The mean and the spread."""
    found = np.empty((2, members[0].size))
    arrays.moments(unwrapped(members, turn).reshape(len(members), -1), found[0], found[1])
    found = found.reshape(2, *members.shape[1:])
    found[0] = wrapped(found[0], members, turn)
    return found
