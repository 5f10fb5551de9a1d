"""The `tmac` command, and the one place where errors become messages and exit statuses."""

import os
import sys
from typing import Any

import click

from tmac_cli.commands import mask, phase, plot, score, synth
from tmac_cli.commands.complete import command as complete
from tmac_cli.commands.inspect import command as inspect
from tmac_cli.commands.interrupts import Interrupted, catching_signals
from tmac_cli.commands.terminal import printable, say
from tmac_cli.errors import OptionError, TmacError
from tmac_cli.version import __version__

_DEBUG_VARIABLE = "TMAC_DEBUG"


class _Group(click.Group):
    def invoke(self, context: click.Context) -> Any:
        try:
            with catching_signals() as context.obj:
                return super().invoke(context)
        except Interrupted as interrupted:
            say(f"Interrupted. {interrupted.note}".strip())
            context.exit(interrupted.status)
        except OptionError as error:
            raise click.UsageError(printable(str(error))) from error
        except click.UsageError as error:  # Click quotes the arguments as they came
            raise click.UsageError(printable(error.format_message()), error.ctx) from error
        except (click.ClickException, click.exceptions.Exit, click.Abort, BrokenPipeError):
            raise
        except Exception as error:
            if os.environ.get(_DEBUG_VARIABLE):
                raise
            raise click.ClickException(printable(_explained(error))) from error


def _explained(error: Exception) -> str:
    if isinstance(error, TmacError):
        return str(error)
    if isinstance(error, MemoryError):
        return "Out of memory. Free some, or give `tmac complete` a lower --memory-limit."
    if isinstance(error, OSError):
        return f"{error}. Check the path, its permissions and the free space."
    return (
        f"Internal error ({type(error).__name__}: {error}). Please report it, with the traceback "
        f"that {_DEBUG_VARIABLE}=1 prints."
    )


@click.group(cls=_Group, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="tmac", message="%(prog)s %(version)s")
def tmac() -> None:
    """Fill in the missing entries of arrays, tables, images and volumes.

    \b
    Start with:
      tmac inspect scan.mat
      tmac complete scan.mat -o filled.mat
    """


for module in (complete, inspect, score, mask, synth, plot, phase):
    tmac.add_command(module.command)


def main() -> None:
    # The next file to be opened would take a closed standard stream's place, and its messages.
    while (spare := os.open(os.devnull, os.O_RDWR)) <= 2:
        pass
    os.close(spare)
    # Messages hold × and users' file names, which not every terminal's encoding has.
    for stream in (sys.stdout, sys.stderr):
        if reconfigure := getattr(stream, "reconfigure", None):
            reconfigure(errors="backslashreplace")
    words = sys.argv[1:]
    if os.name == "nt":
        words = [os.path.expandvars(os.path.expanduser(word)) for word in words]  # noqa: PTH111
    # Click would match every word against the folder's files, a glob of columns too.
    tmac(words, prog_name="tmac", windows_expand_args=False)
