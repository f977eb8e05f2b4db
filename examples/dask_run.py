"""Toys on a Dask cluster, here a small one on this machine. The workspace is invented.

On a batch farm, make the cluster with dask-jobqueue instead. This needs the `dask` extra.
"""

from pathlib import Path

from distributed import Client, LocalCluster

import pyhf_pvalues as pv

if __name__ == "__main__":  # Dask's worker processes import this file
    model = pv.from_pyhf(Path(__file__).with_name("demo_workspace.json"))
    cluster = LocalCluster(
        n_workers=1, threads_per_worker=2, host="127.0.0.1", dashboard_address="127.0.0.1:0"
    )
    with cluster, Client(cluster) as client:
        on_cluster = pv.discovery(model, rtol=0.05, seed=1, executor=client)
    print(on_cluster)

    here = pv.discovery(model, rtol=0.05, seed=1, workers=1)
    print(f"\nThe same as on one core: {on_cluster.p == here.p}")
