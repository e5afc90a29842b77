"""Every operation's devices, with "meta" standing in for a GPU that has no float64."""

import re
from functools import cache
from pathlib import Path

import pytest
import torch
import torchgen
from numpy.testing import assert_allclose, assert_array_equal
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import quantile_ensemble as qe
from quantile_ensemble.nn import _trainer
from quantile_ensemble.nn._net import QuantileNet
from quantile_ensemble.nn._networks import _portable_ndtri
from quantile_ensemble.nn._runtime import find_device
from tests.helpers import LEVELS, NormalModel, fresh, linear_data

aten = torch.ops.aten


class StrictDevices(TorchDispatchMode):
    """Refuses what a real GPU would, and makes up the values that "meta" lacks."""

    def __init__(self):
        super().__init__()
        self.devices, self.on_device = set(), set()

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        tensors = [t for t in tree_leaves((args, kwargs)) if torch.is_tensor(t)]
        devices = {t.device.type for t in tensors if t.ndim or t.is_meta}
        assert len(devices) <= 1, f"{operation} mixes devices"
        if devices == {"meta"}:
            self.on_device.add(operation.__name__.removesuffix(".default"))
        if devices == {"meta"} and operation is aten._local_scalar_dense.default:
            return False if args[0].dtype == torch.bool else 1.0
        if operation is aten._to_copy.default and args[0].is_meta:
            assert kwargs.get("dtype") != torch.float64, "float64 on the device"
            if str(kwargs.get("device")) == "cpu":
                return torch.zeros_like(args[0], device="cpu")
        result = operation(*args, **kwargs)
        for tensor in filter(torch.is_tensor, tree_leaves(result)):
            assert not (tensor.is_meta and tensor.dtype == torch.float64), operation
        if operation in (aten.mean.default, aten.mean.dim):
            self.devices |= devices
        return result


@cache
def operator_entries():
    path = Path(torchgen.__file__).parent / "packaged/ATen/native/native_functions.yaml"
    return {
        entry.split("(")[0]: entry for entry in path.read_text().split("\n- func: ")
    }


def has_kernel(operator, backend):
    """Look an operator up in the table from which torch itself is built."""
    entry = operator_entries()[operator]
    # The CUDA kernel of a "ufunc", such as add, is generated and not listed.
    generated = "|ufunc_inner_loop" if backend == "CUDA" else ""
    if re.search(rf"\b({backend}|Composite\w+{generated})[,:]", entry):
        return True
    delegate = re.search(r"structured_delegate: (\S+)", entry)
    return has_kernel(delegate[1], backend) if delegate else "dispatch:" not in entry


def test_the_check_sees_a_missing_kernel():
    assert has_kernel("special_ndtri", "CUDA")
    assert not has_kernel("special_ndtri", "MPS")


def test_the_normal_scores_of_other_devices_are_the_cpus():
    levels = torch.linspace(1e-4, 1 - 1e-4, 999)
    assert_allclose(_portable_ndtri(levels), torch.special.ndtri(levels), atol=1e-4)


def test_the_check_sees_a_stray_tensor():
    with StrictDevices(), pytest.raises(AssertionError, match="mixes"):
        torch.ones(2, device="meta").index_select(0, torch.tensor([0]))
    with StrictDevices(), pytest.raises(AssertionError, match="float64"):
        torch.ones(2, device="meta").double()


@pytest.mark.parametrize(
    "model",
    [
        qe.ConditionalGaussianRegressor(dropout=0.1),
        qe.SimultaneousQuantileRegressor(validation_fraction=None),
        qe.DeepQuantileRegressor(end_to_end=True, adaptive_margin=False),
        qe.DeepQuantileRegressor(end_to_end=True, isotonic="pava"),
        qe.DeepQuantileRegressor(end_to_end=True, isotonic="minmax"),
        qe.DeepQuantileRegressor(n_copies=3, validation_fraction=0.3),
        qe.DistilledQuantileRegressor(NormalModel(), [1, 0, 0], n_perturbed=50),
        qe.GlobalAggregator(granularity="fine"),
        qe.LocalAggregator(granularity="coarse"),
        qe.DeepQuantileAggregator(),
        qe.DeepQuantileAggregator(head="dense"),
    ],
)
def test_training_stays_on_its_device_and_prediction_on_the_cpu(model):
    X, y = linear_data()
    with StrictDevices() as training:
        model = fresh(model, device="meta", max_steps=2, quantiles=LEVELS).fit(X, y)
    with StrictDevices() as predicting:
        model.predict_quantiles(X, [0.3, 0.5])
    assert "meta" in training.devices
    for backend in ("CUDA", "MPS"):
        assert not [op for op in training.on_device if not has_kernel(op, backend)]
    in_numpy = isinstance(model, qe.DistilledQuantileRegressor)
    assert predicting.devices == (set() if in_numpy else {"cpu"})


