"""Grows trees with LightGBM on some training rows, and chooses the rounds among those rows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sparkrate.errors import SparkrateError
from sparkrate.models.trees.ensemble import MOST_LEAVES, Ensemble
from sparkrate.models.trees.features import Feature, feature_of
from sparkrate.models.trees.sample import DRAW
from sparkrate.portfolio.levels import Factor
from sparkrate.spec.candidates import Candidate
from sparkrate.stats.block import Block, Floats
from sparkrate.stats.linear_model import LinearModel

MOST_ROUNDS = 500
_PATIENCE = 20  # rounds without a gain
_STOPPING_SHARE = 0.2
# The weights are scaled so that a unit of Hessian is as much information as one Poisson claim.
# These options then mean the same for counts and for amounts, in any currency.
_OPTIONS = {
    "learning_rate": 0.1,
    "min_sum_hessian_in_leaf": 5.0,
    "lambda_l2": 20.0,
    "cat_l2": 50.0,
    "cat_smooth": 50.0,
    "feature_fraction_bynode": 0.5,
    "max_delta_step": 2.0,
    "poisson_max_delta_step": 1e-6,
    "boost_from_average": False,
    # With one thread for each fit, no sum depends on the machine's cores.
    "num_threads": 1,
    "deterministic": True,
    "force_row_wise": True,
    "verbosity": -1,
}


def require_lightgbm() -> Any:
    try:
        import lightgbm
    except ImportError:
        raise SparkrateError(
            "learner: boosted_trees needs LightGBM, which is not installed. Install the extra, "
            'on a cluster\'s executors too: pip install "sparkrate[trees]". Or remove that '
            "candidate: no price depends on it."
        ) from None
    except OSError as error:
        raise SparkrateError(
            f"learner: boosted_trees needs LightGBM, which does not load: {error}. It needs "
            "OpenMP (Debian and Ubuntu: apt install libgomp1; macOS: brew install libomp)."
        ) from None
    return lightgbm


@dataclass(frozen=True)
class Booster:
    """All that a fit needs besides its rows. It is small, so it can go to any executor."""

    candidate: Candidate
    factors: Sequence[Factor]
    given: LinearModel
    power: float  # of the Tweedie loss: 1 for counts, and 2 for claim sizes
    unit: float  # of the rows' `claim_count`
    seed: int

    def fit(self, rows: Block) -> Ensemble | None:
        """None if the rows have no claim."""
        exposure, claims = rows.values["exposure"], rows.values["claim_count"]
        if not claims.any():
            return None
        # Under a Tweedie loss, an offset is the same as a change of the response and its weight.
        given = self.given.mean(rows)
        weights = exposure * given ** (2 - self.power)
        base = np.average(claims / exposure / given, weights=weights)
        labels = claims / exposure / given / base
        noise = np.sum((weights * (labels - 1) / weights.sum()) ** 2)
        information = 1 / max(noise, 1e-12)
        weights *= information / weights.sum()
        features = [feature_of(own, self.candidate, rows, information) for own in self.factors]
        booster = self.grow(features, rows, labels, weights)
        dumped = booster.dump_model()["tree_info"] if booster else []
        trees = [tree["tree_structure"] for tree in dumped if tree["num_leaves"] > 1]
        return Ensemble.of(float(base * self.unit), self.given, features, trees)

    def grow(
        self, features: Sequence[Feature], rows: Block, labels: Floats, weights: Floats
    ) -> Any:
        """LightGBM's model, or None if there is too little to learn from.

        A fifth of the policies says when to stop. All the rows then get that many rounds.
        """
        lightgbm, options = require_lightgbm(), self._options(features, weights.sum())
        stops = rows.values[DRAW] < _STOPPING_SHARE
        if not (labels[stops].any() and labels[~stops].any()):
            return None
        unordered = [place for place, own in enumerate(features) if not own.is_ordered]
        whole = lightgbm.Dataset(
            matrix_of(features, rows),
            labels,
            weight=weights,
            categorical_feature=unordered,
            params=options,
        ).construct()
        if not any(whole.feature_num_bin(place) > 1 for place in range(len(features))):
            return None
        trial = lightgbm.train(
            options,
            whole.subset(np.flatnonzero(~stops)),
            MOST_ROUNDS,
            valid_sets=[whole.subset(np.flatnonzero(stops))],
            callbacks=[lightgbm.early_stopping(_PATIENCE, verbose=False)],
            keep_training_booster=True,
        )
        return lightgbm.train(options, whole, trial.best_iteration, keep_training_booster=True)

    def _options(self, features: Sequence[Feature], information: float) -> dict[str, Any]:
        options = _OPTIONS | {
            "objective": {1.0: "poisson", 2.0: "gamma"}.get(self.power, "tweedie"),
            "tweedie_variance_power": self.power if self.power < 2 else 1.5,
            "num_leaves": int(np.clip(np.sqrt(information) / 10, 4, MOST_LEAVES)),
            "seed": self.seed % 2**31,
        }
        if monotone := self.candidate.monotone:
            signs = {"increasing": 1, "decreasing": -1, None: 0}
            options["monotone_constraints"] = [signs[monotone.get(own.factor)] for own in features]
        return options


def matrix_of(features: Sequence[Feature], rows: Block) -> NDArray[np.float32]:
    """The bins as LightGBM takes them, of shape (rows, features)."""
    matrix = np.column_stack([feature.bins(rows) for feature in features]).astype(np.float32)
    matrix[(matrix == 0) & [feature.is_ordered for feature in features]] = np.nan
    return matrix
