"""What the solver needs to know of a distribution."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

from sparkrate.stats.block import Floats


@dataclass(frozen=True)
class RowTerms:
    """Each row's log-likelihood, and its derivatives in the linear predictors."""

    log_likelihood: Floats  # without y log(exposure) - log(y!), which no parameter changes
    score: list[Floats]
    information: dict[tuple[int, int], Floats]  # minus the second derivatives, for i <= j


class Family(ABC):
    """A distribution of claim counts. Its first part, `mean`, has a log link."""

    name: ClassVar[str]
    parts: ClassVar[tuple[str, ...]]
    # Whether a cell's sums are not enough, and each exposure and count is needed.
    needs_rows: ClassVar[bool]

    @abstractmethod
    def row_terms(
        self, predictors: list[Floats], claims: Floats, exposure: Floats, *, information: bool
    ) -> RowTerms:
        """A predictor with a single value holds for all rows."""

    @abstractmethod
    def frequency(self, predictors: list[Any], exp: Any) -> Any:
        """Expected claims per year. With NumPy's `exp` it rates arrays; with Spark's, columns."""

    def overdispersion(self, predictors: list[Floats]) -> Floats | None:
        """k in variance = mean + k mean^2, or None where it is 0."""
        return None

    def start(self, excess_variance: float) -> Mapping[str, float]:
        """What to add to each part's intercept, from a Poisson fit that leaves k over."""
        return {}

    def poisson_limit(self) -> Mapping[str, float]:
        """The intercepts of the other parts at which the family is, in effect, the Poisson."""
        return {}

    def parameters(self, constants: Mapping[str, float]) -> dict[str, float]:
        """Figures worth reporting, from the intercepts of the parts that have no terms."""
        return {}