def test_a_device_is_looked_for_only_where_the_model_trains():
    net = qe.DeepQuantileRegressor(device="cuda:99")
    stack = qe.StackingQuantileRegressor([("net", net)])
    stack._check_parameters()  # A Dask client may lack the GPU that its workers have.
    with pytest.raises(ValueError, match=r"'net'.*not available"):
        stack.fit(*linear_data())


class Transfers(StrictDevices):
    """Counts the uploads to the device, and the waits for it."""

    n_uploads = n_waits = 0

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        if operation in (aten._to_copy.default, aten._local_scalar_dense.default):
            target = str((kwargs or {}).get("device"))
            is_read = operation is aten._local_scalar_dense.default
            self.n_uploads += not args[0].is_meta and target == "meta"
            self.n_waits += args[0].is_meta and (is_read or target == "cpu")
        return super().__torch_dispatch__(operation, types, args, kwargs)


@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    [
        qe.SimultaneousQuantileRegressor(dropout=0.1),
        qe.DeepQuantileRegressor(n_copies=3),
        qe.DeepQuantileAggregator(),
    ],
)
def test_more_steps_in_an_epoch_need_no_more_transfers(model):
    counts = []
    for max_steps in (20, 60):
        with Transfers() as seen:
            net = fresh(model, device="meta", max_steps=max_steps, quantiles=LEVELS)
            assert len(net.set_params(patience=99).fit(*linear_data()).history_) == 20
        counts.append((seen.n_uploads, seen.n_waits))
    assert counts[0] == counts[1]
    assert min(counts[0]) >= 20


LARGE = qe.DeepQuantileRegressor(
    width=700, batch_size=128, max_steps=2, n_copies=1, random_state=0
)


def test_a_small_net_does_not_try_the_card(monkeypatch):
    monkeypatch.setattr("torch.cuda.is_available", lambda: True)
    assert fresh(LARGE, width=64).fit(*linear_data()).device_ == "cpu"


def test_a_large_net_takes_a_card_that_works(monkeypatch):
    monkeypatch.setattr("torch.cuda.is_available", lambda: True)
    devices = {"cuda": torch.device("meta")}
    monkeypatch.setattr(_trainer, "find_device", devices.get)
    with StrictDevices():
        assert fresh(LARGE).fit(*linear_data()).device_ == "meta"


@pytest.mark.parametrize("failure", ["missing", "full"])
def test_a_failing_card_leaves_a_large_net_to_the_cpu(monkeypatch, failure):
    X, y = linear_data()
    expected = fresh(LARGE, device="cpu").fit(X, y).predict_quantiles(X)
    monkeypatch.setattr("torch.cuda.is_available", lambda: True)
    if failure == "full":  # In the middle of the training, which the CPU stands in for.
        errors, train = [torch.cuda.OutOfMemoryError("full")], QuantileNet.on_epoch_end

        def fail_once(*arguments, **options):
            if errors:
                raise errors.pop()
            train(*arguments, **options)

        monkeypatch.setattr(_trainer, "find_device", lambda _: torch.device("cpu"))
        monkeypatch.setattr(QuantileNet, "on_epoch_end", fail_once)
    else:
        monkeypatch.setattr(
            _trainer,
            "find_device",
            lambda name: find_device(name.replace("cuda", "cuda:99")),
        )
    with pytest.warns(UserWarning, match="GPU failed.*(full|not available)"):
        net = fresh(LARGE).fit(X, y)
    assert net.device_ == "cpu"
    assert_array_equal(net.predict_quantiles(X), expected)
