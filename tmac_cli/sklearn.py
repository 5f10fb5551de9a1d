"""A scikit-learn transformer that fills gaps in records with a model fitted on the training set."""

import warnings
from numbers import Integral
from typing import Any, Self

import numpy as np

from tmac_cli.api import complete
from tmac_cli.core.sources import Array
from tmac_cli.errors import missing_extra
from tmac_cli.formats.labelled import Records
from tmac_cli.result import Result

try:
    from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin
    from sklearn.utils import check_random_state
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise missing_extra("TMacImputer", "scikit-learn", "sklearn") from error

_FEWEST_OBSERVED = 3


class TMacImputer(OneToOneFeatureMixin, TransformerMixin, BaseEstimator):  # type: ignore[misc]
    """Fills NaN in numeric columns, whose rows are records.

    `fit_transform` gives what `complete(X, time="none", unit="none")` does. `transform` fills each
    row on its own, whatever comes with it. A column with no value in the training set is dropped,
    as `SimpleImputer` drops it.

    Parameters
    ----------
    kind, bounds
        As for `complete()`, by the names of a `DataFrame`'s columns or by their numbers.
    random_state
        A whole number, a `RandomState`, or None for a fresh seed.
    sample_posterior
        Give a plausible draw in place of the best fill, for multiple imputation. Each call of
        `transform` draws anew.

    Attributes
    ----------
    model_
        The `Model`; None if the data is constant or has under three values, and gets its means.
    warnings_
        Those of the fit. Each is also raised as a `UserWarning`.
    """

    def __init__(
        self,
        kind: Any = None,
        bounds: Any = None,
        random_state: Any = 0,
        sample_posterior: bool = False,
    ) -> None:
        self.kind, self.bounds, self.random_state = kind, bounds, random_state
        self.sample_posterior = sample_posterior

    def fit(self, X: Any, y: Any = None) -> Self:
        self.fit_transform(X)
        return self

    def fit_transform(self, X: Any, y: Any = None) -> Any:
        values = validate_data(self, X, dtype=float, ensure_all_finite="allow-nan")
        self.kept_ = np.flatnonzero(~np.isnan(values).all(axis=0))
        own, self.model_, self.warnings_ = values[:, self.kept_], None, []
        self.means_, self._seeds = np.nanmean(own, axis=0), check_random_state(self.random_state)
        is_enough = np.count_nonzero(~np.isnan(own)) >= _FEWEST_OBSERVED and len(own) >= 3
        if not (is_enough and (np.nanstd(own, axis=0) > 0).any()):
            return self._kept(values)
        is_given = isinstance(self.random_state, Integral)
        seed = self.random_state if is_given else self._seeds.randint(2**31)
        # Without gaps, a value that looks like a mark for them would stop the fit.
        markers = None if np.isnan(values).any() else np.nan
        result = self._complete(
            values, seed, kind=self.kind, bounds=self.bounds, missing_value=markers, save_model=True
        )
        self.model_, self.warnings_ = result.model, result.warnings
        return self._kept(result.draws[0] if result.draws else result.tensor)

    def transform(self, X: Any) -> Any:
        check_is_fitted(self)
        values = validate_data(self, X, reset=False, dtype=float, ensure_all_finite="allow-nan")
        if self.model_ and np.isnan(values).any():
            seed = self._seeds.randint(2**31) if self.sample_posterior else 0
            result = self._complete(values, seed, model=self.model_)
            values = result.draws[0] if result.draws else result.tensor
        return self._kept(values)

    def get_feature_names_out(self, input_features: Any = None) -> Any:
        return super().get_feature_names_out(input_features)[self.kept_]

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def _complete(self, values: Array, seed: Any, **options: Any) -> Result:
        names = [str(name) for name in getattr(self, "feature_names_in_", range(values.shape[1]))]
        draws = 1 if self.sample_posterior else None
        records: Any = Records(values, names)
        result = complete(records, time="none", unit="none", seed=seed, draws=draws, **options)
        for text in result.warnings:
            warnings.warn(text, UserWarning, stacklevel=4)
        return result

    def _kept(self, values: Array) -> Array:
        return np.where(np.isnan(own := values[:, self.kept_]), self.means_, own)
