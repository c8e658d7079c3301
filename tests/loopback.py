"""A Dask cluster that only this machine can reach."""

import pytest


def local_cluster(workers, processes=True):
    """Without processes, the workers share this process's compiled kernels."""
    distributed = pytest.importorskip("distributed")
    # With the dashboard off, the scheduler still serves its health on some port.
    scheduler = dict(dashboard=False, dashboard_address="127.0.0.1:0")
    where = dict(host="127.0.0.1", scheduler_port=0, dashboard_address=None, scheduler_kwargs=scheduler)
    return distributed.LocalCluster(
        n_workers=workers, threads_per_worker=1, processes=processes, protocol="tcp://", **where
    )
