"""The models that the tariff's accuracy is held against. Each gives its held-out deviance."""

import os
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.accuracy_splits import HELD_OUT, SEED, TRAINING, poisson_deviance, read_part

THREADS = int(os.environ.get("OMP_NUM_THREADS", os.cpu_count() or 1))
LEAVES = (4, 8, 16, 32, 64)
MANY_LEVELS = 100
Predict = Callable[[pd.DataFrame], np.ndarray]


def many_levelled(factors: pd.DataFrame) -> list[str]:
    """Text columns such as a vehicle's model, which a peer may do better without."""
    texts = factors.select_dtypes(object)
    return [name for name in texts if texts[name].nunique() > MANY_LEVELS]


def held_out_deviance(
    peer: str, portfolio: str, folder: str, without: list[str]
) -> Callable[[], list[float]]:
    def work() -> list[float]:
        factors, claims, exposure = read_part(portfolio, Path(folder, TRAINING))
        factors = factors.drop(columns=without)
        levels = {
            name: pd.CategoricalDtype(sorted(column.dropna().unique()))
            for name, column in factors.select_dtypes(object).items()
        }
        # A rate that is weighted by exposure has the likelihood of a count with an offset.
        predict = PEERS[peer](factors.astype(levels), claims / exposure, exposure)
        new, claims, exposure = read_part(portfolio, Path(folder, HELD_OUT))
        rates = predict(new[factors.columns].astype(levels))
        return [poisson_deviance(claims, rates * exposure)]

    return work


def _no_factors(factors: pd.DataFrame, rates: pd.Series, exposure: pd.Series) -> Predict:
    return lambda new: np.full(len(new), np.average(rates, weights=exposure))


def _lightgbm(factors: pd.DataFrame, rates: pd.Series, exposure: pd.Series) -> Predict:
    """Five folds of the training part choose the rounds, and more leaves until they do worse."""
    import lightgbm

    rows = lightgbm.Dataset(factors, rates, weight=exposure, free_raw_data=False)
    fixed = {"objective": "poisson", "learning_rate": 0.1, "min_data_in_leaf": 100}
    fixed |= {"feature_fraction": 0.7, "seed": SEED, "num_threads": THREADS, "verbosity": -1}
    tried = []
    for leaves in LEAVES:
        stop = lightgbm.early_stopping(50, verbose=False)
        options = fixed | {"num_leaves": leaves}
        folds = lightgbm.cv(options, rows, 3000, stratified=False, seed=SEED, callbacks=[stop])
        losses = folds["valid poisson-mean"]
        tried.append((losses[-1], len(losses), leaves))
        if min(tried) != tried[-1]:
            break
    _, rounds, leaves = min(tried)
    return lightgbm.train(fixed | {"num_leaves": leaves}, rows, rounds).predict


def _ebm(factors: pd.DataFrame, rates: pd.Series, exposure: pd.Series, **options: int) -> Predict:
    from interpret.glassbox import ExplainableBoostingRegressor

    model = ExplainableBoostingRegressor(objective="poisson_deviance", n_jobs=THREADS, **options)
    return model.fit(factors, rates, sample_weight=exposure).predict


PEERS: dict[str, Callable[..., Predict]] = {
    "none": _no_factors,
    "lightgbm": _lightgbm,
    "ebm": lambda *training: _ebm(*training, interactions=10, outer_bags=2),
    "default_ebm": _ebm,
}
