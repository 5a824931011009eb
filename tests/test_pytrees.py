import jax
import numpy as np
import pytest

import wlcp_jax as wlcp


@pytest.mark.parametrize(
    ("node", "fields"),
    [
        (wlcp.PredictorCorrector(), []),
        (wlcp.FullNewtonTheta(0.5), ["theta", "rho"]),
        (wlcp.FullNewtonSigma(0.5), ["sigma", "rho"]),
        (
            wlcp.Solution(*np.arange(7.0)),
            ["status", "iterations", "residual", "_fault", "x", "s", "certificate"],
        ),
    ],
)
def test_public_classes_are_stored_by_export_in_a_fixed_order(node, fields):
    stored = jax.export.export(jax.jit(lambda node: node))(node).serialize()
    loaded = jax.export.deserialize(stored).call(node)
    assert type(loaded) is type(node) and vars(loaded) == vars(node)
    assert [path[0].name for path, _ in jax.tree.leaves_with_path(loaded)] == fields
