"""What the solver, the validation and the tariff need to know of a distribution."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from types import SimpleNamespace
from typing import Any, ClassVar, Literal, Self

import numpy as np
import scipy

from sparkrate.stats.autodiff import Autodiff
from sparkrate.stats.block import Floats
from sparkrate.stats.links import Link

# The ways of fitting a family. Each has an estimator in the package `models`.
Method = Literal["count_likelihood", "likelihood", "deviance", "check_loss"]


def _lgamma(x: Any) -> Any:
    """SciPy loads a part when it is first named. That takes long, and most quotes need none."""
    return scipy.special.gammaln(x)


# The functions that a `mean` or a premium may use. Scoring passes Spark's under the same names.
NUMPY = SimpleNamespace(
    maximum=np.maximum,
    minimum=np.minimum,
    divide=np.divide,
    floor=np.floor,
    exp=np.exp,
    log=np.log,
    log1p=np.log1p,
    expm1=np.expm1,
    where=np.where,
    lgamma=_lgamma,
)


@dataclass(frozen=True)
class RowTerms:
    """Each row's loss and its derivatives. Every array has the shape (rows,).

    For amounts, the loss is minus the log-likelihood. For counts, the log-likelihood is
    y log(exposure * mean part) - log(y!) - loss. Its first two terms are left out of the loss,
    since they are the same in every family and zero on most rows.
    """

    loss: Floats
    slope: list[Floats]  # the derivative with respect to the log of each part
    curvature: dict[tuple[int, int], Floats]  # second derivatives, for i <= j; absent where 0

    @staticmethod
    def of(loss: Autodiff, parts: int) -> RowTerms:
        def by_row(values: Any) -> Floats:
            return np.broadcast_to(values, loss.value.shape)

        slope = [by_row(loss.slope.get(part, 0.0)) for part in range(parts)]
        return RowTerms(loss.value, slope, {k: by_row(v) for k, v in loss.curvature.items()})

    def as_autodiff(self, numbers: tuple[int, ...]) -> Autodiff:
        """The same loss within a larger family, where its parts have these (rising) numbers."""
        curvature = {(numbers[i], numbers[j]): second for (i, j), second in self.curvature.items()}
        return Autodiff(self.loss, dict(zip(numbers, self.slope, strict=False)), curvature)


@dataclass(frozen=True)
class Family(ABC):
    """A distribution that a model can have, and a declaration of what it can do.

    A family has *parts*, such as a mean and a zero share. Each part is the exp of its own linear
    predictor, except that the mean goes through `link`. The part `mean` comes first, and `zero`
    and `shape` may have terms too. Methods take the parts as a list of arrays, each of shape
    (rows,), or (1,) where one value holds for all rows.

    Code outside this package never tests a family's name or class. It reads the declarations
    below, so a new family needs no change elsewhere.
    """

    name: ClassVar[str]
    parts: ClassVar[tuple[str, ...]]
    # The parts that exposure multiplies, and so also an offset, a trend or a random effect.
    exposed_parts: ClassVar[tuple[str, ...]] = ("mean",)
    # The parts that are odds, if the family has them.
    odds_parts: ClassVar[tuple[str, ...]] = ("zero",)

    # What a spec may ask of it.
    default_link: ClassVar[str] = "log"
    takes_power_links: ClassVar[bool] = False  # such as identity and inverse
    takes_random_effects: ClassVar[bool] = False
    takes_zero_terms: ClassVar[bool] = False
    takes_penalties: ClassVar[bool] = True  # which splines and monotone terms need too
    own_keys: ClassVar[tuple[str, ...]] = ()  # the keys of a candidate that few families have

    # What it needs of the data, and how it is fitted.
    # False promises that the loss is the Poisson's, for which a rating cell's sums are enough.
    needs_rows: ClassVar[bool] = True
    needs_single_claims: ClassVar[bool] = False  # an average of several claims will not do
    fitted_by: ClassVar[Method] = "likelihood"

    # What its fit gives.
    predicts_mean: ClassVar[bool] = True  # if not, a quantile, which is no expected cost
    has_likelihood: ClassVar[bool] = True
    # Whether doubling the mean part, or the exposure, doubles the expected claims or cost.
    is_proportional: ClassVar[bool] = True
    has_excess_zeros: ClassVar[bool] = False  # its zero part is the odds of never claiming
    scales_standard_errors: ClassVar[bool] = False  # by Pearson's dispersion
    mean_may_be_infinite: ClassVar[bool] = False

    link: Link = Link()  # noqa: RUF009  # it is frozen

    @property
    def has_poisson_loss(self) -> bool:
        """Whether a row's loss is its expected claims, which allows several short cuts."""
        return not self.needs_rows

    @property
    def has_exposed_zero_part(self) -> bool:
        """Whether the zero part is the odds of any claim, which grow with exposure."""
        return "zero" in self.exposed_parts

    @property
    def has_dispersion(self) -> bool:
        return "dispersion" in self.parts

    @property
    def loss_is_likelihood(self) -> bool:
        """Whether `row_terms` gives the whole log-likelihood, with the options as they are set."""
        return self.has_likelihood

    @property
    def uses_expected_information(self) -> bool:
        """Whether `row_terms` gives Fisher's information in place of the second derivative."""
        return False

    @property
    @abstractmethod
    def deviance_power(self) -> float:
        """The power of the Tweedie deviance from which its deviance residuals are taken."""

    @abstractmethod
    def row_terms(self, parts: list[Floats], y: Any, size: Floats, *, curvature: bool) -> RowTerms:
        """`y` and `size` are claims and exposure, or an average amount and its weight."""

    @abstractmethod
    def mean(self, parts: list[Any], maths: Any = NUMPY) -> Any:
        """The expected value per year or per claim, worked out with the functions in `maths`."""

    def start(self, spread: float) -> Mapping[str, float]:
        """What to add to each part's intercept, to start this family's fit from a Poisson fit.

        `spread` is the variation around that fit: for counts, k in variance = mean + k mean^2,
        and for amounts, variance / mean^2.
        """
        return {}

    def parameters(self, constants: Mapping[str, float]) -> dict[str, float]:
        """Figures worth reporting, from the values of the parts that have no terms."""
        return {name: value for name, value in constants.items() if name != "mean"}

    def unusable_reason(
        self, lowest: Mapping[str, float], highest: Mapping[str, float]
    ) -> str | None:
        """Why a fit can give no prices, if so, from each part's lowest and highest value."""
        return None

    def price_warning(self, lowest: Mapping[str, float]) -> str | None:
        """What a user should know of a usable fit's prices, from each part's lowest value."""
        return None

    def options_as_json(self) -> dict[str, Any]:
        """The options as a stored tariff holds them. These keys must never change."""
        return {"link": {"power": self.link.power, "unit": self.link.unit}}

    def with_stored_options(self, stored: Mapping[str, Any]) -> Self:
        link = stored.get("link", {})  # format 1 had only the log link
        return replace(self, link=Link(link.get("power", 0.0), link.get("unit", 1.0)))


