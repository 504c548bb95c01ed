"""`compare`: one model under several welfares, or by several solvers."""

import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from teamrl.constraints import Budget, Floor
from teamrl.core import notebook
from teamrl.core.errors import InputError, warn
from teamrl.core.model import TeamMDP
from teamrl.core.parameters import truth
from teamrl.core.status import Status
from teamrl.core.terminal import printable, table
from teamrl.solvers import choices, registry
from teamrl.solvers.policies import require_model
from teamrl.solvers.problem import is_built_in, name_of
from teamrl.solvers.result import Result
from teamrl.solvers.solve import solve
from teamrl.studies import comparing

if TYPE_CHECKING:
    from matplotlib.figure import Figure

WELFARES = ("utilitarian", "nash", "max-min")  # from the total to the worst-off
PAPER = "paper"
ITERATIONS = 2000  # three decades of a curve, in seconds on a model of the paper's size
_SHOWN_TEAMS = 30


@dataclass(frozen=True, repr=False, eq=False)
class Comparison(Mapping[str, Result]):
    """The `Result` of each welfare or solver, by its name or its position. It prints as a table.

    Attributes:
        results: a dict of them, in the order given.
        of: "welfares" or "solvers".
        mdp: the model.
        notices: which could not be solved, and why.
    """

    results: dict[str, Result]
    of: str
    mdp: TeamMDP
    notices: list[str] = field(default_factory=list)

    def __getitem__(self, key: str | int) -> Result:
        return list(self.results.values())[key] if isinstance(key, int) else self.results[key]

    def __iter__(self) -> Iterator[str]:
        return iter(self.results)

    def __len__(self) -> int:
        return len(self.results)

    def __repr__(self) -> str:
        return f"Comparison({self.of}={list(self.results)})"

    def __str__(self) -> str:
        return "\n".join([*table(self._rows()), *map(printable, self._notes())])

    def _repr_html_(self) -> str:
        return notebook.page([self._rows()], self._notes())

    def plot(self, path: str | os.PathLike[str] | None = None) -> "Figure":
        """Draw the teams under each welfare, or each solver's convergence.

        Args:
            path: where to save it, if anywhere, as PNG, PDF or SVG.

        Returns:
            The figure, which a notebook shows.
        """
        return comparing.draw(path, self)

    def save(self, folder: str | os.PathLike[str], *, overwrite: bool = False) -> Path:
        """Write the files that `teamrl compare` does, and return the folder.

        Raises:
            InputError: if it cannot be written, or holds a comparison and `overwrite` is not set.
        """
        with comparing.claimed(path := Path(folder).expanduser(), overwrite) as stored:
            comparing.write(stored, self)
        return path

    def _rows(self) -> list[list[str]]:
        if self.of == "solvers":
            return [["solver", "value", "gap", "iterations", "seconds", "status"]] + [
                [
                    *(comparing.label(name, r), f"{r.value:#.7g}", f"{r.gap:.1e}"),
                    *(f"{r.iterations:,}", f"{r.seconds:.2f}", r.status),
                ]
                for name, r in self.items()
            ]
        each = comparing.utilities(self)
        shown = sorted(each.min(0).argsort(kind="stable")[:_SHOWN_TEAMS].tolist())
        rows = [(str(self.mdp.team_names[i]), each[:, i]) for i in shown]
        rows += [("worst-off team", each.min(1)), comparing.together(self)]
        cells = [[name, *(f"{u:#.6g}" for u in row)] for name, row in rows]
        status = ["status", *(str(result.status) for result in self.values())]
        return [["team", *self], *cells[:-2], [""] * len(status), *cells[-2:], status]

    def _notes(self) -> list[str]:
        notes = list(self.notices)
        if self.of == "welfares":
            hidden = self.mdp.n_teams - _SHOWN_TEAMS
            notes += [f"{hidden} more teams are not shown."] * (hidden > 0)
            notes += [f"{n}: {r.message}" for n, r in self.items() if r.status != Status.OPTIMAL]
        return [f"Note: {note}" for note in notes]


