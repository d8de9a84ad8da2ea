"""Ending a process with all that it has started, and telling from its exit status how one ended."""

import ctypes
import signal
import struct
import sys
from contextlib import suppress
from functools import cache

import psutil

# As when a job ends, or a node runs out of memory. Windows has no signals, and gives these codes.
KILLED_BY = {
    -9: "SIGKILL",
    -15: "SIGTERM",
    0x40010004: "a shutdown",
    0xC0000017: "STATUS_NO_MEMORY",
    0xC000012D: "STATUS_COMMITMENT_LIMIT",
    0xC000013A: "STATUS_CONTROL_C_EXIT",
}
_WINDOWS_ERRORS = range(0x80000000, 0xF0000000)
_CRASHES = {-each: each.name for each in signal.Signals} | {
    0xC0000005: "an access violation",
    0xC00000FD: "a stack overflow",
}
_EXTENDED_LIMITS, _KILL_ON_CLOSE, _NO_CRASH_DIALOG, _QUOTA_AND_TERMINATE = 9, 0x2000, 0x400, 0x101


def crash_name(status: int) -> str | None:
    """Name what crashed a process. None means that it chose its exit status itself."""
    if status < 0:
        return _CRASHES.get(status, f"signal {-status}")
    return _CRASHES.get(status, f"0x{status:X}") if status in _WINDOWS_ERRORS else None


def family_of(pid: int) -> list[psutil.Process]:
    """Return a process and its descendants, or none if it has gone."""
    with suppress(psutil.Error):
        process = psutil.Process(pid)
        return [process, *process.children(recursive=True)]
    return []


def kill_all(processes: list[psutil.Process]) -> None:
    for process in processes:
        with suppress(psutil.Error):
            process.kill()


if sys.platform == "win32":
    from _winapi import CloseHandle, OpenProcess

    def adopt(pid: int) -> None:
        """Have a child and its descendants end with this process, and crash without a dialog."""
        with suppress(OSError):  # It has ended already.
            process = OpenProcess(_QUOTA_AND_TERMINATE, False, pid)
            ctypes.WinDLL("kernel32").AssignProcessToJobObject(_job(), ctypes.c_void_p(process))
            CloseHandle(process)

    @cache
    def _job() -> ctypes.c_void_p:
        """Windows closes the only handle of this job object when this process ends."""
        kernel = ctypes.WinDLL("kernel32")
        kernel.CreateJobObjectW.restype = ctypes.c_void_p
        job = ctypes.c_void_p(kernel.CreateJobObjectW(None, None))
        # JOBOBJECT_EXTENDED_LIMIT_INFORMATION, with nothing but its LimitFlags.
        limits = struct.pack("2qI2NIN2I6Q4N", 0, 0, _KILL_ON_CLOSE | _NO_CRASH_DIALOG, *[0] * 16)
        kernel.SetInformationJobObject(job, _EXTENDED_LIMITS, limits, len(limits))
        return job

else:

    def adopt(pid: int) -> None:
        """Process groups, and on Linux a signal at the parent's death, see to that here."""
