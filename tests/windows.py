"""The tests that cannot pass on Windows's Python, and why. Load this with ``-p tests.windows``."""

import pytest

# By the beginning of their ids.
SKIPPED = {
    "running/test_kills.py::test_a_signal_stops_a_run_cleanly": (
        "Windows has no signals to send. cluster/test_every_system.py presses Ctrl-C instead."
    ),
}


def pytest_collection_modifyitems(items):
    for item in items:
        for beginning, reason in SKIPPED.items():
            if item.nodeid.startswith(f"tests/{beginning}"):
                item.add_marker(pytest.mark.skip(reason))
