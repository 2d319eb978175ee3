"""The running loss's state, in the tools that save, load, average and copy a model."""

import copy
import warnings
from unittest import mock

import pytest
import torch
import torch.distributed.checkpoint as dcp
from streams import batches, pulls_on, same_state, state_of, streamed, trained
from support import assert_near, normal
from torch import nn
from torch.distributed.checkpoint.state_dict import get_model_state_dict, set_model_state_dict
from torch.optim.swa_utils import AveragedModel
from torch.utils.data import DataLoader, TensorDataset

from torch_lot import RunningOTLoss

dims = pytest.mark.parametrize("dim", [5, None])


def model_of(dim):
    return nn.ModuleDict({"layer": nn.Linear(5, 5), "loss": RunningOTLoss(4, dim=dim, memory=128, save_points=True)})


def assert_resumes(loaded, original):
    for x, y in batches(20, 16, 5, seed=1):
        assert torch.equal(pulls_on(loaded.train(), x, y), pulls_on(original, x, y))
    assert same_state(loaded.state_dict(), original.state_dict())


@pytest.mark.parametrize("options", [{}, {"classes": 7}])
@pytest.mark.parametrize("d", [5, 70])
def test_keys_are_fixed_from_birth_and_with_dim_so_are_shapes(options, d):
    loss, labels = RunningOTLoss(dim=d, **options), [torch.arange(16) % 7] * 2 if options else None
    born = {name: (each.shape, each.dtype) for name, each in loss.state_dict().items()}
    for x, y in batches(5, 16, d):
        loss(x, y, labels=labels)
    assert born == {name: (each.shape, each.dtype) for name, each in loss.named_buffers()}
    assert list(born) == list(RunningOTLoss(**options).state_dict())


@dims
@pytest.mark.filterwarnings("ignore:torch.distributed is")
def test_a_distributed_checkpoint(tmp_path, dim):
    model, fresh = model_of(dim), model_of(dim)
    trained(model["loss"])
    dcp.save(get_model_state_dict(model), checkpoint_id=tmp_path)
    state = get_model_state_dict(fresh)
    if dim is None:
        with pytest.raises(dcp.CheckpointException, match="Size mismatch"):
            dcp.load(state, checkpoint_id=tmp_path)
        return
    dcp.load(state, checkpoint_id=tmp_path)
    set_model_state_dict(fresh, state)
    assert_resumes(fresh["loss"], model["loss"])


@dims
@pytest.mark.left_out
def test_hugging_faces_from_pretrained(tmp_path, dim):
    from transformers import PretrainedConfig, PreTrainedModel

    class Model(PreTrainedModel):
        config_class = PretrainedConfig

        def __init__(self, config):
            super().__init__(config)
            self.layer = nn.Linear(5, 5)
            self.loss = RunningOTLoss(4, dim=dim, memory=128, save_points=True) if config.has_loss else None
            self.post_init()

    model = Model(PretrainedConfig(has_loss=True))
    trained(model.loss)
    model.save_pretrained(tmp_path / "with")
    if dim is None:
        with pytest.raises(RuntimeError, match="mismatch"):
            Model.from_pretrained(tmp_path / "with")
        return
    halved = Model.from_pretrained(tmp_path / "with", dtype=torch.bfloat16)
    assert_near(halved.loss(normal(64, 5)), copy.deepcopy(model.loss).eval()(normal(64, 5)), 0.03)
    assert_resumes(Model.from_pretrained(tmp_path / "with").loss, model.loss)
    Model(PretrainedConfig(has_loss=False)).save_pretrained(tmp_path / "without")
    assert_resumes(Model.from_pretrained(tmp_path / "without", has_loss=True).loss, model_of(dim)["loss"])


