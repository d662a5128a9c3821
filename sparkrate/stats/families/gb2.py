"""The generalised beta of the second kind, and Burr XII, which is the GB2 with p = 1.

The mean part is the scale b, and the shape part is the power a, which for Burr is called tau.
"""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
import scipy

from sparkrate.stats.autodiff import Autodiff
from sparkrate.stats.block import Floats
from sparkrate.stats.families.base import NUMPY, Amounts, RowTerms


class Gb2(Amounts):
    """Heavy-tailed claim sizes, with a scale and three shape parameters."""

    name = "gb2"
    parts: ClassVar[tuple[str, ...]] = ("mean", "shape", "q", "p")
    shape_name: ClassVar[str] = "a"
    needs_single_claims = True
    mean_may_be_infinite = True

    def row_terms(self, parts: list[Floats], y: Any, size: Floats, *, curvature: bool) -> RowTerms:
        q = Autodiff.of(parts[2], 2)
        p = Autodiff.of(parts[3], 3) if len(parts) > 3 else Autodiff(1.0, {}, {})
        z = Autodiff.of(parts[1], 1) * (np.log(y) - Autodiff.log_of(parts[0], 0))
        constant = p.lgamma() + q.lgamma() - (p + q).lgamma() - Autodiff.log_of(parts[1], 1)
        return RowTerms.of((p + q) * z.softplus() - p * z + constant + np.log(y), len(parts))

    def mean(self, parts: list[Any], maths: Any = NUMPY) -> Any:
        return self._moment(parts, 1, maths)

    def start(self, spread: float) -> Mapping[str, float]:
        """Starts from the log-logistic (p = q = 1) whose log has about the right variance."""
        variance = float(np.log1p(spread))
        return {"mean": -variance / 2, "shape": float(np.log(np.pi / np.sqrt(3 * variance)))}

    def parameters(self, constants: Mapping[str, float]) -> dict[str, float]:
        found = super().parameters(constants)
        return {self.shape_name if name == "shape" else name: x for name, x in found.items()}

    def unusable_reason(
        self, lowest: Mapping[str, float], highest: Mapping[str, float]
    ) -> str | None:
        tail = lowest["shape"] * lowest[self.parts[2]]
        if tail > 1:
            return None
        return (
            f"its fitted mean is infinite, since the tail index is {tail:.3g} and not above 1. "
            "Set premium.large_loss_cap, or use another family"
        )

    def variance(self, parts: list[Floats], weight: Floats) -> Floats | None:
        second = self._moment(parts, 2, NUMPY)
        return (second - self.mean(parts) ** 2) / weight if np.isfinite(second).all() else None

    def cdf(self, parts: list[Floats], y: Floats, weight: Floats) -> Floats:
        scale, a, q, p = _with_p(parts)
        return scipy.special.betainc(p, q, scipy.special.expit(a * np.log(y / scale)))

    def quantile(self, parts: list[Floats], tau: float, weight: Floats) -> Floats:
        scale, a, q, p = _with_p(parts)
        odds = scipy.special.betaincinv(p, q, tau) / scipy.special.betaincinv(q, p, 1 - tau)
        return scale * odds ** (1 / a) * np.ones(len(weight))

    @staticmethod
    def _moment(parts: list[Any], order: int, maths: Any) -> Any:
        scale, a, q, p = _with_p(parts)
        step = order / a
        room = maths.where(q > step, q - step, 1.0)
        log_ratio = maths.lgamma(p + step) + maths.lgamma(room) - maths.lgamma(p) - maths.lgamma(q)
        return maths.where(q > step, scale**order * maths.exp(log_ratio), float("inf"))


def _with_p(parts: list[Any]) -> list[Any]:
    return [*parts, 1.0][:4]


class Burr(Gb2):
    """Heavy-tailed claim sizes, with a scale and two shape parameters."""

    name = "burr"
    parts = ("mean", "shape", "lambda")
    shape_name = "tau"
