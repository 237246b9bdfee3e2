"""Dask on this machine: a local cluster, and where HTTP servers listen."""

import logging
from typing import Any

from platofp_dask.config import ClusterSettings
from platofp_dask.errors import PlatofpError

ANY_LOOPBACK_PORT = "127.0.0.1:0"
# Threads share one copy of the libraries and start at once, but more than this queue for the GIL.
_MAX_THREADS = 8
_THREADS_PER_PROCESS = 4


def has_processes(settings: ClusterSettings) -> bool:
    if settings.processes is None:
        return _count_cores(settings) > _MAX_THREADS
    return settings.processes


def local_cluster(settings: ClusterSettings) -> Any:
    """Dask's LocalCluster cannot keep a worker's HTTP server on loopback without loading its dashboard."""
    from distributed import Nanny, Scheduler, SpecCluster, Worker

    n_cores = _count_cores(settings)
    link: dict[str, Any]
    if has_processes(settings):
        worker_class = Nanny
        n_threads = _THREADS_PER_PROCESS if n_cores > _MAX_THREADS else 1
        link = {"protocol": "tcp://", "host": "127.0.0.1"}
    else:
        worker_class = Worker
        n_threads = n_cores
        link = {"protocol": "inproc://"}
    scheduler = link | {
        "port": 0,
        "dashboard": bool(settings.dashboard),
        "dashboard_address": dashboard_address(settings),
    }
    worker = link | {
        "nthreads": n_threads,
        "memory_limit": 0,
        "silence_logs": logging.CRITICAL,
        "dashboard": False,
        "dashboard_address": ANY_LOOPBACK_PORT,
    }
    workers = {number: {"cls": worker_class, "options": worker} for number in range(n_cores // n_threads)}
    return SpecCluster(workers, {"cls": Scheduler, "options": scheduler})


def dashboard_address(settings: ClusterSettings) -> str:
    """Dask serves HTTP even with no dashboard, on every interface unless it is told otherwise."""
    if not settings.dashboard:
        return ANY_LOOPBACK_PORT
    try:
        import bokeh  # noqa: F401
    except ImportError:
        raise PlatofpError("cluster.dashboard needs Bokeh: pip install bokeh.") from None
    host, _, port = settings.dashboard.rpartition(":")
    return f"{host or '127.0.0.1'}:{port}"


def _count_cores(settings: ClusterSettings) -> int:
    from dask.system import CPU_COUNT

    return settings.workers or CPU_COUNT
