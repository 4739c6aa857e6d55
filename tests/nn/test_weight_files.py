import json
from pathlib import Path

import pytest
import safetensors.torch
import torch
from support import shared_file

from npsolver_fenics.nn import DirectConfig, DirectModel, import_checkpoint, load_model, save_model
from npsolver_fenics.nn.inputs import DirectInputs

KEY = "npsolver weight file"


@pytest.fixture
def saved(tmp_path):
    model = DirectModel(DirectConfig.sized("random-bc", enriched=True, width=8))
    save_model(model, tmp_path / "model.safetensors", "npsolver train")
    return model, tmp_path / "model.safetensors"


@pytest.fixture
def reference(tmp_path):
    data = safetensors.torch.load_file(shared_file("reference_network.safetensors"))
    state = {k.removeprefix("state."): v for k, v in data.items() if k.startswith("state.")}
    torch.save({"model_state_dict": state, "optimizer_state_dict": {}}, tmp_path / "theirs.pth")
    return data, tmp_path / "theirs.pth"


def test_an_imported_checkpoint_reproduces_the_authors_network(reference, tmp_path):
    data, checkpoint = reference
    save_model(import_checkpoint(checkpoint, "plate"), tmp_path / "ours.safetensors", "import")
    model = load_model(tmp_path / "ours.safetensors")
    x, f, boundary = (data[f"input.{name}"][None] for name in ("x", "f", "boundary"))
    cells, faces = torch.ones_like(x[..., 0]), torch.ones_like(boundary[..., 0])
    y, dirichlet, values = boundary[..., :2], boundary[..., 3], boundary[..., 4]
    u = model(DirectInputs(x, cells, cells, -f[..., 0], y, 0 * y, faces, dirichlet, values))
    torch.testing.assert_close(u, data["output.u"].T, rtol=0, atol=1e-10)


def test_a_checkpoint_of_another_task_is_refused(reference):
    with pytest.raises(ValueError, match="'dirichlet' has"):
        import_checkpoint(reference[1], "dirichlet")


def test_no_reader_runs_a_pickle(tmp_path):
    class Touch:
        def __reduce__(self):
            return Path.touch, (tmp_path / "ran",)

    torch.save({"model_state_dict": Touch()}, tmp_path / "theirs.pth")
    with pytest.raises(ValueError, match="tensors and plain data"):
        import_checkpoint(tmp_path / "theirs.pth", "plate")
    with pytest.raises(ValueError, match="not a safetensors file"):
        load_model(tmp_path / "theirs.pth")
    assert not (tmp_path / "ran").exists()


def test_a_model_comes_back_as_it_was_saved(saved):
    model, path = saved
    stream = torch.get_rng_state()
    loaded = load_model(path)
    assert (loaded.config, loaded.provenance) == (model.config, "npsolver train")
    torch.testing.assert_close(loaded.state_dict(), model.state_dict(), rtol=0, atol=0)
    assert torch.equal(stream, torch.get_rng_state())


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda tensors, record: record.update(format=2), "format 2.*upgrade"),
        (lambda tensors, record: record.update(kind="spectral"), "unknown kind 'spectral'"),
        (lambda tensors, record: record.update(config=3), "damaged"),
        (lambda tensors, record: record["config"]["backbone"].update(width=16), "damaged"),
        (lambda tensors, record: record.pop("format"), "damaged"),
        (lambda tensors, record: tensors.pop("backbone.head.bias"), "damaged.*head.bias"),
        (lambda tensors, record: tensors["backbone.head.bias"].fill_(torch.nan), "not finite"),
    ],
)
def test_a_spoiled_file_is_refused_with_the_cause(saved, spoil, message):
    model, path = saved
    with safetensors.safe_open(path, "pt") as file:
        record = json.loads(file.metadata()[KEY])
    tensors = model.state_dict()
    spoil(tensors, record)
    safetensors.torch.save_file(tensors, path, {KEY: json.dumps(record)})
    with pytest.raises(ValueError, match=message):
        load_model(path)


def test_truncated_foreign_and_missing_files_are_refused(saved):
    model, path = saved
    path.write_bytes(path.read_bytes()[:-9])
    with pytest.raises(ValueError, match="damaged"):
        load_model(path)
    safetensors.torch.save_file(model.state_dict(), path)
    with pytest.raises(ValueError, match="not a weight file of npsolver-fenics"):
        load_model(path)
    with pytest.raises(FileNotFoundError, match="general-4d is neither"):
        load_model("general-4d")


def test_weights_that_are_not_finite_never_replace_a_file(saved):
    model, path = saved
    before = path.read_bytes()
    torch.nn.init.constant_(model.backbone.head.bias, torch.inf)
    with pytest.raises(ValueError, match="not finite"):
        save_model(model, path, "npsolver train")
    assert path.read_bytes() == before
