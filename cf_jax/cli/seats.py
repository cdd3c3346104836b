"""UEs that are never there together share a row, so that a track costs what its crowd costs."""

import dataclasses
from typing import Any, NamedTuple, Self

import numpy as np

import cf_jax as cf
from cf_jax.cli.padding import of_ues


class Seats(NamedTuple):
    """`seat[ue]` is a UE's row, and `here[step, ue]` whether it is there."""

    seat: np.ndarray
    here: np.ndarray

    @classmethod
    def of(cls, track: cf.Network) -> Self:
        """The fewest rows. Each stands empty for a step between two UEs, so no memory passes."""
        here: Any = np.isfinite(track.gain_db).any(2)
        first, last = here.argmax(0), len(here) - 1 - here[::-1].argmax(0)
        seat, free_from = np.zeros(here.shape[1], int), np.zeros(here.shape[1], int)
        for ue in np.argsort(first, kind="stable"):
            if here[:, ue].any():
                seat[ue] = np.argmax(free_from <= first[ue])
                free_from[seat[ue]] = last[ue] + 2
        return cls(np.arange(len(seat)) if free_from.all() else seat, here)

    def taken(self, track: cf.Network) -> cf.Network:
        """The track with a row for each seat."""
        step, ue = np.nonzero(self.here)
        sitter = np.full((len(self.here), self.seat.max() + 1), -1)
        sitter[step, self.seat[ue]] = ue
        seated = _rows(track, sitter)
        gain_db = np.where(sitter[..., None] < 0, np.float32(-np.inf), seated.gain_db)
        return dataclasses.replace(seated, gain_db=gain_db)

    def given_back(self, record: Any) -> Any:
        """An allocation or a result with a row for each UE, and zeros for the absent."""
        spread = _rows(record, np.broadcast_to(self.seat, self.here.shape))
        for array in of_ues(spread).values():
            array[~self.here] = 0
        return spread


def _rows(record: Any, rows: np.ndarray) -> Any:
    steps = np.arange(len(rows))[:, None]
    return dataclasses.replace(record, **{x: a[steps, rows] for x, a in of_ues(record).items()})
