"""`teamrl train`, as a script."""

import sys

from teamrl.cli import main

if __name__ == "__main__":
    raise SystemExit(main(["train", *sys.argv[1:]]))
