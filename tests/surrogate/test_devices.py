"""The torch back end: on a tensor subclass that stands for a GPU, and on CUDA if there is one."""

from types import SimpleNamespace

import numpy as np
import pytest
import torch
from fake_device import DEVICE, fake_device
from small_problems import build, error_of, of_coefficient, on_left, square

import npsolver_fenics as nps
from npsolver_fenics.nn import devices, load_model
from npsolver_fenics.surrogate import surrogate
from npsolver_fenics.training.general.case import Case

pytestmark = pytest.mark.filterwarnings("ignore::npsolver_fenics.AccuracyWarning")
needs_gpu = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")


@pytest.fixture(params=["fake", pytest.param("cuda", marks=needs_gpu)])
def place(request):
    if request.param == "cuda":
        yield torch.device("cuda", 0), SimpleNamespace(up=0, down=0)
        return
    with fake_device() as traffic:
        yield DEVICE, traffic


def test_the_fake_device_refuses_and_counts():
    with fake_device() as traffic:
        x = torch.ones(10).to(DEVICE)
        with pytest.raises(RuntimeError, match="on the host"):
            x + torch.ones(10)
        with pytest.raises(TypeError, match="NumPy"):
            np.asarray(x)
        assert (2 * x)[:3].cpu().tolist() == [2, 2, 2]
    assert (traffic.up, traffic.down) == (40, 12)


@pytest.mark.parametrize("degree", [0, 1])
@pytest.mark.parametrize(
    "kind", ["dirichlet", "floating", "swept", "new k", "tolerance", "coefficients"]
)
def test_a_batch_stays_on_its_device_and_agrees_with_the_kernels(place, degree, kind):
    (device, traffic), held = place, None if kind == "floating" else on_left
    tolerance = 1e-7 if kind in ("tolerance", "coefficients") else None
    case = of_coefficient(degree, square(32), tolerance=tolerance, problem={"held": held})
    if kind in ("swept", "new k"):
        case.fast.predict()
        case.k.interpolate(lambda x: np.where(np.abs(x[0] - 0.5) < 0.1, 0.05, 1.0))
    if kind == "swept":
        case.k.x.array[:] **= 3
        case.fast = nps.Surrogate(case.problem)
        assert case.fast.sweeps
    x = torch.tensor(case.f.function_space.tabulate_dof_coordinates())
    inputs = {"sources": torch.cos(torch.pi * torch.arange(1, 6)[:, None] * x[:, 0])}
    if held:
        inputs["dirichlet"] = torch.sin(3 * x[:, 1])
    if kind == "coefficients":
        inputs["coefficients"] = torch.tensor(1 + case.x[:, :1].T * np.arange(5)[:, None])

    def run(inputs):
        u = case.fast(**inputs)
        return u, *torch.autograd.grad(u.square().sum(), list(inputs.values()))

    expected = run({name: each.clone().requires_grad_() for name, each in inputs.items()})
    inputs = {name: each.to(device).requires_grad_() for name, each in inputs.items()}
    run({name: 2 * each for name, each in inputs.items()})
    traffic.up = traffic.down = 0
    found = run(inputs)
    # Krylov steps move a few numbers for each row, and never a field.
    assert traffic.up + traffic.down < (30_000 if tolerance else 4_000) < inputs["sources"].nbytes
    for on_device, on_host in zip(found, expected, strict=True):
        assert on_device.device == device
        assert (on_device.cpu() - on_host).norm() < 1e-5 * on_host.norm()


@pytest.mark.parametrize("degree", [0, 1])
def test_readings_and_second_derivatives_on_the_device(place, degree):
    case = of_coefficient(degree, square(8), tolerance=1e-9)
    readings = case.fast.observe([[0.3, 0.4], [0.9, 0.8]])

    def run(device):
        f, k = (
            torch.tensor(x).to(device).requires_grad_() for x in (case.f.x.array, 1 + case.x[:, 0])
        )
        loss = readings(f, f, coefficients=k).square().sum() + readings(f, f).square().sum()
        loss += readings(f.expand(32, -1), f, coefficients=k).square().mean()
        first = torch.autograd.grad(loss, [f, k], create_graph=True)
        return torch.cat([*first, *torch.autograd.grad(first[1].square().sum(), [f, k])]).detach()

    found = run(place[0])
    assert found.device == place[0]
    assert torch.allclose(found.cpu(), run("cpu"), rtol=1e-5, atol=1e-10)


@pytest.mark.parametrize("asked", [False, True])
def test_one_vector_is_solved_on_the_cpu_unless_a_device_is_named(place, asked, monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    for module in (devices, surrogate):
        monkeypatch.setattr(module, "choose_device", lambda _: place[0])
    problem = build(1, square(16)).problem
    fast = nps.Surrogate(problem, device="cuda" if asked else None)
    assert error_of(fast.predict, problem) < 0.01 and error_of(fast.solve, problem) < 1e-8
    assert fast._placed().backend.on_host != asked


def test_a_batch_that_does_not_fit_goes_in_smaller_blocks():
    case = build(1, square(16))
    fast, sources = nps.Surrogate(case.problem), torch.rand(200, 289)
    with fake_device() as traffic:
        on_device = sources.to(DEVICE)
        fast(on_device[:1])
        traffic.largest = sources.nbytes
        assert torch.allclose(fast(on_device).cpu(), fast(sources), atol=1e-5)
        traffic.largest = 1000
        with pytest.raises(torch.OutOfMemoryError, match="fewer rows"):
            fast(on_device)


def test_training_steps_on_the_device_match_those_on_the_host(place):
    case, losses = Case(build(1, square(16)).problem, 20), []
    drawn = [torch.from_numpy(part).float() for part in case.draw(np.random.default_rng(0), 4)]
    for device in ("cpu", place[0]):
        model, data = load_model("general-2d").to(device), [part.to(device) for part in drawn]
        optimiser = torch.optim.SGD(model.parameters(), 1e-2, foreach=False)
        for _ in range(3):
            optimiser.zero_grad()
            u = case.predict(case.level(model), *data, 4)
            (loss := case.distance(u, 0.9 * u.detach() + 0.1 * data[0]).mean()).backward()
            optimiser.step()
        losses.append(loss.item())
    assert losses[0] == pytest.approx(losses[1], rel=1e-3)


@pytest.fixture
def four_gpus(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 4)


@pytest.mark.parametrize("variable", ["OMPI_COMM_WORLD_LOCAL_RANK", "MPI_LOCALRANKID"])
def test_each_rank_takes_the_gpu_of_its_local_rank(four_gpus, monkeypatch, variable):
    monkeypatch.setattr(devices, "_fault", lambda _: None)
    monkeypatch.setenv(variable, "6")
    assert devices.choose_device(None) == devices.choose_device("cuda") == torch.device("cuda:2")
    assert devices.choose_device("cuda:1") == torch.device("cuda:1")


@pytest.mark.skipif(torch.cuda.is_available(), reason="needs a torch that cannot use CUDA")
def test_an_unusable_gpu_gives_way_to_the_cpu_unless_it_was_asked_for(four_gpus):
    with pytest.warns(RuntimeWarning, match="cannot use cuda.*using the CPU"):
        assert devices.choose_device(None) == torch.device("cpu")
    with pytest.raises(ValueError, match="cannot use cuda"):
        devices.choose_device("cuda")
