"""The entry point of the ``qcodesign`` command. Slow imports wait until Ctrl-C is handled."""

import atexit
import gc
import io
import os
import signal
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

SUBCOMMANDS = (
    "run",
    "margins",
    "tune",
    "export",
    "train",
    "record",
    "bench",
    "reproduce",
    "certify",
    "speed",
    "list",
)
EXIT_USAGE_ERROR, EXIT_INTERRUPTED = 2, 130


def __getattr__(name: str) -> object:
    """Build ``app`` on first access: it imports every subcommand, while `main` needs only one."""
    if name != "app":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from .app import build_app

    app = globals()["app"] = build_app(SUBCOMMANDS)
    return app


@contextmanager
def _exit_on_interrupt() -> Iterator[None]:
    """Exit at once on SIGINT, since an import may swallow KeyboardInterrupt or change its type."""
    previous_handler = signal.getsignal(signal.SIGINT)
    with suppress(ValueError):  # Only the main thread can set a signal handler.
        if previous_handler is signal.default_int_handler:
            signal.signal(signal.SIGINT, lambda *_: os._exit(EXIT_INTERRUPTED))
    try:
        yield
    finally:
        if signal.getsignal(signal.SIGINT) is not previous_handler:
            signal.signal(signal.SIGINT, previous_handler)


def _load_app(arguments: list[str]) -> Callable[[], object]:
    """Return the application with only the subcommand that `arguments` names, or else with all."""
    from .app import HELP_OPTIONS, build_app
    from .console import stdout_console

    subcommand = arguments[0] if arguments else None
    if subcommand == "run" and len(arguments) > 1 and set(HELP_OPTIONS).isdisjoint(arguments):
        stdout_console.print("Loading the plant and the agent; a first run also compiles them.")
    return build_app([subcommand] if subcommand in SUBCOMMANDS else SUBCOMMANDS)


def _describe_user_error(error: Exception) -> str | None:
    """Return the message for an error in the user's input or code; None for an internal error."""
    if "qcodesign.common.plugins" in sys.modules:  # Otherwise no user code has been loaded.
        from ..common.plugins import describe_user_code_error

        if message := describe_user_code_error(error):
            return f"{message} (set QCODESIGN_TRACEBACK=1 for the traceback)"
    return str(error) if isinstance(error, ValueError | OSError | ImportError) else None


def _truncate_message(message: object) -> str:
    if "qcodesign.common.formatting" not in sys.modules:  # Importing it may be what failed.
        return str(message)
    from ..common.formatting import truncate_middle

    return truncate_middle(str(message))


def _format_warning(message: Warning | str, *_: object, **__: object) -> str:
    return f"warning: {_truncate_message(message)}\n"


def main() -> None:
    """Run the command. A user error prints one line instead of a traceback, and exits with 2."""
    atexit.register(gc.freeze)  # Skips the garbage collection at interpreter shutdown.
    # A pipe on Windows cannot encode every character. Python already escapes them on stderr.
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.encoding.lower() != "utf-8":
        sys.stdout.reconfigure(errors="backslashreplace")
    previous_formatter = warnings.formatwarning
    try:
        with _exit_on_interrupt():
            app = _load_app(sys.argv[1:])
        warnings.formatwarning = _format_warning
        app()
    except KeyboardInterrupt:
        sys.exit(EXIT_INTERRUPTED)
    except Exception as error:
        if os.environ.get("QCODESIGN_TRACEBACK") or not (message := _describe_user_error(error)):
            raise
        print(f"error: {_truncate_message(message)}", file=sys.stderr)
        sys.exit(EXIT_USAGE_ERROR)
    finally:
        warnings.formatwarning = previous_formatter
