"""The commands, and how errors, warnings and Ctrl-C reach the terminal."""

import _thread
import errno
import gc
import importlib
import os
import sys
import threading
import warnings
from collections.abc import Sequence
from typing import Annotated, Any, NoReturn

import typer

import hivjax
from hivjax.errors import HivjaxError, HivjaxWarning

# Each is a module here with a function of the same name. Help lists them in this order.
COMMANDS = (
    *("run", "compare", "analyze", "derive", "fit", "plan"),
    *("programmes", "report", "models", "new", "data", "info"),
)
_INTERRUPTED = 130

app = typer.Typer(add_completion=False, rich_markup_mode=None, pretty_exceptions_enable=False)
for _name in COMMANDS:
    app.command(_name)(getattr(importlib.import_module(f"hivjax.cli.{_name}"), _name))


@app.callback(invoke_without_command=True, context_settings={"help_option_names": ["-h", "--help"]})
def _hivjax(
    context: typer.Context,
    version: Annotated[bool, typer.Option("--version", help="Show the version and stop.")] = False,
) -> None:
    """HIV transmission models: ensembles, optimal control, fitting and health economics.

    Try: hivjax run media_treatment --draws 1000 --out results
    """
    if version or context.invoked_subcommand is None:
        typer.echo(f"hivjax {hivjax.__version__}" if version else context.get_help())
        raise typer.Exit


def main(arguments: Sequence[str] | None = None) -> NoReturn:
    """Exit with 0, 1 for an error, 2 for a mistyped command, or 130 after Ctrl-C."""
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="replace")  # pyright: ignore[reportAttributeAccessIssue]
    if arguments is None:  # the process is ours
        gc.set_threshold(100_000)  # importing and tracing make many objects and little garbage
        sys.unraisablehook = _keep_interrupt
    with warnings.catch_warnings():
        warnings.showwarning = _warning_printer()
        try:
            code = app(arguments, prog_name="hivjax", standalone_mode=False) or 0
        except KeyboardInterrupt:
            code = _INTERRUPTED
        except Exception as error:
            if os.environ.get("HIVJAX_DEBUG"):
                raise
            _say(f"Error: {_explain(error)}")
            code = getattr(error, "exit_code", 1)
    if code == _INTERRUPTED:
        _say("Interrupted. Run the same command again to go on; a long run keeps its finished chunks.")
    if arguments is None:
        gc.freeze()  # or Python would spend half a second on collecting garbage as it ends
    sys.exit(code)


def _keep_interrupt(lost: Any) -> None:
    """Python drops a Ctrl-C that lands in a finaliser or JAX's garbage-collector hook, so send it again."""
    if issubclass(lost.exc_type, KeyboardInterrupt):
        threading.Timer(0.05, _thread.interrupt_main).start()
    else:
        sys.__unraisablehook__(lost)


def _explain(error: Any) -> str:
    if isinstance(error, HivjaxError):
        return str(error)
    if hasattr(error, "format_message"):  # a mistyped command, as Typer words it
        command = getattr(getattr(error, "ctx", None), "command_path", "hivjax")
        message = error.format_message()
        return f"{message}{'.' * message[-1:].isalnum()} See {command} --help."
    if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        return f"no room to write ({error.strerror}); make room, then run the same command again to go on"
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}; check the path and its permissions"
    if isinstance(error, MemoryError):
        return "out of memory; ask for fewer draws, or keep fewer outputs"
    return f"unexpected {type(error).__name__}: {error}; set HIVJAX_DEBUG=1 to see where"


def _warning_printer() -> Any:
    said: set[str] = set()

    def show(message: Any, category: type[Warning], *where: Any, **more: Any) -> None:
        if str(message) not in said:
            said.add(str(message))
            _say(f"{'Warning' if issubclass(category, HivjaxWarning) else category.__name__}: {message}")

    return show


def _say(text: str) -> None:
    typer.echo(" ".join(text.split()), err=True)
