"""spark-submit entry point for `sparkrate monitor`, with the same arguments."""

import sys

from sparkrate.cli.main import main

if __name__ == "__main__":
    main(["monitor", *sys.argv[1:]])