class Counts(Family):
    """A distribution of claim counts. All terms are 0 for a row without exposure and claims."""

    fitted_by = "count_likelihood"
    # The intercepts of the other parts at which the family is, in effect, the Poisson.
    poisson_limit: ClassVar[Mapping[str, float] | None] = None
    # Whether it allows only so many claims in a row. If so, it overrides `most_claims`.
    limits_claims: ClassVar[bool] = False

    @property
    def deviance_power(self) -> float:
        return 1.0

    def most_claims(self, exposure: Floats) -> Floats:
        """The most claims that the distribution allows in each row. Any more are not counted."""
        return np.full(len(exposure), np.inf)

    def mean(self, parts: list[Any], maths: Any = NUMPY) -> Any:
        return parts[0]

    def frequency(self, parts: list[Floats], exposure: Floats) -> Floats:
        """Expected claims per unit of a row's own exposure."""
        return np.asarray(self.mean(parts))

    def overdispersion(self, parts: list[Floats], exposure: Floats) -> Floats | None:
        """k in variance = mean + k mean^2, or None where it is 0."""
        return None

    def chance(self, parts: list[Floats], claims: int, exposure: Floats) -> Floats:
        """Each row's probability of exactly this number of claims. The rows must have exposure."""
        loss = self.row_terms(parts, np.full(len(exposure), claims), exposure, curvature=False).loss
        return np.exp(
            claims * np.log(parts[0] * exposure) - scipy.special.gammaln(claims + 1) - loss
        )


class Amounts(Family):
    """A distribution of claim sizes, or of cost per unit of exposure."""

    # Whether an amount of exactly 0 has a probability, so that claim-free rows have a likelihood.
    has_mass_at_zero: ClassVar[bool] = False

    @property
    def deviance_power(self) -> float:
        return 2.0

    def variance(self, parts: list[Floats], weight: Floats) -> Floats | None:
        return None

    def deviance(self, parts: list[Floats], y: Floats, weight: Floats) -> Floats | None:
        return None

    def cdf(self, parts: list[Floats], y: Floats, weight: Floats) -> Floats | None:
        return None

    @abstractmethod
    def quantile(self, parts: list[Floats], tau: float, weight: Floats) -> Floats: ...


def of_rows(parts: list[Floats], rows: Any) -> list[Floats]:
    """The parts on a selection of the rows."""
    return [part if len(part) == 1 else part[rows] for part in parts]
