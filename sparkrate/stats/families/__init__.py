"""The families that a spec can name."""

from sparkrate.stats.families.base import Family
from sparkrate.stats.families.poisson import Poisson
from sparkrate.stats.families.zip import ZeroInflatedPoisson

FAMILIES: dict[str, Family] = {family.name: family for family in (Poisson(), ZeroInflatedPoisson())}
