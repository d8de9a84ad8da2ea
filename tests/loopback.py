"""The options of a Dask cluster whose workers are threads here, and which listens on loopback."""

THREADS = {
    "processes": False,
    "host": "127.0.0.1",
    "protocol": "tcp://",
    "dashboard_address": "127.0.0.1:0",
    "worker_dashboard_address": "127.0.0.1:0",
    "memory_limit": 0,
}
