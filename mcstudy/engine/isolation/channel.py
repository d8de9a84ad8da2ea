"""Messages between a process and its child, over the child's standard input and output.

Those are the only pipes that a child inherits on every system. Windows cannot wait on them with a
time limit, so a thread reads.
"""

import os
import pickle
import struct
import threading
from contextlib import suppress
from queue import SimpleQueue
from typing import IO, Any

_GREETING = b"mcstudy's messages begin\n"
_LENGTH = struct.Struct("<Q")


class Channel:
    """One end. Any thread may send, and one may receive.

    Attributes:
        is_open: The other end may still send.
    """

    def __init__(self, incoming: IO[bytes], outgoing: IO[bytes]) -> None:
        self.is_open = True
        self._outgoing, self._sending = outgoing, threading.Lock()
        self._arrived: SimpleQueue[bytes] = SimpleQueue()
        threading.Thread(target=self._read, args=[incoming], daemon=True).start()
        self._write(_GREETING)

    @classmethod
    def to_parent(cls) -> "Channel":
        """Take over the standard streams. What is printed from now on goes to standard error."""
        channel = cls(os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb"))
        with open(os.devnull, "r+b") as nothing:
            os.dup2(nothing.fileno(), 0)
            os.dup2(nothing.fileno(), 1)
        with suppress(OSError):  # There may be none.
            os.dup2(2, 1)
        return channel

    def send(self, message: Any) -> None:
        """If the other end has gone, `receive` tells."""
        content = pickle.dumps(message, pickle.HIGHEST_PROTOCOL)
        self._write(_LENGTH.pack(len(content)), content)

    def receive(self, timeout_s: float | None = None) -> Any:
        """Return the next message. Raise `queue.Empty` if none comes, and EOFError at the end."""
        return pickle.loads(self._arrived.get(timeout=timeout_s))

    def _write(self, *parts: bytes) -> None:
        with self._sending, suppress(OSError, ValueError):
            self._outgoing.writelines(parts)
            self._outgoing.flush()

    def _read(self, incoming: IO[bytes]) -> None:
        try:
            with incoming, suppress(OSError, struct.error):
                for line in incoming:  # A site's set-up may print as Python starts.
                    if line.endswith(_GREETING):
                        break
                while True:
                    (length,) = _LENGTH.unpack(incoming.read(_LENGTH.size))
                    if len(content := incoming.read(length)) < length:
                        break
                    self._arrived.put(content)
        finally:
            self.is_open = False
            self._arrived.put(b"")
