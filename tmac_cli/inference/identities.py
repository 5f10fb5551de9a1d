"""Identities among columns: null vectors of the complete rows, to within the digits written.

Arrays are rows × columns. The filled table only suggests which columns to try, since few rows of a
wide table are complete in all of them. The observations alone decide.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np

from tmac_cli.core.rules import Identity
from tmac_cli.core.sources import Array

# The share of the rows that may break a rule, as typing errors do.
_BROKEN = 0.04
# Rounding may explain this share of a column's spread, at most.
_COARSEST = 0.06
# A column is tried if the others explain this share of its variance in the filled table.
_EXPLAINED = 0.5
_MOST_TERMS, _TRIMMINGS = 100, 3
_LARGEST_DENOMINATOR = 12
# Of a value that was never rounded, but may have been held in single precision.
_PRECISION = 2e-7


def identities_in(values: Array, filled: Array, steps: Array, least: int) -> list[Identity]:
    """Return independent identities: of the values, and then of their logarithms.

    `values` has NaN in its gaps. `steps` is the unit of each column's last digit, or 0. An identity
    needs `least` more complete rows than it has terms.
    """
    found, is_free = list[Identity](), np.fmax.reduce(values) > np.fmin.reduce(values)
    slack = np.broadcast_to(steps / 2, values.shape)
    is_positive = np.fmin.reduce(values) >= 0
    with np.errstate(all="ignore"):
        logs = np.log(np.where(values > 0, values, np.nan))
        is_positive &= np.count_nonzero(logs == logs, axis=0) > least
        logs_filled = np.log(np.maximum(filled, np.fmin.reduce(np.exp(logs))))
        log_slack = slack / values
    ways = [(values, filled, slack, True), (logs, logs_filled, log_slack, is_positive)]
    for is_logarithmic, (own, guide, errors, is_usable) in enumerate(ways):
        is_usable = is_usable & is_free
        for target, others in _candidates(guide, is_usable):
            others = others[is_free[others]]
            relation = _relation(own, errors, target, others, least)
            if not (relation and (identity := relation.as_identity(bool(is_logarithmic)))):
                continue
            # Over a narrow range, an exact power such as age² is a line to within rounding too.
            if not (identity.is_exact or is_logarithmic) and is_positive[relation.columns].all():
                product = _relation(logs, log_slack, target, relation.columns[:-1], least)
                power = product.as_identity(True) if product else None
                identity = power if power and power.is_exact else identity
            found.append(identity)
            is_free[target] = False  # it follows from the others
    return found


def _candidates(filled: Array, is_usable: Array) -> Iterator[tuple[int, Array]]:
    """Each column that the others explain, widest first; and those by partial correlation."""
    columns = np.flatnonzero(is_usable)
    columns = columns[np.ptp(filled[:, columns], axis=0) > 0]
    if len(columns) < 2:
        return
    own = filled[:, columns] / np.abs(filled[:, columns]).max(axis=0)
    precision = np.linalg.inv(np.corrcoef(own.T) + 1e-3 * np.eye(len(columns)))
    partial = np.abs(precision) / np.sqrt(precision.diagonal())
    for n in np.argsort(-filled[:, columns].std(axis=0), kind="stable"):
        if precision[n, n] > 1 / (1 - _EXPLAINED):
            order = np.argsort(-partial[n])
            yield int(columns[n]), columns[order[order != n][:_MOST_TERMS]]


@dataclass(frozen=True)
class _Relation:
    """A target column, last, and those that may give it. It holds their complete rows."""

    columns: Array
    width: int
    values: Array
    errors: Array
    """How far rounding may have moved each value."""
    least: int

    def fit(self, rows: Array) -> Array:
        """Coefficients by least squares, with 1 for the target."""
        centred = self.values[rows] - self.values[rows].mean(axis=0)
        norms = np.linalg.norm(centred, axis=0) + 1e-300
        slopes = np.linalg.lstsq(centred[:, :-1] / norms[:-1], centred[:, -1], 1e-9)[0]
        return np.r_[-slopes / norms[:-1], 1]

    def clean_rows(self) -> Array | None:
        """The rows that keep a relation, if nearly all do. Misfits are trimmed until it shows."""
        rows = np.ones(len(self.values), bool)
        for _ in range(_TRIMMINGS + 1):
            sums = self.values @ (coefficients := self.fit(rows))
            if self.holds(coefficients, constant := np.median(sums)):
                return self.kept(coefficients, constant, 1.5)
            rows = (misses := np.abs(sums - constant)) <= np.quantile(misses, 1 - 2 * _BROKEN)
        return None

    def kept(self, coefficients: Array, constant: float, rounding: float) -> Array:
        """Which rows keep it, to within so many times what rounding explains."""
        slack = rounding * self.errors + _PRECISION * np.abs(self.values)
        return np.abs(self.values @ coefficients - constant) <= slack @ np.abs(coefficients)

    def holds(self, coefficients: Array, constant: float) -> bool:
        """Rows in which the target has its commonest value are too easy to count."""
        target, kept = self.values[:, -1], self.kept(coefficients, constant, 1.5)
        is_telling = target != np.median(target)
        if kept.mean() < 1 - _BROKEN or kept[is_telling].sum() < self.least / 2:
            return False
        misses = self.values[kept] @ coefficients - constant
        spread = np.abs(target[kept] - np.median(target)).mean()
        is_close = np.abs(misses).mean() <= _COARSEST * spread
        return bool(is_close and np.abs(misses).max() < spread and kept[is_telling].mean() > 0.9)

    def holds_among_its_terms(self, coefficients: Array) -> bool:
        """Whether the other columns keep an identity without the target.

        A huge multiple of that one would pass off any loose fit as rounding.
        """
        sizes = np.abs(coefficients) * self.values.std(axis=0)
        order = np.argsort(sizes[:-1])  # the largest term is then the target
        terms = replace(self, values=self.values[:, order], errors=self.errors[:, order])
        return len(order) > 1 and terms.clean_rows() is not None

    def as_identity(self, is_logarithmic: bool) -> Identity | None:
        """With the simplest numbers that hold. Among many columns, others suggest a mere fit."""
        if (rows := self.clean_rows()) is None:
            return None
        fitted = self.fit(rows)
        if self.holds_among_its_terms(fitted):
            return None
        for coefficients in (*_simpler(fitted), *[fitted] * (len(fitted) == 2)):
            middle = float(np.median(self.values @ coefficients))
            shown = math.exp(middle) if is_logarithmic else middle
            rounded = [float(f"{shown:.{digits}g}") for digits in range(1, 7)]
            constants = [0.0, *(map(math.log, rounded) if is_logarithmic else rounded), middle]
            holding = [each for each in constants if self.holds(coefficients, each)]
            if holding and coefficients.all():
                exact = [each for each in holding if self.kept(coefficients, each, 0)[rows].all()]
                whole = np.zeros(self.width)
                whole[self.columns] = coefficients
                return Identity(whole, (exact or holding)[0], is_logarithmic, bool(exact))
        return None


def _relation(
    values: Array, errors: Array, target: int, others: Array, least: int
) -> _Relation | None:
    """The fewest of the other columns that give the target, if any do."""

    def among(chosen: Array) -> _Relation:
        columns = np.r_[chosen, target].astype(int)
        rows = np.ix_(~np.isnan(values[:, columns]).any(axis=1), columns)
        return _Relation(columns, values.shape[1], values[rows], errors[rows], least)

    known = ~np.isnan(values[:, np.r_[target, others]])
    counts = np.logical_and.accumulate(known, axis=1).sum(axis=0)[1:]
    # With fewer rows to spare, trimming could make any columns fit.
    others = others[counts >= least + 1.2 * np.arange(2, len(counts) + 2)]
    if not len(others) or (rows := (widest := among(others)).clean_rows()) is None:
        return None
    chosen = list[int]()
    for number in _in_order_of_use(widest.values[rows]):
        chosen.append(int(others[number]))
        if among(np.array(chosen)).clean_rows() is not None:
            break
    for column in chosen.copy():
        rest = [each for each in chosen if each != column]
        if rest and among(np.array(rest)).clean_rows() is not None:
            chosen = rest
    return among(np.sort(chosen))


def _in_order_of_use(values: Array) -> Iterator[int]:
    """Forward selection: each time, the column that explains most of what is left of the last."""
    rest = values - values.mean(axis=0)
    rest /= np.linalg.norm(rest, axis=0) + 1e-300
    unused = list(range(values.shape[1] - 1))
    while unused:
        norms = np.linalg.norm(rest[:, :-1], axis=0) + 1e-9
        gains = np.abs(rest[:, -1] @ rest[:, :-1]) / norms
        best = unused.pop(int(np.argmax(gains[unused])))
        yield best
        unit = rest[:, best] / norms[best]
        rest -= np.outer(unit, unit @ rest)


def _simpler(coefficients: Array) -> list[Array]:
    fractions = (Fraction(each).limit_denominator(_LARGEST_DENOMINATOR) for each in coefficients)
    return [coefficients.round(), np.array(list(fractions), float), coefficients.round(2)]
