"""A cluster that fails between two operations gets the same message as one that fails in them."""

import numpy as np
import pytest

from tests.engines.dask_processes import running_cluster
from tests.helpers import wait_until
from tmac_cli.engines.base import ITERATE
from tmac_cli.engines.cluster import connect
from tmac_cli.engines.layout import layout_for_shape
from tmac_cli.engines.pool import Pool
from tmac_cli.engines.sharded import ClusterEngine
from tmac_cli.errors import ResourceError
from tmac_cli.solver.base.planes import clear_plane


@pytest.mark.slow
def test_every_operation_reports_a_loss_that_dask_has_already_noticed(tmp_path, monkeypatch):
    monkeypatch.setattr("tmac_cli.engines.cluster._CONNECT_SECONDS", 2)
    with running_cluster(tmp_path) as (address, processes), connect(address, 1) as cluster:
        engine = ClusterEngine(cluster, layout_for_shape((4, 4, 4)), np.dtype(float), Pool(1), 64)
        operations = [
            lambda: engine.map_slabs(clear_plane, "work"),
            lambda: engine.map_strips(lambda strip, first: (None, strip.sum())),
            lambda: engine.project(np.eye(4)),
            lambda: engine.read(ITERATE, 0, 4),
            lambda: cluster.sum(abs, [1, 2]),
        ]
        for operation in operations:
            operation()
        processes[0].kill()
        wait_until(lambda: any(handle.status != "finished" for handle in engine._handles))
        for operation in operations:
            with pytest.raises(ResourceError, match="The Dask cluster failed"):
                operation()
