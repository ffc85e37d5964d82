"""Dask clusters on loopback. A process takes seconds to start, so tests share `workers`."""

import pytest

# Tests with this mark run in one process, and so share its cluster.
on_cluster = pytest.mark.xdist_group("cluster")


def local_cluster(**options):
    distributed = pytest.importorskip("distributed")
    addresses = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    return distributed.LocalCluster(threads_per_worker=1, silence_logs=50, **addresses, **options)
