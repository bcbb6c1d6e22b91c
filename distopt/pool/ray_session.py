"""Starts a Ray that stays on this machine's loopback interface, or joins a cluster."""

import logging
import os
import secrets
import signal
import socket
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pkgutil import resolve_name
from typing import Any
from unittest.mock import patch
from urllib.parse import urlsplit

from distopt.core.errors import DistoptError, InputError

_CONNECT_SECONDS, _JOIN_SECONDS = 5, 20
_LOOKS_FOR_THE_NODE, _SECONDS_BETWEEN_LOOKS = 200, 0.02
# A socket's path may have 103 bytes, of which Ray's own folders and names take up to 68.
_LONGEST_TEMPORARY_FOLDER = 35
_QUIET: dict[str, Any] = {"logging_level": logging.CRITICAL, "log_to_driver": False}

_ALWAYS = {
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0",  # or, under `uv run`, each worker installs anew
    "RAY_ACCEL_ENV_VAR_OVERRIDE_ON_ZERO": "0",
}
_OWN_RAY = {
    "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",  # on any system, this keeps Ray on 127.0.0.1
    "RAY_AUTH_MODE": "token",  # other users of this machine can reach loopback too
    # Up to so many bytes, an array travels faster with its call than through the object store.
    "RAY_max_direct_call_object_size": "750000",
}

# Ray has no public way to do these things, and may rename any of them.
_TO_CHANGE_TOKEN = (
    "ray._raylet:Config.initialize",
    "ray._raylet:AuthenticationTokenLoader.instance",
    "ray._raylet:AuthenticationTokenLoader.reset_cache",
)
_TO_STAY_ON_LOOPBACK = (
    "ray._private.ray_constants:ENABLE_RAY_CLUSTER",
    "ray._private.node:Node.start_api_server",
)
# Each takes a second to start. One scales a cluster, and the other passes on the workers' logs.
_NEEDLESS_PROCESSES = ("start_monitor", "start_log_monitor")


@contextmanager
def ray_session(address: str | None, cores: int | None) -> Iterator[Any]:
    """The `ray` module, connected. A Ray that the caller has started is used and left running."""
    settings = (
        _ALWAYS if address else _ALWAYS | _OWN_RAY | {"RAY_AUTH_TOKEN": secrets.token_hex(32)}
    )
    with ExitStack() as undo:
        with patch.dict(os.environ, _ALWAYS):
            import ray
        if ray.is_initialized():
            yield ray
            return
        undo.enter_context(patch.dict(os.environ, settings))
        _require(ray, _TO_CHANGE_TOKEN + (() if address else _TO_STAY_ON_LOOPBACK))
        undo.callback(_reload_credentials)
        _reload_credentials()
        if address:
            _join(ray, address)
            undo.callback(ray.shutdown)
        else:
            undo.callback(ray.shutdown)
            _start(ray, cores, undo)
        yield ray


def _require(ray: Any, private_names: tuple[str, ...]) -> None:
    for name in private_names:
        try:
            resolve_name(name)
        except (ImportError, AttributeError):
            raise DistoptError(
                f"Ray {ray.__version__} lacks {name}, which distopt needs to use it safely, so "
                "nothing was started. Install the version that constraints.txt names, or call "
                "ray.init yourself before distopt."
            ) from None


def _reload_credentials() -> None:
    """Ray reads its token once in a process; a later session there may need another."""
    from ray._raylet import AuthenticationTokenLoader, Config

    Config.initialize("")
    AuthenticationTokenLoader.instance().reset_cache()


