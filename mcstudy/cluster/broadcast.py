"""Reaching every worker, without waiting for one that is frozen.

Dask's own broadcasts wait for the last answer. Here a worker that does not answer is named, and is
given no tasks until it has caught up. The scheduler sees to that, so it holds if the driver dies.
"""

import asyncio
import logging
import pickle
from collections.abc import Callable
from typing import Any, NamedTuple

from distributed import Client, Scheduler, WorkerPlugin
from distributed.core import Status, clean_exception
from distributed.metrics import time
from distributed.protocol import Serialize, Serialized, deserialize
from distributed.protocol.pickle import dumps

from mcstudy.common.errors import RunError

_MAX_WAIT_S = 10.0
_RETRY_S = 0.2
_MOST_NAMED = 3

_log = logging.getLogger("mcstudy.cluster")
_unread: dict[str, list[dict[str, Any]]] = {}  # On the scheduler: what silent workers have missed.
_catching_up: set[asyncio.Task[None]] = set()


def ask_workers(client: Client, function: Callable[[], Any]) -> dict[str, Any]:
    """Call a function on each worker. Return what those that answer have returned or raised."""
    return _broadcast(client, {"op": "run", "function": dumps(function)})


def install(client: Client, plugin: WorkerPlugin) -> None:
    """Put a named plugin on each worker before it gets another task, and on those to come."""
    message = {"op": "plugin-add", "name": plugin.name, "plugin": dumps(plugin)}  # type: ignore[attr-defined]
    for answer in _broadcast(client, message).values():
        if isinstance(answer, Exception):
            raise answer


def uninstall(client: Client, name: str) -> None:
    _broadcast(client, {"op": "plugin-remove", "name": name})


class WorkerState(NamedTuple):
    threads: int  # It has none while it takes no tasks.
    silent_s: float  # Since its last heartbeat. It may be frozen, or a model may hold the GIL.


def worker_states(client: Client) -> dict[str, WorkerState]:
    if client.status != "running":
        raise RunError("The connection to the scheduler was lost.")
    return {name: WorkerState(*each) for name, each in client.run_on_scheduler(_states).items()}


def _broadcast(client: Client, message: dict[str, Any]) -> dict[str, Any]:
    answers, silent = pickle.loads(client.run_on_scheduler(_send, message, _MAX_WAIT_S))
    if silent:
        others = len(silent) - _MOST_NAMED
        _log.warning(
            "No answer in %g s from the worker at %s. A worker that is frozen or swamped gets no "
            "work until it answers.",
            _MAX_WAIT_S,
            ", ".join(silent[:_MOST_NAMED]) + f" and {others} more" * (others > 0),
        )
    return dict(answers)


def _answer(reply: Any) -> Any:
    """Return a worker's result or error, which the scheduler has received but not unpacked."""
    if isinstance(reply, Exception):
        return reply
    reply = {key: _unpacked(part) for key, part in reply.items()}
    return clean_exception(**reply)[1] if reply["status"] == "error" else reply.get("result")


def _unpacked(part: Any) -> Any:
    if isinstance(part, Serialized):
        return deserialize(part.header, part.frames)
    return part.data if isinstance(part, Serialize) else part  # Within one process, it is as sent.


def _states(dask_scheduler: Scheduler) -> dict[str, tuple[int, float]]:
    return {
        name: (each.nthreads * (each.status == Status.running), time() - each.last_seen)
        for name, each in dask_scheduler.workers.items()
    }


async def _send(message: dict[str, Any], max_wait_s: float, dask_scheduler: Scheduler) -> bytes:
    """On the scheduler: return the answers, and the workers that have newly fallen silent."""
    if message["op"] == "plugin-add":
        dask_scheduler.worker_plugins[message["name"]] = message["plugin"]
    elif message["op"] == "plugin-remove":
        dask_scheduler.worker_plugins.pop(message["name"], None)
    awaited = {}
    for worker in dask_scheduler.workers:
        if worker in _unread:
            _unread[worker].append(message)
        else:
            awaited[worker] = asyncio.create_task(_deliver(dask_scheduler, worker, message))
    if awaited:
        await asyncio.wait(awaited.values(), timeout=max_wait_s)
    silent = sorted(worker for worker, task in awaited.items() if not task.done())
    for worker in silent:
        _pause_until_answered(dask_scheduler, worker, awaited[worker])
    replies = {w: task.result() for w, task in awaited.items() if task.done() and task.result()}
    return dumps(({worker: _answer(reply) for worker, reply in replies.items()}, silent))


async def _deliver(scheduler: Scheduler, worker: str, message: dict[str, Any]) -> Any:
    """Return a worker's reply, or None if it has gone."""
    while worker in scheduler.workers:
        replies = await scheduler.broadcast(msg=message, workers=[worker], on_error="return")
        if not isinstance(replies[worker], OSError):
            return replies[worker]
        await asyncio.sleep(_RETRY_S)
    return None


def _pause_until_answered(scheduler: Scheduler, worker: str, delivery: asyncio.Task[Any]) -> None:
    def change(old: Status, new: Status) -> bool:
        state = scheduler.workers.get(worker)
        if state is None or state.status != old:
            return False
        scheduler.handle_worker_status_change(new, state, "mcstudy-broadcast")
        return True

    async def catch_up() -> None:
        try:
            await delivery
            while unread:
                await _deliver(scheduler, worker, unread.pop(0))
        finally:
            _unread.pop(worker, None)
            if paused:
                change(Status.paused, Status.running)

    unread = _unread.setdefault(worker, [])
    paused = change(Status.running, Status.paused)
    _catching_up.add(task := asyncio.create_task(catch_up()))
    task.add_done_callback(_catching_up.discard)
