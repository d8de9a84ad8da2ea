"""The ``mcstudy`` command: its subcommands, and how each ending becomes an exit status."""

import atexit
import errno
import gc
import os
import signal
import sys
from collections.abc import Callable, Sequence
from functools import wraps
from typing import Annotated, Any

import typer

import mcstudy
from mcstudy.cli import footage, inference, render, report, results, studies, tuning
from mcstudy.common.errors import InputError, RunError, printable

_COMMANDS: tuple[Callable[..., None], ...] = (
    studies.init,
    studies.run,
    results.status,
    results.summary,
    report.report,
    tuning.tune,
    studies.replay,
    render.render,
    footage.locate,
    footage.track,
    inference.infer,
)
_OBJECTS_PER_COLLECTION = 20_000  # At the default, a fifth of the time of imports goes on these.
_RESUMABLE = (studies.run, tuning.tune)


def make_app() -> typer.Typer:
    app = typer.Typer(
        no_args_is_help=True,
        add_completion=False,
        rich_markup_mode=None,
        pretty_exceptions_enable=False,
        context_settings={"help_option_names": ["-h", "--help"]},
    )
    app.callback()(_mcstudy)
    for command in _COMMANDS:
        app.command()(_reporting(command))
    return app


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command line, and exit."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    gc.set_threshold(_OBJECTS_PER_COLLECTION)
    atexit.register(gc.freeze)  # The last collection would take a quarter of a second.
    make_app()(args=arguments, prog_name="mcstudy")


def _print_version(asked: bool) -> None:
    if asked:
        print(f"mcstudy {mcstudy.__version__}")
        raise typer.Exit


def _mcstudy(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Show the version and exit.")
    ] = False,
) -> None:
    """Monte Carlo studies with an error bar on every estimate.

    Exit status: 0 for success, 2 for bad input, 1 for a run that failed or left members out.
    """


def _reporting(command: Callable[..., None]) -> Callable[..., None]:
    """Turn a command's expected endings into one message and an exit status."""

    @wraps(command)
    def reported(**arguments: Any) -> None:
        # A batch system's SIGTERM stops a run as Ctrl-C does, so that its jobs are cancelled.
        before = signal.signal(signal.SIGTERM, signal.default_int_handler)
        try:
            command(**arguments)
            sys.stdout.flush()
        except (InputError, RunError) as error:
            print(f"Error: {printable(str(error))}", file=sys.stderr)
            raise typer.Exit(2 if isinstance(error, InputError) else 1) from None
        except KeyboardInterrupt:
            resumable = command in _RESUMABLE
            hint = " Finished work is kept: the same command resumes it." * resumable
            print(f"Stopped.{hint}", file=sys.stderr)
            raise typer.Exit(1) from None
        except BrokenPipeError:  # The reader, such as `head`, has all that it wants.
            _drop_output()
        except OSError as error:
            if error.errno not in (errno.ENOSPC, errno.EDQUOT):
                raise
            print("Error: the disk is full, so the output is incomplete.", file=sys.stderr)
            _drop_output()
            raise typer.Exit(1) from None
        finally:
            signal.signal(signal.SIGTERM, before)

    return reported


def _drop_output() -> None:
    """Keep Python from trying again, as it exits, to write what could not be written."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