def _start(ray: Any, cores: int | None, undo: ExitStack) -> None:
    from ray._private import node, ray_constants, services

    handler = signal.getsignal(signal.SIGTERM)
    undo.enter_context(patch.dict(os.environ, _room_for_sockets()))
    undo.enter_context(patch.object(ray_constants, "ENABLE_RAY_CLUSTER", False))
    # Even without a dashboard, this process asks cloud metadata addresses who it is.
    undo.enter_context(patch.object(node.Node, "start_api_server", lambda *_, **__: None))
    for needless in _NEEDLESS_PROCESSES:
        undo.enter_context(patch.object(node.Node, needless, lambda *_, **__: None, create=True))
    if hasattr(services, "get_node"):
        undo.enter_context(patch.object(services, "get_node", _promptly(services.get_node)))
    try:
        ray.init(address="local", num_cpus=cores, num_gpus=0, include_dashboard=False, **_QUIET)
    finally:
        if threading.current_thread() is threading.main_thread() and handler is not None:
            signal.signal(signal.SIGTERM, handler)


def _promptly(get_node: Callable[..., Any]) -> Callable[..., Any]:
    """Ray looks for its new node only once a second, so this calls it when the node is there."""

    def get_node_once_started(*arguments: Any, **named: Any) -> Any:
        with suppress(Exception):  # Ray's own wait follows, and reports what is wrong
            from ray._raylet import GcsClient

            client = GcsClient(address=arguments[0])
            for _ in range(_LOOKS_FOR_THE_NODE):
                if client.get_all_node_info(timeout=1):
                    break
                time.sleep(_SECONDS_BETWEEN_LOOKS)
        return get_node(*arguments, **named)

    return get_node_once_started


def _room_for_sockets() -> dict[str, str]:
    """The setting that moves Ray's files to /tmp, if their usual folder has too long a path."""
    name = "RAY_TMPDIR" if "RAY_TMPDIR" in os.environ else "TMPDIR"
    folder = os.environ.get(name, "")
    if sys.platform == "win32" or len(os.fsencode(folder)) <= _LONGEST_TEMPORARY_FOLDER:
        return {}
    if name == "TMPDIR" and os.access("/tmp", os.W_OK):
        return {"RAY_TMPDIR": "/tmp"}
    raise InputError(
        f"{name} is {folder}, which is too long a path for Ray's sockets. Set RAY_TMPDIR to a "
        f"folder whose path has {_LONGEST_TEMPORARY_FOLDER} characters at most."
    )


def _join(ray: Any, address: str) -> None:
    if address != "auto":
        _check_reachable(address)
    failure: list[BaseException] = []

    def connect() -> None:
        try:
            ray.init(address=address, **_QUIET)
        except BaseException as error:
            failure.append(error)

    # Ray retries for many minutes, and has no setting that bounds all of its waits.
    attempt = threading.Thread(target=connect, daemon=True)
    attempt.start()
    attempt.join(_JOIN_SECONDS)
    if attempt.is_alive():
        raise InputError(
            f"No Ray answered at {address} within {_JOIN_SECONDS} s. Give the head node's own "
            "port (6379 by default), run this on a node of the cluster, and check RAY_AUTH_TOKEN."
        )
    if failure and "authentication" in f"{type(failure[0]).__name__} {failure[0]}".lower():
        raise InputError(
            f"The Ray cluster at {address} refused the token. Set RAY_AUTH_MODE=token, and "
            "RAY_AUTH_TOKEN or RAY_AUTH_TOKEN_PATH to the cluster's token."
        )
    if failure:
        raise InputError(f"Could not join the Ray cluster at {address}: {failure[0]}")


def _check_reachable(address: str) -> None:
    try:
        parts = urlsplit(address if "://" in address else f"//{address}")
        if not parts.hostname or not parts.port:
            raise ValueError(address)
    except ValueError:
        raise InputError(f"'{address}' is not an address. Write HOST:PORT, or auto.") from None
    try:
        socket.create_connection((parts.hostname, parts.port), _CONNECT_SECONDS).close()
    except OSError as error:
        raise InputError(
            f"Nothing answers at {address} ({error.strerror or error}). Check the address, and "
            "that the cluster's head node is running."
        ) from None
