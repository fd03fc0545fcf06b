"""Whether a model draws the rows that it was fitted to much more often than other people's."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxord._base.arrays import distinct_rows, row_numbers
from jaxord._population.tables import Pool
from jaxord._reading.tables import Table

# Smoothing a table's cells costs little, but weakening a copula costs more, so it must be needed.
_TIMES, _TIMES_IF_SMOOTH, _SLACK = 2.0, 2.5, 0.002
_WEAKENINGS = np.array([0.03, 0.1, 0.2, 0.3, 0.4, 0.5, 0.65, 0.8, 1.0])


class Respondents(NamedTuple):
    """A table's distinct rows of codes, with the share and the number of people of each."""

    codes: np.ndarray
    shares: np.ndarray
    people: np.ndarray

    @classmethod
    def of(cls, table: Table, codes: np.ndarray) -> "Respondents":
        rows, people = distinct_rows(codes, table.counts)
        shares = np.bincount(row_numbers(codes), table.weights)
        return cls(rows, shares / shares.sum(), people)

    def are_in(self, codes: np.ndarray, alone: bool = False) -> np.ndarray:
        """Which of these rows somebody gave; or, with `alone`, only one person."""
        own = self.codes[self.people < 1.5] if alone else self.codes
        numbers = row_numbers(np.concatenate([own, codes]))
        return np.isin(numbers[len(own) :], numbers[: len(own)])

    def are_copied_by(self, pool: Pool, draws: np.ndarray | None, is_smooth: bool) -> bool:
        """Whether a model hits these rows much more often than it would hit a fresh sample's.

        Each estimate of the latter tends to fall short, so we take the greatest: the share of rows
        that repeat another (Good 1953), and the chance that a draw is in a sample of independent
        columns, or in one from the model itself.

        Args:
            pool: The model's rows, and their weights.
            draws: How often each was drawn, unless they are all the possible rows.
            is_smooth: Whether it is like a copula. If not, its own samples say nothing.
        """
        weights, n = pool.weights / pool.weights.sum(), self.people.sum()
        copied = weights[self.are_in(pool.codes)].sum()

        def met(chances: np.ndarray) -> float:
            return weights @ (1 - np.maximum(1 - chances, 0) ** n)

        independent = np.ones(len(weights))
        for real, drawn in zip(self.codes.T, pool.codes.T, strict=True):
            independent *= np.bincount(real + 1, self.shares, drawn.max() + 2)[drawn + 1]
        fresh = max(self.shares[self.people >= 1.5].sum(), met(independent))
        if is_smooth:  # Copying alone makes its samples meet, by up to the square of its share.
            fresh = max(
                fresh, met(weights if draws is None else weights * (1 - 1 / draws)) - copied**2
            )
        return bool(copied > (_TIMES_IF_SMOOTH if is_smooth else _TIMES) * fresh + _SLACK)


def could_copy(table: Table, widths: np.ndarray, share_of_cells: float = 0.0) -> bool:
    """Whether a copula could favour the table's rows by much, if it also fits some of each cell.

    A fit favours its own rows by about the exponential of its parameters per person.
    """
    sides = np.minimum(widths - 1, 20)
    pairs, cells = len(sides) * (len(sides) - 1) / 2, (sides.sum() ** 2 - sides @ sides) / 2
    parameters = sides.sum() + pairs + share_of_cells * (cells - pairs)
    return bool(parameters > np.log(_TIMES) * table.people.sum())


def weakenings(table: Table, latent: np.ndarray) -> Iterator[float]:
    """Growing shares by which to weaken correlations, while that stays within sampling error.

    Raises:
        ValueError: When it is asked for more.
    """
    strongest = np.abs(latent - np.eye(len(latent))).max()
    yield from _WEAKENINGS[_WEAKENINGS * strongest <= 2 / np.sqrt(table.effective_size)].tolist()
    raise ValueError(
        f"With {table.people.sum():,.0f} respondents for {len(latent):,} columns, a model that is "
        "like the table would draw their own rows far more often than other people's. Fit fewer "
        "columns; or, if the model and its samples stay confidential, pass allow_copies=True."
    )
