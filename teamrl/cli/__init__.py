"""The `teamrl` command. Each command imports its work only when it runs, so that help is quick."""

import io
import re
import sys
from collections.abc import Sequence

import click

from teamrl.cli import console
from teamrl.cli.commands import commands
from teamrl.core.errors import InputError, RankError
from teamrl.core.terminal import printable, printable_lines

__all__ = ["main"]


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line and return its exit status.

    Args:
        argv: the arguments after `teamrl`; by default the process's own.

    Returns:
        0 for optimal, 2 for bad input, 3 short of optimal, and 130 if interrupted.

    Example:
        >>> main(["train", "--env", "karate", "--out", "club"])  # doctest: +SKIP
        0
    """
    with console.forgiving() as stdout:
        status = _run(argv)
        stdout.flush()
        if stdout.failure and not isinstance(stdout.failure, BrokenPipeError):
            # The other commands have saved their work, but these have only what they print.
            lost = {"evaluate", "inspect"} & {*(sys.argv[1:] if argv is None else argv)[:1]}
            kind = "Error" if lost else "Note"
            click.echo(f"{kind}: Cannot write standard output: {stdout.failure}.", err=True)
            return console.BAD_INPUT if lost else status
    return status


def _run(argv: Sequence[str] | None) -> int:
    try:
        with console.stoppable():
            return int(commands.main(argv, "teamrl", standalone_mode=False))
    except (click.Abort, KeyboardInterrupt):
        click.echo("Interrupted.", err=True)
        return console.INTERRUPTED
    except click.ClickException as error:
        error.show(usage := io.StringIO())
        text = usage.getvalue()
        if not isinstance(error, click.exceptions.NoArgsIsHelpError):  # its message is the help
            text = text.replace(error.message, printable(error.message))
        click.echo(printable_lines(text), err=True, nl=False)
    except InputError as error:
        click.echo(f"Error: {error}", err=True)
    except RankError as error:
        click.echo(
            f"Error: {printable(error)} --resume carries a run on from its checkpoint.", err=True
        )
        return console.LOST_RANK
    except (MemoryError, RuntimeError) as error:
        # torch reports a failed allocation as a RuntimeError.
        if isinstance(error, RuntimeError) and not re.search(
            "(allocate|out of) memory", str(error)
        ):
            raise
        click.echo(f"Error: this problem does not fit in memory. {error}", err=True)
    return console.BAD_INPUT