@dims
@pytest.mark.left_out
def test_lightning_resumes_bit_for_bit(tmp_path, dim):
    import lightning

    class Module(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            torch.manual_seed(0)
            self.parts = model_of(dim)

        def training_step(self, batch, _):
            return self.parts["loss"](self.parts["layer"](batch[0]), batch[1])

        validation_step = training_step

        def configure_optimizers(self):
            return torch.optim.SGD(self.parameters(), 0.02)

    def fitted(epochs, **options):
        loader = DataLoader(TensorDataset(*normal(2, 160, 5)), 16)
        quiet = dict(logger=False, enable_checkpointing=False, enable_progress_bar=False, enable_model_summary=False)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            trainer = lightning.Trainer(accelerator="cpu", max_epochs=epochs, **quiet)
            trainer.fit(Module(), loader, loader, **options)
        return trainer

    fitted(1).save_checkpoint(path := tmp_path / "saved.ckpt")
    assert same_state(fitted(3, ckpt_path=path).model.state_dict(), fitted(3).model.state_dict())


@dims
@pytest.mark.parametrize("save_points", [False, True])
def test_an_average_that_zips_two_state_dicts(dim, save_points):
    (model := model_of(dim))["loss"].save_points = save_points
    average = copy.deepcopy(model).eval()

    def update():
        for mean, each in zip(average.state_dict().values(), model.state_dict().values(), strict=True):
            mean.copy_(0.9 * mean + 0.1 * each)

    for x, y in batches(100, 16, 5):
        model["loss"](x, y + 2)
        if dim is None:
            with pytest.raises(RuntimeError, match="size"):
                update()
            return
        update()
    assert_near(average["loss"](normal(400, 5)), 20, 0.15)


@dims
@pytest.mark.parametrize("is_fitted", [False, True])
def test_an_averaged_model_validates_rightly(dim, is_fitted):
    model = model_of(dim)
    average, (x, y) = AveragedModel(model, use_buffers=True).eval(), normal(2, 400, 5)
    if is_fitted:
        model["loss"].fit(normal(2000, 5, seed=3) + 2)
    for pair in batches(60, 16, 5):
        model["loss"](pair[0], None if is_fitted else pair[1] + 2)
        if dim is None:
            with pytest.raises(RuntimeError, match="size"):
                average.update_parameters(model)
            return
        average.update_parameters(model)
    assert average.module["loss"](x, y) == RunningOTLoss(4).eval()(x, y)
    assert_near(average.module["loss"](x), 20, 0.15)


def test_data_parallel_is_refused_in_training():
    loss, (x, y) = trained(), normal(2, 16, 5)
    replica = loss._replicate_for_data_parallel()  # what DataParallel calls for each GPU
    with pytest.raises(RuntimeError, match="inside DataParallel, whose copies forget"):
        replica(x, y)
    assert replica.eval()(x, y) == loss.eval()(x, y)


def test_capture_in_a_cuda_graph_is_refused():
    with (
        mock.patch("torch.cuda.is_current_stream_capturing", lambda: True),
        pytest.raises(RuntimeError, match="CUDA graph"),
    ):
        trained()._refuse_to_lose_count(torch.device("cuda"))


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
@pytest.mark.parametrize("assign", [False, True])
@pytest.mark.parametrize("scale", [1, 1000])
def test_a_checkpoint_that_was_cast_to_half(dtype, assign, scale):
    loss, fresh = RunningOTLoss(4, memory=128, save_points=True), RunningOTLoss(4, memory=128)
    streamed(loss, scale * batches(40, 16, 5), of_y=lambda y: 2 * y + scale)
    fresh.load_state_dict(
        {name: each.to(dtype) if each.is_floating_point() else each for name, each in state_of(loss).items()},
        assign=assign,
    )
    found, wanted = (
        streamed(each, scale * batches(200, 16, 5, seed=1), of_y=lambda y: 2 * y + scale) for each in (fresh, loss)
    )
    assert found.isfinite().all()
    start = 0 if scale == 1 else 150  # float16 cannot hold the variances, which must be learnt again
    assert_near(found[start:], wanted[start:], 0.05)


def test_a_checkpoint_from_the_host_goes_to_the_modules_device(device):
    loss = RunningOTLoss(4, memory=128).to(device)
    loss.load_state_dict(trained().state_dict())
    assert {each.device for each in loss.buffers()} == {device}


def test_fit_moves_a_loaders_batches_to_the_modules_device(device):
    loss = RunningOTLoss(4).to(device).fit(DataLoader(normal(300, 3), 64))
    assert {each.device for each in loss.buffers()} == {device}


def test_a_module_that_was_built_on_meta_starts_blank():
    with torch.device("meta"):
        loss = RunningOTLoss(4, dim=5, memory=128, save_points=True)
    for each in loss.to_empty(device="cpu").buffers():
        each.fill_(77)
    assert_resumes(loss, model_of(5)["loss"])


def test_float32_alone_is_as_good_on_a_steep_spectrum():
    """Feature k has a spread of 1 / k."""
    pairs, pulls = batches(100, 64, 48, dtype=torch.float64) / torch.arange(1, 49), []
    for dtype in torch.float32, torch.float64:
        loss = RunningOTLoss(1)
        pulls.append([pulls_on(loss, x, 1.5 * y.roll(1, 1)) for x, y in pairs.to(dtype)][-1])
    assert_near(*pulls, 1e-3)
