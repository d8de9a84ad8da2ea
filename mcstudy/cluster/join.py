"""Joining a Dask cluster that someone else started."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING
from urllib.parse import urlsplit

from mcstudy.cluster.network import route_to
from mcstudy.cluster.scheduler import silence
from mcstudy.common.errors import InputError

if TYPE_CHECKING:
    from distributed import Client

_TIMEOUT_S = 5
_PROTOCOLS = ("tcp", "tls", "ws", "wss")
_TLS_SETTINGS = (
    "DASK_DISTRIBUTED__COMM__TLS__CA_FILE, DASK_DISTRIBUTED__COMM__TLS__CLIENT__CERT and "
    "DASK_DISTRIBUTED__COMM__TLS__CLIENT__KEY"
)


@contextmanager
def join(address: str) -> Iterator[Client]:
    """Yield a client of the scheduler at `address`, with the TLS files in Dask's configuration."""
    with silence():
        client = _open(_complete(address))
        try:
            yield client
        finally:
            client.close()


def _complete(address: str) -> str:
    """Return the address with its protocol, which is TLS if none is given and TLS is set up."""
    import dask

    text = str(address).strip()
    if "://" not in text:
        text = f"{'tls' if dask.config.get('distributed.comm.tls.ca-file') else 'tcp'}://{text}"
    try:
        parts = urlsplit(text)
        if parts.scheme in _PROTOCOLS and parts.hostname and parts.port and "@" not in text:
            return f"{parts.scheme}://{parts.netloc}"
    except ValueError:
        pass
    raise InputError(
        f'"{text.rpartition("@")[2]}" is not a scheduler\'s address. Write it as tcp://HOST:PORT '
        'or tls://HOST:PORT, as "dask scheduler" prints it.'
    )


def _open(address: str) -> Client:
    import dask
    from distributed import Client
    from distributed.versions import VersionMismatchWarning

    try:
        route_to(address, timeout_s=_TIMEOUT_S)
    except (OSError, UnicodeError) as error:
        raise InputError(
            f"Nothing answers at {address} ({error}). Check the address, and that the scheduler "
            "is running."
        ) from None
    try:
        with warnings.catch_warnings():
            # The check of the workers names the differences that matter.
            warnings.simplefilter("ignore", VersionMismatchWarning)
            client = Client(address, timeout=_TIMEOUT_S, set_as_default=False)
    except Exception as error:
        raise InputError(
            f"Could not join the scheduler at {address}: {error.__cause__ or error}. Check that it "
            f"is the scheduler's port and protocol. TLS needs its files named in {_TLS_SETTINGS}."
        ) from None
    # The short limit was for first contact. A busy scheduler deserves the usual timeout.
    timeout_s = dask.utils.parse_timedelta(dask.config.get("distributed.comm.timeouts.connect"))
    client._timeout = client.rpc.timeout = timeout_s
    return client
