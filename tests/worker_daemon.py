"""Spark's daemon for Python workers, with the libraries imported before it forks them.

The tests run thousands of tasks on a few rows each. Without this, each new worker spends seconds
on imports, and after every task its garbage collector walks through all that it has imported.
The tests of spark-submit keep Spark's own daemon.
"""

import gc
import importlib

from pyspark import daemon

MODULES = ("pyspark.worker", "pandas", "sparkrate.api.fitting", "sparkrate.api.scoring")

if __name__ == "__main__":
    for name in MODULES:
        importlib.import_module(name)
    gc.freeze()
    daemon.manager()
