"""Three public portfolios, each split into a training part and a held-out fifth."""

import os
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

PUBLIC = Path(os.environ.get("BENCH_PUBLIC_DATA", Path(__file__).parents[2] / "shared" / "data"))
SEED = int(os.environ.get("BENCH_SEED", 0))
TRAINING, HELD_OUT = "training.csv", "held_out.csv"


def _read(name: str) -> pd.DataFrame:
    """As text, so that the values are written again as they came."""
    return pd.read_csv(PUBLIC / f"{name}.csv.gz", dtype=str, keep_default_na=False)


def _france() -> pd.DataFrame:
    """A year's cover for each policy. Nil claims and recoveries are not counted."""
    policies, claims = _read("france_policies"), _read("france_claims")
    paid = claims[claims.claim_amount.astype(float) > 0]
    counts = (paid.id_client + "-" + paid.id_vehicle).value_counts()
    policies["claim_count"] = policies.id_policy.map(counts).fillna(0).astype(int)
    return policies.drop(columns=["id_client", "id_vehicle", "id_year"])


def _belgium() -> pd.DataFrame:
    return _read("belgium_1997").drop(columns=["amount", "fold"])


def _mtpl2() -> pd.DataFrame:
    """As in the literature: at most a year's exposure, and no row with over five claims."""
    policies = _read("mtpl2_policies")
    policies["Exposure"] = policies.Exposure.mask(policies.Exposure.astype(float) > 1, "1")
    return policies[policies.ClaimNb.astype(int) <= 5]


# Smallest first. Each has its rows, and its columns of ids, claims and exposure.
PORTFOLIOS: dict[str, tuple[Callable[[], pd.DataFrame], str, str, str | None]] = {
    "france": (_france, "id_policy", "claim_count", None),
    "belgium": (_belgium, "id", "nclaims", "expo"),
    "mtpl2": (_mtpl2, "IDpol", "ClaimNb", "Exposure"),
}


def write_split(portfolio: str, folder: Path) -> None:
    rows = PORTFOLIOS[portfolio][0]()
    is_held_out = np.random.default_rng(SEED).permutation(len(rows)) < len(rows) // 5
    folder.mkdir(parents=True, exist_ok=True)
    rows[~is_held_out].to_csv(folder / TRAINING, index=False)
    rows[is_held_out].to_csv(folder / HELD_OUT, index=False)


def read_part(portfolio: str, file: Path) -> tuple[pd.DataFrame, pd.Series, pd.Series]:
    """The factors, the claims and the exposure, each indexed by the policy's id."""
    _, key, claims, exposure = PORTFOLIOS[portfolio]
    rows = pd.read_csv(file, index_col=key, low_memory=False)
    years = rows.pop(exposure) if exposure else pd.Series(1.0, rows.index)
    return rows.drop(columns=claims), rows[claims], years


def poisson_deviance(claims: pd.Series, expected: np.ndarray) -> float:
    """The mean for a row, times 100."""
    ratio = np.where(claims > 0, claims / expected, 1)
    return float(200 * np.mean(claims * np.log(ratio) - claims + expected))
