"""Reproduce the paper's figures: the same as `teamrl reproduce`."""

import sys

from teamrl.cli import main

if __name__ == "__main__":
    raise SystemExit(main(["reproduce", *sys.argv[1:]]))
