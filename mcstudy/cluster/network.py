"""Addresses and TLS keys. Nothing here asks a public host which address this machine has."""

from __future__ import annotations

import datetime
import os
import socket
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from distributed import Security

LOOPBACK = "127.0.0.1"


def route_to(scheduler: str, *, timeout_s: float) -> str:
    """Return this machine's address on the way to a scheduler. OSError means nothing listens."""
    from distributed.comm import get_address_host_port

    with socket.create_connection(get_address_host_port(scheduler), timeout=timeout_s) as link:
        return str(link.getsockname()[0])


def new_key() -> str:
    """Return a certificate and its key for one run, as PEM text.

    Dask's own are RSA, which is slow to make, and not yet valid on a node whose clock is behind.
    """
    from cryptography import x509
    from cryptography.hazmat.primitives import hashes
    from cryptography.hazmat.primitives.asymmetric import ec
    from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat

    key = ec.generate_private_key(ec.SECP256R1())
    name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, "mcstudy")])
    now, year = datetime.datetime.now(datetime.UTC), datetime.timedelta(days=365)
    certificate = x509.CertificateBuilder(
        issuer_name=name,
        subject_name=name,
        public_key=key.public_key(),
        serial_number=x509.random_serial_number(),
        not_valid_before=now - year,
        not_valid_after=now + year,
    ).sign(key, hashes.SHA256())
    secret = key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption())
    return (certificate.public_bytes(Encoding.PEM) + secret).decode()


def write_key(path: Path) -> None:
    """Put a new key in a file that only its owner can read."""
    with open(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "w") as file:
        file.write(new_key())


def security_from(key: str | Path | None) -> Security:
    """Admit only holders of a `key` or key file, or with None anyone. Dask's own settings yield."""
    from distributed import Security

    roles = ("client", "scheduler", "worker")
    files = ["tls_ca_file", *(f"tls_{role}_{part}" for role in roles for part in ("cert", "key"))]
    settings = {"tls_ciphers": None, **dict.fromkeys(files, key and str(key))}
    return Security(require_encryption=bool(key), **settings)


class WithoutHttp:
    """Keeps a Dask scheduler or worker from opening its HTTP port, which asks for no key."""

    def start_http_server(self, *arguments: object, **options: object) -> None:
        pass
