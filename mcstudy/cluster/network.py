"""Addresses and TLS keys. Nothing here asks a public host which address this machine has."""

from __future__ import annotations

import os
import socket
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from distributed import Security

LOOPBACK = "127.0.0.1"

# Dask always opens an HTTP port, on every interface unless told. Ours serve nothing.
HTTP_ADDRESS = f"{LOOPBACK}:0"


def route_to(scheduler: str, *, timeout_s: float) -> str:
    """Return this machine's address on the way to a scheduler. OSError means nothing listens."""
    from distributed.comm import get_address_host_port

    with socket.create_connection(get_address_host_port(scheduler), timeout=timeout_s) as link:
        return str(link.getsockname()[0])


def write_key(path: Path) -> None:
    """Make a certificate and its key for one run, in a file that only its owner can read."""
    from distributed import Security

    fresh = Security.temporary()
    with open(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "w") as file:
        file.write(fresh.tls_worker_cert + fresh.tls_worker_key)


def security_from(key: str | Path | None) -> Security:
    """Admit only holders of the `key` file, or with None anyone. Dask's own settings yield."""
    from distributed import Security

    roles = ("client", "scheduler", "worker")
    files = ["tls_ca_file", *(f"tls_{role}_{part}" for role in roles for part in ("cert", "key"))]
    return Security(require_encryption=bool(key), **dict.fromkeys(files, key and str(key)))
