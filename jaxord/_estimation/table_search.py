"""The search for a pool with a table's two-way tables, which may or may not copy its rows."""

import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from jaxord._estimation.copies import Respondents, could_copy, weakenings
from jaxord._estimation.misfit import copula_tables
from jaxord._estimation.sums import Sum
from jaxord._population.tables import POOL, Layout, Pool, candidates, pool_of, raked
from jaxord._reading.tables import Table

_SMOOTHINGS = (0.03, 0.1, 0.25, 0.5, 0.75, 1.0)
_A_RULE = 5  # A cell is empty for a reason if a copula would put so many people in it.
# Of the candidates' effective size. Less leaves only the neighbours of real rows.
_THINNEST = 1 / 10


class Search(NamedTuple):
    """What the search is for.

    Attributes:
        real: The table's rows, as groups.
        seen: Their two-way tables.
        sums: The rules that every row must keep.
        advance: Moves the progress bar.
    """

    table: Table
    layout: Layout
    real: Respondents
    seen: np.ndarray
    sums: list[Sum]
    advance: Callable[[int], object]

    def with_own_rows(self) -> Pool:
        """The pool if real rows may be among its candidates, which puts every table in reach."""
        drawn, own = self._candidates(self.seen), self.real.codes
        if len(own) > POOL:
            own = own[self.layout.indicators(own).argmax(axis=0)]  # One for each category.
        weights = np.append(drawn.weights, np.full(len(own), 0.01 * (not self.layout.is_small)))
        start = pool_of(np.concatenate([drawn.codes, own]), weights)
        return raked(self.layout, self.seen, start, self.table.dtype, self.advance)

    def without_copies(self) -> Pool:
        """The pool with the sharpest tables that do not bring the real rows back."""
        pools = (self._attempt(*target) for target in self._ever_smoother())
        return next(pool for pool in pools if pool is not None)

    def _attempt(self, tables: np.ndarray, sharpness: float) -> Pool | None:
        """The pool with these tables, unless it copies respondents."""
        layout, real, start = self.layout, self.real, self._candidates(tables)
        rake = functools.partial(
            raked, layout, tables, dtype=self.table.dtype, advance=self.advance
        )
        is_smooth = sharpness == 0
        if not could_copy(self.table, layout.widths, sharpness):
            return rake(start)
        if layout.is_small:
            pool = rake(start)
            return None if real.are_copied_by(pool, None, is_smooth) else pool
        if real.are_copied_by(start, start.weights, is_smooth):
            return None
        # Where most likely rows are not in the pool, nobody can tell that some were taken out.
        if np.sum(start.weights == 1) > POOL / 2:
            kept = ~real.are_in(start.codes, alone=True)
            start = Pool(start.codes[kept], start.weights[kept])
        pool = rake(start)
        left = 1 / (start.weights.sum() * np.sum(pool.weights**2 / start.weights))
        is_thin = left < _THINNEST and not is_smooth
        return None if is_thin or real.are_copied_by(pool, start.weights, is_smooth) else pool

    def _candidates(self, tables: np.ndarray) -> Pool:
        rows = candidates(self.layout, tables, self.table.dtype)
        for rule in self.sums:
            rows = rule.imposed(self.table, rows)
        pool = pool_of(rows)
        return Pool(pool.codes, np.ones(len(pool.codes))) if self.layout.is_small else pool

    def _ever_smoother(self) -> Iterator[tuple[np.ndarray, float]]:
        """Tables, and the share of the data's own cells in them.

        They move from the data's to those of a copula, which has the correlations without the
        noise of each cell. After that the correlations themselves are weakened.
        """
        yield self.seen, 1.0
        layout, seen, latent = self.layout, self.seen, self._latent()
        owner, shares = layout.owner, np.split(np.diag(seen), layout.starts[1:])

        def mixed(share: float, weakened: float) -> np.ndarray:
            smooth = copula_tables(shares, (1 - weakened) * latent[np.ix_(owner, owner)], owner)
            is_ruled_out = (seen == 0) & (self.table.effective_size * smooth > _A_RULE)
            is_fixed = is_ruled_out | (owner[:, None] == owner[None])
            tables = np.where(is_fixed, seen, (1 - share) * seen + share * smooth)
            return layout.with_margins(tables, seen, passes=50)

        yield from ((mixed(share, 0.0), 1 - share) for share in _SMOOTHINGS)
        yield from ((mixed(1.0, weakened), 0.0) for weakened in weakenings(self.table, latent))

    def _latent(self) -> np.ndarray:
        """Rough latent correlations, from the first term of Mehler's series."""
        from scipy import special

        layout, shares = self.layout, np.diag(self.seen)
        upto = np.cumsum(shares) - layout.owner
        ends = special.ndtri(np.clip([upto - shares, upto], 1e-15, 1 - 1e-15))
        means = -np.diff(np.exp(-(ends**2) / 2), axis=0)[0] / np.sqrt(2 * np.pi) / shares
        cov = layout.totals(self.seen * np.outer(means, means))
        kept = np.maximum(np.diag(cov), 1e-6)  # The share of the latent variance in the groups.
        rough = np.clip(cov / np.outer(kept, kept), -0.99, 0.99)
        np.fill_diagonal(rough, 1)
        values, vectors = np.linalg.eigh(rough)
        root = vectors * np.sqrt(np.maximum(values, 0.01))
        root /= np.linalg.norm(root, axis=1, keepdims=True)
        return root @ root.T
