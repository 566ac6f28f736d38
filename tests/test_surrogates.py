import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.interpolate import make_smoothing_spline

import torch_rmc as rmc
from torch_rmc._simulation.noise import replicated_noise
from torch_rmc._surrogates.base import HintedSample, Slopes
from torch_rmc._surrogates.detail import missed_detail
from torch_rmc._surrogates.layers import Layers
from torch_rmc._surrogates.levenberg_marquardt import normal_equations
from torch_rmc._surrogates.network import Scaling
from torch_rmc._surrogates.starts import Start


def sample(function, dim, count=400, noise=0.0):
    generator = torch.Generator().manual_seed(0)
    x = 4 * torch.rand(count, dim, generator=generator, dtype=torch.float64) - 2
    return rmc.Sample(x, function(x) + noise * torch.randn(count, generator=generator), generator)


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.sampled_from([1, 2, 5]), st.floats(0.2, 5), st.floats(-3, 3))
def test_rescaling_keeps_the_function(dim, stretch, shift):
    data = sample(lambda x: x.sin().sum(1), dim, 200)
    network = rmc.MLP(iterations=1).fit(data, None)
    moved = (
        Start.of(network)
        .rescaled(
            Scaling.for_data(stretch * data.x + shift, shift - data.y[:, None] / stretch, None)
        )
        .network()
    )
    assert not torch.equal(moved.weights, network.weights)
    assert torch.allclose(moved(data.x), network(data.x), atol=1e-3 if dim > 3 else 1e-8)


@pytest.mark.parametrize(("depth", "outputs", "tanh"), [(1, 1, False), (2, 3, False), (3, 2, True)])
def test_the_jacobian_agrees_with_autograd(depth, outputs, tanh):
    layers, data = Layers(2, outputs, 4, depth, 0, tanh), sample(lambda x: x[:, 0], 2, 7)
    flat = torch.randn(layers.size, generator=data.generator, dtype=torch.float64)
    weights = layers.unpack(flat)
    expected = torch.autograd.functional.jacobian(
        lambda w: layers.forward(layers.unpack(w), data.x), flat
    )
    scale = data.x[:, :1]
    found = layers.jacobian(weights, layers.activations(weights, data.x), scale)
    assert torch.allclose(found.transpose(0, 2), expected * scale[..., None])


def test_gradient_labels_teach_what_few_values_cannot():
    data, unseen = (sample(lambda x: x.sin().sum(1), 8, count) for count in (40, 400))
    slopes = Slopes(data.x.cos()[:, None], data.x.new_zeros(40, 0, 8), torch.tensor([0]))
    plain, labelled = (
        rmc.MLP(iterations=40).fit(HintedSample(data.x, data.y, data.generator, slopes=own), None)
        for own in (None, slopes)
    )
    assert (labelled(unseen.x) - unseen.y).std() < 0.5 * (plain(unseen.x) - unseen.y).std()


def test_the_normal_equations_for_many_outputs_are_those_of_the_jacobian():
    layers, data = Layers(2, 5, 4, 1, 0, False), sample(lambda x: x[:, 0], 2, 9)
    flat = torch.randn(layers.size, generator=data.generator, dtype=torch.float64)
    scale, residual = data.x[:, :1].abs(), torch.randn(45, generator=data.generator).double()
    weights = layers.unpack(flat)
    activations = layers.activations(weights, data.x)
    jacobian = layers.jacobian(weights, activations, scale).transpose(0, 2).flatten(0, 1)
    gram, pull = normal_equations(
        layers, weights, activations, scale, residual.view(len(scale), -1)
    )
    assert torch.allclose(gram.tril(), (jacobian.T @ jacobian).tril())
    assert torch.allclose(pull, residual @ jacobian)


def test_a_network_is_an_ordinary_module():
    data = sample(lambda x: x[:, 0].sin(), 1)
    network = rmc.MLP().fit(data, None).float().requires_grad_()
    assert isinstance(network, torch.nn.Module)
    optimiser, losses = torch.optim.SGD(network.parameters(), 1e-3), []
    for _ in range(3):
        losses.append((network(data.x.float()) - data.y.float() - 0.1).square().mean())
        optimiser.zero_grad(), losses[-1].backward(), optimiser.step()
    assert losses[-1].item() < losses[0].item() == pytest.approx(0.01, rel=0.02)


def test_a_warm_start_follows_a_new_kink():
    first = None
    for function in (
        lambda x: 0 * x[:, 0],
        lambda x: x[:, 0],
        lambda x: x[:, 0] + (x[:, 0] - 1).relu(),
    ):
        data = sample(function, 1)
        first = rmc.MLP().fit(data, first)
    assert (first(data.x) - data.y).abs().max() < 0.01


def test_the_spline_is_scipys_at_the_best_cross_validation_score():
    data = sample(lambda x: (2 * x[:, 0]).sin(), 1, 80, noise=0.1)
    order = data.x[:, 0].argsort()
    x, y, found = data.x[order, 0].numpy(), data.y[order].numpy(), rmc.Spline().fit(data, None)
    gaps, scores, eye = [], [], np.eye(len(x))
    base = np.column_stack([make_smoothing_spline(x, unit, lam=0.03)(x) for unit in eye])
    for ratio in np.logspace(-3, 0, 61) / 0.03:  # one hat matrix gives those of other penalties
        hat = np.linalg.solve(base + ratio * (eye - base), base)
        gaps.append(np.abs(hat @ y - found(data.x[order]).numpy()).max())
        scores.append(np.square(y - hat @ y).sum() / (len(x) - hat.trace()) ** 2)
    assert min(gaps) < 2e-3
    assert scores[np.argmin(gaps)] < 1.005 * min(scores)


def test_the_gaussian_process_learns_length_scales_and_noise():
    data = sample(lambda x: (3 * x[:, 0]).sin(), 2, 300, noise=0.1)
    fitted = rmc.GaussianProcess().fit(data, None)
    assert fitted.logs[1] > fitted.logs[0] + 2
    assert float((fitted(data.x) - data.y).std()) == pytest.approx(0.1, rel=0.15)


@pytest.mark.parametrize(
    ("dim", "replicates"), [(1, 32), (1, 20), (1, 3), (2, 64), (2, 24), (6, 8), (6, 6)]
)
def test_replicated_noise_is_unbiased_and_tight(dim, replicates):
    like, generator = torch.zeros(1, dtype=torch.float64), torch.Generator().manual_seed(0)
    noise, weights = replicated_noise(like, generator, 4096, replicates, dim, True)
    values = (0.3 * noise.sum(2) / dim**0.5).exp()
    means = (values * weights).sum(1) / weights.sum(1)
    assert float(means.mean()) == pytest.approx(1.04603, abs=1e-3)
    assert means.std() < 0.32 / replicates**0.5 / (2 if replicates > 6 else 1.25)


def test_missed_detail_counts_narrow_bends_but_neither_noise_nor_a_trend():
    generator = torch.Generator().manual_seed(0)
    x, noise = torch.rand(2, 20_000, 5, generator=generator, dtype=torch.float64)
    plain = noise[:, :1] + x[:, 1:2]
    assert abs(missed_detail(x, plain)) < 0.002
    assert missed_detail(x, plain + 0.3 * (50 * x[:, 3:4]).sin()) == pytest.approx(0.045, rel=0.2)
