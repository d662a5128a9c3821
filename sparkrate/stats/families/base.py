"""What the solver needs to know of a distribution."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

from sparkrate.stats.block import Floats


@dataclass(frozen=True)
class RowTerms:
    """A row's log-likelihood is y log(mean) - log(y!) - loss.

    The first two terms are the same in every family, and zero on most rows.
    """

    loss: Floats
    slope: list[Floats]  # of the loss, in each part's linear predictor
    curvature: dict[tuple[int, int], Floats]  # its second derivatives, for i <= j


class Family(ABC):
    """A distribution of claim counts.

    Each part comes as the exp of its linear predictor: a rate for `mean`, odds for `zero`. A
    part with a single value holds for all rows.
    """

    name: ClassVar[str]
    parts: ClassVar[tuple[str, ...]]
    # Whether a cell's sums are not enough, and each exposure and count is needed.
    needs_rows: ClassVar[bool]

    @abstractmethod
    def row_terms(
        self, parts: list[Floats], claims: Any, exposure: Floats, *, curvature: bool
    ) -> RowTerms:
        """All terms are 0 for a row with no exposure and no claims."""

    @abstractmethod
    def frequency(self, parts: list[Any]) -> Any:
        """Expected claims per year. Plain arithmetic, so it serves arrays and Spark columns."""

    def overdispersion(self, parts: list[Floats]) -> Floats | None:
        """k in variance = mean + k mean^2, or None where it is 0."""
        return None

    def start(self, excess_variance: float) -> Mapping[str, float]:
        """What to add to each part's intercept, from a Poisson fit that leaves k over."""
        return {}

    def poisson_limit(self) -> Mapping[str, float]:
        """The intercepts of the other parts at which the family is, in effect, the Poisson."""
        return {}

    def prices_at_zero(self, highest: Mapping[str, float]) -> bool:
        """Whether some levels get a frequency near 0, given each predictor's highest value."""
        return False

    def parameters(self, constants: Mapping[str, float]) -> dict[str, float]:
        """Figures worth reporting, from the intercepts of the parts that have no terms."""
        return {}
