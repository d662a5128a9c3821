"""spark-submit entry point for `sparkrate fit`, with the same arguments."""

import sys

from sparkrate.cli.main import main

if __name__ == "__main__":
    main(["fit", *sys.argv[1:]])
