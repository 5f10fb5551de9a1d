"""A scikit-learn transformer that fills gaps in records with a model fitted on the training set."""

from typing import Any, Self

import numpy as np

from tmac_cli.api import complete
from tmac_cli.errors import missing_extra
from tmac_cli.formats.labelled import Records

try:
    from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise missing_extra("TMacImputer", "scikit-learn", "sklearn") from error

# Fewer observations leave none to hold out, and the gaps then get their columns' means.
_FEWEST_OBSERVED = 100


class TMacImputer(OneToOneFeatureMixin, TransformerMixin, BaseEstimator):  # type: ignore[misc]
    """Fills NaN in numeric columns. Each row is filled on its own, whatever comes with it.

    A column with no value in the training set is dropped, as `SimpleImputer` drops it.

    Parameters
    ----------
    kind, bounds
        As for `complete()`, by the names of a `DataFrame`'s columns or by their numbers.
    random_state
        The seed, a whole number.

    Attributes
    ----------
    model_
        The `Model`; None if there was too little data, or one column only, and means are used.
    """

    def __init__(self, kind: Any = None, bounds: Any = None, random_state: int | None = 0) -> None:
        self.kind, self.bounds, self.random_state = kind, bounds, random_state

    def fit(self, X: Any, y: Any = None) -> Self:
        values = validate_data(self, X, dtype=float, ensure_all_finite="allow-nan")
        self.kept_ = np.flatnonzero((values == values).any(axis=0))
        self.means_, self.model_ = np.nanmean(values[:, self.kept_], axis=0), None
        varies = np.nanstd(values[:, self.kept_], axis=0) > 0
        if varies.sum() > 1 and len(values) > 2 and (values == values).sum() >= _FEWEST_OBSERVED:
            names = [
                str(name) for name in getattr(self, "feature_names_in_", range(values.shape[1]))
            ]
            options = {"kind": self.kind, "bounds": self.bounds, "seed": self.random_state}
            self.model_ = complete(
                _records(values, names), save_model=True, missing_value=np.nan, **options
            ).model
            self._names = names
        return self

    def transform(self, X: Any) -> Any:
        check_is_fitted(self)
        values = validate_data(self, X, reset=False, dtype=float, ensure_all_finite="allow-nan")
        if self.model_ and (values != values).any():
            values = complete(_records(values, self._names), model=self.model_).tensor
        return np.where(np.isnan(own := values[:, self.kept_]), self.means_, own)

    def get_feature_names_out(self, input_features: Any = None) -> Any:
        return super().get_feature_names_out(input_features)[self.kept_]

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags


def _records(values: Any, names: list[str]) -> Any:
    return Records(values, names)
