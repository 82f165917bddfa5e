"""A pretend GPU: tensors that report the meta device but hold real values.

As a GPU's do, they refuse to mix with host tensors or to become NumPy arrays. Operations and waits are counted.
"""

import torch
from lightning.pytorch.accelerators import Accelerator
from lightning.pytorch.strategies import SingleDeviceStrategy
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map, tree_map_only

DEVICE, HOST, aten = torch.device("meta"), torch.device("cpu"), torch.ops.aten
INDEXING = (aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_)  # these take indices from the host
WAITING = (aten._local_scalar_dense, aten.nonzero, aten.equal, aten._linalg_eigh, aten._linalg_check_errors)


class Remote(torch.Tensor):
    def __new__(cls, values):
        with torch.inference_mode(values.is_inference()):
            layout = {"strides": values.stride(), "storage_offset": values.storage_offset(), "dtype": values.dtype}
            tensor = torch.Tensor._make_wrapper_subclass(cls, values.shape, device=DEVICE, **layout)
        tensor.held = values
        return tensor

    __torch_function__ = torch._C._disabled_torch_function_impl

    @classmethod
    def __torch_dispatch__(cls, operation, types, args=(), kwargs=None):
        raise RuntimeError(f"{operation} was given a tensor of a pretend GPU that is no longer open")

    def numpy(self, **_):
        raise TypeError("a tensor on a GPU cannot become a NumPy array")

    def tolist(self):
        return self.cpu().tolist()

    def __reduce_ex__(self, protocol):
        return self.held.__reduce_ex__(protocol)


class _Constructors(TorchFunctionMode):
    """torch.tensor(data, device=...) does not reach the dispatcher."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if function in (torch.tensor, torch.as_tensor) and torch.device(kwargs.get("device") or HOST) == DEVICE:
            return function(*args, **kwargs | {"device": None}).to(DEVICE)
        return function(*args, **kwargs)


class Pretend(TorchDispatchMode):
    """While this is open, DEVICE is the pretend GPU. Views are not counted: they launch nothing."""

    operations = waits = 0

    def __enter__(self):
        self.constructors = _Constructors().__enter__()
        return super().__enter__()

    def __exit__(self, *error):
        super().__exit__(*error)
        self.constructors.__exit__(*error)

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        kwargs, kind = dict(kwargs or {}), operation.overloadpacket
        tensors = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, torch.Tensor)]
        remote, target = [tensor for tensor in tensors if isinstance(tensor, Remote)], kwargs.get("device")
        if not remote and target != DEVICE:
            return operation(*args, **kwargs)
        hosted = [
            t
            for t in tensors
            if not isinstance(t, Remote) and t.ndim and (kind not in INDEXING or t.is_floating_point())
        ]
        if remote and kind is not aten.copy_ and (hosted or (kind in INDEXING and not isinstance(args[0], Remote))):
            raise RuntimeError(f"{operation} was given tensors on two devices")
        self.operations += not operation.is_view
        self.waits += kind in WAITING or target == HOST or (kind is aten.copy_ and not isinstance(args[0], Remote))
        if target is not None:
            kwargs["device"] = HOST
        args, kwargs = tree_map_only(Remote, lambda tensor: tensor.held, (args, kwargs))
        given = {} if operation.is_view else {id(getattr(tensor, "held", tensor)): tensor for tensor in tensors}

        def wrapped(result):
            if not isinstance(result, torch.Tensor) or target == HOST:
                return result
            return given[id(result)] if id(result) in given else Remote(result)

        return tree_map(wrapped, operation(*args, **kwargs))


class _Accelerator(Accelerator):
    setup_device = teardown = lambda *_: None
    parse_devices = staticmethod(lambda devices: devices)
    get_parallel_devices = staticmethod(lambda _: [DEVICE])
    auto_device_count = is_available = staticmethod(lambda: 1)
    name = staticmethod(lambda: "pretend")


def trainer_options():
    return {"accelerator": _Accelerator(), "strategy": SingleDeviceStrategy(DEVICE)}
