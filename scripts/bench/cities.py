"""Real road networks: find their TNTP files in a folder, and make a patrol of each."""

import re
import warnings
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from .families import DEMAND_SPREAD, SLIP

Files = tuple[Path, Path]  # the links and the nodes
_NAME = re.compile(r"(?P<city>.+)_(?P<part>net|network|node|nodes)(?P<edition>_.*)?\.tntp", re.I)


def find(folder: Path) -> dict[str, Files]:
    """The cities with both files in this folder or one below it, by name."""
    links, nodes = {}, {}
    for path in sorted(folder.rglob("*")):
        if match := _NAME.fullmatch(path.name):
            key = (path.parent, match["city"].lower(), match["edition"])
            if match["part"].lower().startswith("net"):
                links[key] = (match["city"], path)
            else:
                nodes[key] = path
    found: dict[str, Files] = {}
    for key, (city, path) in links.items():
        if key in nodes:
            # A second edition of a city goes by its file's whole name.
            found[path.stem if city in found else city] = (path, nodes[key])
    return found


@cache
def streets(files: Files, districts: int) -> Any:
    from teamrl import envs

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        teams = f"districts:{districts}"
        return envs.load(files[0], nodes=files[1], teams=teams, dynamics="route", slip=SLIP)


def patrol(files: Files, districts: int, discount: float, seed: int) -> Any:
    """Demand is uneven between nodes and between districts, or all fair patrols would tie."""
    from teamrl import TeamMDP

    city, rng = streets(files, districts), np.random.default_rng(seed)
    demand = rng.lognormal(0, DEMAND_SPREAD, city.n_states)
    demand *= rng.uniform(0.5, 1.5, city.n_teams)[city.teams]
    return TeamMDP(
        city.transitions, demand[:, None] * city.available, city.teams, discount=discount
    )
