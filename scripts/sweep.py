"""Solve seeded cases of many kinds, and hold each answer to an oracle. --help has the options."""

import sys
from pathlib import Path

if __name__ == "__main__":
    # The sweep shares the benchmark's models and the tests' oracle.
    sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
    from scripts.sweeps.main import main

    main()
