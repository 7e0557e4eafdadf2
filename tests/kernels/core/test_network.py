import numpy as np
import pytest
from numpy.testing import assert_allclose

from kernels.core.network import GROUP_SIZE, infer
from kernels.core.networks import NETWORKS
from monitor.analysis.weights.files import Layer, load_network, pack_network
from tests import naive
from tests.signals import make_noise


@pytest.mark.parametrize("name", NETWORKS.names)
def test_each_shipped_network_matches_the_naive_reference(name):
    layers = load_network(name)
    inputs = make_noise((layers[0].positions - 1) * layers[0].stride + len(layers[0].weights)) / 3
    logits = np.empty((int(layers[-1].positions), GROUP_SIZE), "f4")
    infer(pack_network(layers)[0], inputs, logits.ravel())
    logits = logits[:, : len(layers[-1].biases)].ravel()
    assert_allclose(logits, naive.run_network(layers, inputs), rtol=1e-3, atol=1e-3)


def test_a_layer_over_max_units_is_rejected():
    with pytest.raises(ValueError, match="layer 0 has more than"):
        pack_network([Layer(make_noise(4, 32), make_noise(32), positions=100, stride=1)])


@pytest.mark.parametrize("positions", range(1, 10))
def test_any_number_of_positions_is_filled(positions):
    layers = [Layer(make_noise(6, 64), make_noise(64), positions, stride=2)]
    inputs, logits = make_noise(2 * positions + 4), np.empty(64 * positions, "f4")
    infer(pack_network(layers)[0], inputs, logits)
    windows = np.lib.stride_tricks.sliding_window_view(inputs, 6)[::2]
    assert_allclose(logits, (windows @ layers[0].weights + layers[0].biases).ravel(), atol=1e-4)
