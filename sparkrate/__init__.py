"""Insurance pricing on Spark and Delta Lake. The names here are the whole public interface."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from sparkrate.errors import InputError, SparkrateError
from sparkrate.version import __version__

if TYPE_CHECKING:
    from sparkrate.pipeline.checking import check
    from sparkrate.pipeline.fitting import fit
    from sparkrate.pipeline.lookups import open_run
    from sparkrate.pipeline.managing import list_runs, promote, prune, rollback
    from sparkrate.pipeline.scales import bonus_malus
    from sparkrate.pipeline.scoring import score
    from sparkrate.pipeline.single_model import Model, fit_model
    from sparkrate.rating.tariff import Tariff
    from sparkrate.simulation.writer import simulate
    from sparkrate.store.runs import Run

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
    "open_run",
    "promote",
    "prune",
    "rollback",
    "score",
    "simulate",
]

# Imported on first use, so that `--help` and the executors do not pay for all of them.
_HOMES = {
    "Model": "pipeline.single_model",
    "Run": "store.runs",
    "Tariff": "rating.tariff",
    "bonus_malus": "pipeline.scales",
    "check": "pipeline.checking",
    "fit": "pipeline.fitting",
    "fit_model": "pipeline.single_model",
    "list_runs": "pipeline.managing",
    "open_run": "pipeline.lookups",
    "promote": "pipeline.managing",
    "prune": "pipeline.managing",
    "rollback": "pipeline.managing",
    "score": "pipeline.scoring",
    "simulate": "simulation.writer",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'sparkrate' has no attribute {name!r}")
    return getattr(import_module(f"sparkrate.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
