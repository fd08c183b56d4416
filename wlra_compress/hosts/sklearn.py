"""Principal components of a table with holes and weights, as a scikit-learn transformer."""

from typing import Any, Self

import numpy as np
import torch
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils import check_array, check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data

from wlra_compress.lowrank import complete
from wlra_compress.lowrank.arrays import aligned
from wlra_compress.lowrank.known import Lines, known_entries

_CHECKS = {
    "accept_sparse": "csr",
    "ensure_all_finite": "allow-nan",
    "dtype": [np.float64, np.float32],
}


class WeightedLowRank(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):  # type: ignore[misc]
    """Models X as `mean_` + scores @ `components_`. NaN and absent sparse entries are missing.

    Args:
        n_components: The rank. If None, it is chosen on entries that are held out, and may be 0.
        ridge: The penalty of `complete`, which is otherwise chosen in the same way.
        random_state: The seed, which picks the held-out entries and the start.
    """

    def __init__(
        self, n_components: int | None = None, ridge: float | None = None, random_state: Any = 0
    ) -> None:
        self.n_components, self.ridge, self.random_state = n_components, ridge, random_state

    def fit(self, X: Any, y: Any = None, weights: Any = None) -> Self:
        """Fit the table `X`. `weights` has its shape, such as 1 / uncertainty. `y` is ignored."""
        weights = aligned(weights, X)
        X = validate_data(self, _unmasked(X), ensure_min_samples=2, **_CHECKS)
        if (self.n_components or 0) > min(X.shape):
            raise ValueError(
                f"n_components={self.n_components} is too high for n_samples={X.shape[0]} and "
                f"n_features={X.shape[1]}. Pass {min(X.shape)} or less."
            )
        seed = int(check_random_state(self.random_state).randint(2**31 - 1))
        found = complete(
            X.astype(np.float64),
            weights,
            self.n_components,
            ridge=self.ridge,
            row_offsets=False,
            seed=seed,
            progress=False,
        )
        self.components_, self.mean_ = found.right[: found.rank], found.right[-1]
        self.n_components_ = self._n_features_out = found.rank
        self.ridge_, self.held_out_error_ = found.ridge, found.held_out_error
        self._units = found._units
        return self

    def transform(self, X: Any, weights: Any = None) -> Any:
        """Return the scores of the rows `X`. Pass their `weights` if `fit` had any."""
        check_is_fitted(self)
        weights = aligned(weights, X)
        X, units = validate_data(self, _unmasked(X), reset=False, **_CHECKS), self._units
        known = units.applied(known_entries(X, weights)[0])
        if weights is None:
            known = known._replace(weights=torch.ones_like(known.weights))
        features = torch.tensor(self.components_.T) / units.scales[:, None]
        shifts = (torch.tensor(self.mean_) - units.centres) / units.scales
        penalties = torch.full_like(features[0], self.ridge_)
        scores, _ = Lines(known).regress(features, shifts, penalties)
        return scores.numpy().astype(X.dtype)

    def fit_transform(self, X: Any, y: Any = None, weights: Any = None) -> Any:
        return self.fit(X, weights=weights).transform(X, weights)

    def inverse_transform(self, X: Any) -> Any:
        """Return the rows that have the scores `X`, with every entry filled in."""
        check_is_fitted(self)
        return check_array(X, ensure_min_features=0) @ self.components_ + self.mean_

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.sparse = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags


def _unmasked(X: Any) -> Any:
    return X.astype(float).filled(np.nan) if np.ma.is_masked(X) else X
