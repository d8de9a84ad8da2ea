"""A cluster of batch jobs, started from a cluster file and cancelled when the run ends."""

from __future__ import annotations

import logging
import os
import secrets
import shutil
import socket
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING

import psutil

from mcstudy.cluster.network import write_key
from mcstudy.cluster.queues.batch import BatchSystem
from mcstudy.cluster.queues.description import ClusterFile, read_description
from mcstudy.cluster.queues.janitor import janitor
from mcstudy.cluster.queues.pool import JobPool
from mcstudy.cluster.scheduler import own_scheduler
from mcstudy.common.errors import InputError, suggest

if TYPE_CHECKING:
    from distributed import Client

_log = logging.getLogger("mcstudy.cluster")


def describe_jobs(
    cluster_file: str | os.PathLike[str], threads: int | None = None
) -> tuple[str, int]:
    """Return a job's script and the worker threads of all jobs. Nothing is submitted or made."""
    description = read_description(cluster_file, threads)
    system = BatchSystem(description, Path(description.folder, "RUN").expanduser())
    protocol = "tls" if description.tls else "tcp"
    address = f"{protocol}://{description.host or 'DRIVER'}:{description.port or 'PORT'}"
    return system.script(address, "job-1"), description.jobs * description.workers


@contextmanager
def batch_cluster(
    cluster_file: str | os.PathLike[str], dashboard: bool, threads: int | None = None
) -> Iterator[Client]:
    """Yield a client at once. Workers join it as the batch system starts their jobs."""
    description = read_description(cluster_file, threads)
    run_name = f"{time.strftime('%Y%m%d-%H%M%S')}-{secrets.token_hex(2)}"
    system = BatchSystem(description, Path(description.folder, run_name).expanduser())
    if shutil.which(system.submit_command) is None:
        raise InputError(
            f'{cluster_file}: system = "{description.system}" needs {system.submit_command}, which '
            "is not on the PATH. Run on a login node, or see the job script with --dry-run."
        )
    host = _driver_host(description, cluster_file)
    with ExitStack() as stack:
        _make_private_folder(system.folder, cluster_file)
        stack.callback(_remove_if_empty, system.folder)
        cleaning = stack.enter_context(ExitStack())
        tell_janitor = cleaning.enter_context(janitor(system.key, system.env))
        if system.key:
            write_key(system.key)
        scheduler = stack.enter_context(
            own_scheduler(host=host, port=description.port, key=system.key, dashboard=dashboard)
        )
        stack.callback(cleaning.close)  # Before the scheduler, whose closing takes a while.
        _log.info(
            "Submitting %d × %d cores to %s. The jobs' logs go to %s.",
            *(description.jobs, description.cores, description.system, system.folder),
        )
        pool = JobPool(system, scheduler, tell_janitor)
        pool.start()
        stack.callback(pool.stop)
        yield scheduler.client


def _driver_host(description: ClusterFile, cluster_file: str | os.PathLike[str]) -> str:
    """Return the one address to listen on: by default, the one that this machine's name has."""
    host = description.host or socket.gethostname()
    if description.interface:
        host = _address_of(description.interface, cluster_file)
    try:
        address = socket.gethostbyname(host)
        if address == "0.0.0.0":
            raise OSError("workers need one address to connect to")
        socket.create_server((address, description.port)).close()
    except (OSError, UnicodeError) as error:
        raise InputError(
            f"{cluster_file}: the driver cannot listen on {host}, port {description.port} "
            f'({error}). Set "interface" or "host" to one of this machine\'s, and a free "port".'
        ) from None
    return address


def _address_of(interface: str, cluster_file: str | os.PathLike[str]) -> str:
    addresses = {
        name: link.address
        for name, links in psutil.net_if_addrs().items()
        for link in reversed(links)
        if link.family == socket.AF_INET
    }
    if interface not in addresses:
        raise InputError(
            f'{cluster_file}: this machine has no interface "{interface}" with an IPv4 address. '
            f"{suggest(interface, addresses)}"
        )
    return str(addresses[interface])


def _make_private_folder(folder: Path, cluster_file: str | os.PathLike[str]) -> None:
    try:
        folder.mkdir(mode=0o700, parents=True)
    except OSError as error:
        raise InputError(
            f"{cluster_file}: cannot make {folder} for the jobs' logs ({error.strerror}). "
            'Set "folder" to a place that you can write to and that the nodes share.'
        ) from None


def _remove_if_empty(folder: Path) -> None:
    with suppress(OSError):
        folder.rmdir()
