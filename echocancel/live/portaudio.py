"""Reaches PortAudio, which may be missing, and may hang with its sound server."""

import atexit
import ctypes
import os
import sys
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, wait
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from importlib import import_module
from queue import SimpleQueue
from typing import Any, TypeVar

from echocancel.errors import EchoCancelError

T = TypeVar("T")

_OPEN_DEADLINE_S = 5.0
_JACK_SETTLES_S = 0.05  # over a cycle of its server, which is 21 ms by default


def load() -> Any:
    """The sounddevice module. Importing it connects to every sound server."""
    try:
        with _stderr_restored(), _failures_named():
            # The import sets up COM in its thread, and a program that also uses
            # sounddevice itself relies on that.
            if sys.platform == "win32":
                return import_module("sounddevice")
            return call(lambda: import_module("sounddevice"))
    except OSError as error:
        raise EchoCancelError(
            f"live audio needs the PortAudio library ({error}). Install it: "
            "`sudo apt install libportaudio2` on Debian and Ubuntu, "
            "`sudo dnf install portaudio` on Fedora, `brew install portaudio` on macOS"
        ) from None


@contextmanager
def _stderr_restored() -> Iterator[None]:
    """sounddevice mutes stderr while it connects, and so for ever if that hangs."""
    with ExitStack() as restore:
        with suppress(OSError):  # there may be no stderr
            saved = os.dup(2)
            restore.callback(os.close, saved)
            restore.callback(os.dup2, saved, 2)
        yield


def call(function: Callable[[], T]) -> T:
    """Return `function()`, unless the sound system fails, or does not answer."""
    with _failures_named():
        return call_within(_OPEN_DEADLINE_S, function)


@contextmanager
def _failures_named() -> Iterator[None]:
    try:
        yield
    except TimeoutError:
        raise EchoCancelError(
            "the sound system does not answer; restart the sound server"
        ) from None
    except Exception as error:
        # By name: when the import itself raises it, there is no class to catch.
        if type(error).__name__ != "PortAudioError":
            raise
        raise EchoCancelError(f"the sound system failed: {error}") from None


def call_within(deadline_s: float, function: Callable[[], T]) -> T:
    """Return `function()`, or leave it behind in its thread and raise TimeoutError."""
    future: Future[T] = Future()

    def run() -> None:
        try:
            future.set_result(function())
        except BaseException as error:
            future.set_exception(error)

    if sys.platform == "win32":
        _com_thread().put(run)
    else:
        _start_thread(run)
    try:
        wait([future], deadline_s)
    finally:
        if not future.done():
            _com_thread.cache_clear()
            abandon()
    return future.result(0)


@cache
def _com_thread() -> SimpleQueue[Callable[[], None]]:
    """The jobs of the thread in which Windows' streams are opened and closed.

    WASAPI works only in a thread that has set up COM, and a stream's objects last only
    as long as the thread that made them. So this one stays.
    """
    jobs: SimpleQueue[Callable[[], None]] = SimpleQueue()

    def serve() -> None:
        if libraries := getattr(ctypes, "windll", None):
            libraries.ole32.CoInitialize(None)
        while True:
            jobs.get()()

    _start_thread(serve)
    return jobs


def _start_thread(run: Callable[[], None]) -> None:
    threading.Thread(target=run, name="echocancel-portaudio", daemon=True).start()


def close(native: Any, host_api: str) -> None:
    """Close a sounddevice stream, and drop what it has not yet played."""
    if host_api.startswith("JACK"):
        # A cycle after each change to its graph, libjack walks our ports with no lock.
        # Removing one just then crashes the process (jackaudio/jack2#216).
        native.abort()
        time.sleep(_JACK_SETTLES_S)
    native.close()


def abandon() -> None:
    """Skip PortAudio's clean-up at exit, which hangs or aborts without its server."""
    if clean_up := getattr(sys.modules.get("sounddevice"), "_exit_handler", None):
        atexit.unregister(clean_up)
