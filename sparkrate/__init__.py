"""Insurance pricing on Spark and Delta Lake. The names here are the whole public interface."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from sparkrate.errors import InputError, SparkrateError
from sparkrate.version import __version__

if TYPE_CHECKING:
    from sparkrate.api.checking import check
    from sparkrate.api.fitting import fit
    from sparkrate.api.lookups import open_run
    from sparkrate.api.managing import list_runs, promote, prune, rollback
    from sparkrate.api.monitoring import monitor
    from sparkrate.api.run import Run
    from sparkrate.api.scales import bonus_malus
    from sparkrate.api.scoring import score
    from sparkrate.api.simulation.writer import simulate
    from sparkrate.api.single_model import Model, fit_model
    from sparkrate.tariff.tariff import Tariff

__all__ = [
    "InputError",
    "Model",
    "Run",
    "SparkrateError",
    "Tariff",
    "__version__",
    "bonus_malus",
    "check",
    "fit",
    "fit_model",
    "list_runs",
    "monitor",
    "open_run",
    "promote",
    "prune",
    "rollback",
    "score",
    "simulate",
]

# Imported on first use, so that `--help` and the executors do not pay for all of them.
_HOMES = {
    "Model": "api.single_model",
    "Run": "api.run",
    "Tariff": "tariff.tariff",
    "bonus_malus": "api.scales",
    "check": "api.checking",
    "fit": "api.fitting",
    "fit_model": "api.single_model",
    "list_runs": "api.managing",
    "monitor": "api.monitoring",
    "open_run": "api.lookups",
    "promote": "api.managing",
    "prune": "api.managing",
    "rollback": "api.managing",
    "score": "api.scoring",
    "simulate": "api.simulation.writer",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'sparkrate' has no attribute {name!r}")
    return getattr(import_module(f"sparkrate.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
