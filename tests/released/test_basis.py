"""The network's features and the basis on two small meshes, as release 0.1.0 computed them.

Stored weights depend on both.
"""

import numpy as np
import pytest
from released.results import MODES, stored_mesh

from npsolver_fenics.basis.inference import Network
from npsolver_fenics.basis.learned import learned_basis
from npsolver_fenics.basis.network_input import network_input


@pytest.mark.parametrize("dimension", [2, 3])
def test_features_and_basis_are_the_released_ones(dimension):
    kept, geometry, graph = stored_mesh(dimension)
    features = network_input(geometry, graph, MODES).inputs
    for name in ("scalars", "vectors", "patches"):
        np.testing.assert_allclose(getattr(features, name), kept[name], rtol=1e-4, atol=1e-4)
    basis = learned_basis(geometry, graph, MODES, Network.shipped("general", dimension))
    np.testing.assert_allclose(basis.rows.toarray(), kept["basis"], atol=1e-4)