def compare(
    mdp: TeamMDP,
    utility: Any = None,
    *,
    welfares: Any = None,
    solvers: Any = None,
    welfare: Any = None,
    solver: Any = "pmm",
    plain: bool = False,
    constraints: Sequence[Budget | Floor] = (),
    shared: Any = None,
    tol: float = 1e-6,
    max_iterations: int | None = None,
    time_limit: float | None = None,
    device: Any = "cpu",
    progress: bool = False,
) -> Comparison:
    """Solve one model under several welfares, or with several solvers.

    Args:
        mdp: the model.
        welfares: a list of welfares or of their names, or a dict of them by label. With no
            `solvers` either, they are "utilitarian", "nash" and "max-min".
        solvers: the like, in place of `welfares`. "paper" stands for the paper's five methods.
        welfare, solver: the one to use while the other kind is compared.
        plain: run the paper's methods with no restarts or scaling.
        max_iterations, time_limit: for each solve. With neither, solvers that are compared get
            2,000 iterations.
        utility, constraints, shared, tol, device, progress: as for `solve`.

    Returns:
        The results by name. Ctrl-C returns those so far. A welfare that cannot be solved, as Nash
        where a team can earn nothing, is left out with a notice.

    Raises:
        InputError: for a bad argument, or if none can be solved.

    Example:
        >>> comparison = compare(envs.karate(), welfares=["utilitarian", "max-min"])
        >>> print(comparison["max-min"].status)
        optimal
        >>> figure = comparison.plot("welfares.png")
    """
    if require_model(mdp).ranks.count > 1:
        raise InputError("compare runs in one process.")
    if welfares is not None and solvers is not None:
        raise InputError(
            "Compare welfares or solvers, not both. Name the other as one of its kind."
        )
    if isinstance(utility, list | tuple) and utility and all(map(choices.is_welfare, utility)):
        raise InputError(f"These are welfares, not utilities. Write welfares={utility!r:.200}.")
    constraints, plain = choices.constraints(constraints), truth(plain, "plain")
    if solvers is None:
        if welfare is not None:
            raise InputError("To compare welfares, list them all in welfares=[...].")
        listed = _labelled(WELFARES if welfares is None else welfares, "welfares")
        runs = {name: (choices.welfare(each), solver) for name, each in listed.items()}
    else:
        listed = _labelled(solvers, "solvers")
        runs = {name: (choices.welfare(welfare), each) for name, each in listed.items()}
        max_iterations = ITERATIONS if max_iterations is time_limit is None else max_iterations
    if plain and all(method == "pmm" for _, method in runs.values()):
        registry.plain("pmm")  # which explains
    for name, (own, method) in runs.items():  # so that a late mistake wastes no early solve
        method = registry.plain(method) if plain and method != "pmm" else method
        registry.accepted(method, mdp, own, constraints)
        runs[name] = own, method

    results, failures = {}, {}
    for name, (own, method) in runs.items():
        try:
            results[name] = result = solve(
                *(mdp, utility, own),
                constraints=constraints,
                shared=shared,
                solver=method,
                tol=tol,
                max_iterations=max_iterations,
                time_limit=time_limit,
                device=device,
                progress=progress,
                # Watched, pmm has a point of its curve at every step.
                callback=None if solvers is None else lambda _: None,
            )
        except InputError as error:
            failures[name] = error
        except KeyboardInterrupt:
            if not results:
                raise
            failures[name] = InputError("Interrupted.")
            break
        else:
            if result.status == Status.INTERRUPTED:
                break
    if not results:
        raise next(iter(failures.values()))
    notices = [f"{name} is left out. {error}" for name, error in failures.items()]
    for notice in notices:
        warn(notice)
    return Comparison(results, "welfares" if solvers is None else "solvers", mdp, notices)


def spelt_out(solvers: Sequence[Any]) -> list[Any]:
    """With the paper's five methods in place of their collective name."""
    return [one for each in solvers for one in (registry.PAPER if each == PAPER else [each])]


def _labelled(given: Any, what: str) -> dict[str, Any]:
    if isinstance(given, Mapping):
        pairs = [(str(label), each) for label, each in given.items()]
    else:
        given = [part.strip() for part in given.split(",")] if isinstance(given, str) else given
        if not isinstance(given, list | tuple):
            raise InputError(f"{what} must be a list, or a dict by label, not {given!r:.60}.")
        if what == "solvers":
            given = spelt_out(given)
        pairs = [(_label(each), each) for each in given]
    if not pairs:
        raise InputError(f"{what} is empty, so there is nothing to compare.")
    labelled: dict[str, Any] = {}
    for label, each in pairs:
        name, count = label, 1
        while name in labelled:
            name = f"{label} #{(count := count + 1)}"
        labelled[name] = each
    return labelled


def _label(given: Any) -> str:
    """A welfare or a solver, by the command line's name where that says all."""
    if isinstance(given, str) or not is_built_in(given):
        return given if isinstance(given, str) else name_of(given)
    for name, kind in choices.WELFARES.items():
        if kind == type(given).__name__:
            weighted = getattr(given, "weights", None) is not None
            return (
                f"{name} {given.alpha:g}" if kind == "AlphaFair" else "weighted " * weighted + name
            )
    return str(getattr(given, "name", name_of(given)))
