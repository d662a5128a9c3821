"""spark-submit entry point for `sparkrate score`, with the same arguments."""

import sys

from sparkrate.cli.main import main

if __name__ == "__main__":
    main(["score", *sys.argv[1:]])
