"""Every use of what torch has no public interface for.

Each is looked up once, and has a slower or more cautious stand-in. If any is ``missing``, there is
a warning, and nothing is compiled.
"""

import itertools
import pkgutil
import sys
import warnings
import weakref
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, nn
from torch import distributions as D
from torch.autograd import forward_ad
from torch.overrides import TorchFunctionMode
from torch.utils import _pytree

trees = _pytree  # nests of tensors. torch.func is built on it, so it needs no stand-in.
missing: list[str] = []


def _find(path: str, otherwise: Any = None) -> Any:
    try:
        return pkgutil.resolve_name(path)
    except (ImportError, AttributeError):
        missing.append(path.replace(":", "."))
        return otherwise


def _reader(path: str, otherwise: Callable[[Any], Any]) -> Callable[[Any], Any]:
    return found.__get__ if (found := _find(path)) else otherwise


def _attribute(example: Any, what: str, holds: Callable[[Any], bool]) -> str:
    """Return the name under which an example keeps something, whatever torch calls it."""
    for name, value in vars(example).items():
        if holds(value):
            return name
    missing.append(f"the {what} in a {type(example).__name__}")
    return what


def _fails(work: Callable[[], Any]) -> bool:
    try:
        work()
    except RuntimeError:
        return True
    return False


# Operations, as the dispatcher sees them

_MODE = _find("torch.utils._python_dispatch:TorchDispatchMode")
_SCHEMA = _find("torch:ops.aten.add.Tensor._schema")
SEES_OPERATIONS = bool(_MODE and _SCHEMA)
if TYPE_CHECKING:
    from torch.utils._python_dispatch import TorchDispatchMode as DispatchMode
else:
    DispatchMode = _MODE if SEES_OPERATIONS else nullcontext
dispatch_mode = _find("torch.utils._python_dispatch:_get_current_dispatch_mode", lambda: True)
unwatched = _find("torch.utils._python_dispatch:_disable_current_modes", nullcontext)


# Skips autograd's bookkeeping, even of views and versions. It only saves time, so it is not missed.
below_autograd = getattr(torch._C, "_AutoDispatchBelowADInplaceOrView", nullcontext)

# One launch for a list of tensors. They too only save time.
add_to_each = getattr(torch, "_foreach_add_", lambda a, b: [*map(Tensor.add_, a, b)])
copy_to_each = getattr(torch, "_foreach_copy_", lambda a, b: [*map(Tensor.copy_, a, b)])


def mutates(op: Any) -> bool:
    """Return whether an operation writes to an argument."""
    return op._schema.is_mutable


def reads_values(op: Any, args: Any) -> bool:
    """Return whether Python gets a tensor's entries from an operation, or a shape that they set."""
    if op.overloadpacket.__name__ == "index":
        return any(index is not None and index.dtype == torch.bool for index in args[1])
    return torch.Tag.data_dependent_output in op.tags or torch.Tag.dynamic_output_shape in op.tags


def written_by(op: Any, args: Any, kwargs: dict[str, Any]) -> list[Any]:
    """Return the arguments that a call of an operation writes to."""
    given = dict(zip(argument_names(op), args, strict=False)) | kwargs
    return [
        given.get(a.name) for a in op._schema.arguments if a.alias_info and a.alias_info.is_write
    ]


def returns_a_list(op: Any) -> bool:
    """Return whether an operation's one result is a list of tensors."""
    return any(isinstance(returned.type, torch.ListType) for returned in op._schema.returns)


def makes_new(op: Any) -> bool:
    """Return whether none of an operation's results is one of its arguments, or a view of one."""
    return all(returned.alias_info is None for returned in op._schema.returns)


def argument_names(op: Any) -> list[str]:
    """Return the names of an operation's arguments."""
    return [argument.name for argument in op._schema.arguments]


# Transforms


class _Plain(torch.autograd.Function):
    """A function without ``setup_context``, which every ``torch.func`` transform refuses."""

    @staticmethod
    def forward(ctx: Any) -> None:
        return None


_in_transform = _find("torch._C:_are_functorch_transforms_active", lambda: _fails(_Plain.apply))
_transforms = _find("torch._C:_functorch.get_interpreter_stack", list)
_HAS_LEVEL = _find("torch.autograd.forward_ad:_current_level") is not None
untransformed: Callable[[], AbstractContextManager[Any]]  # new tensors are plain in it
untransformed = _find("torch._C:_DisableFuncTorch", nullcontext)


def _in_forward_mode() -> bool:
    if _HAS_LEVEL:
        return forward_ad._current_level >= 0
    return not _fails(lambda: forward_ad.make_dual(*torch.zeros(2, device="cpu")))


def transformed() -> bool:
    """Return whether the caller is inside a ``torch.func`` transform or forward-mode AD."""
    return _in_transform() or _in_forward_mode()


def vmapped(tensor: Tensor) -> bool:
    """Return whether ``torch.vmap`` has batched a tensor, under any other transforms."""
    return torch.func.debug_unwrap(tensor).ndim > tensor.ndim


_is_batched_by_autograd = _find("torch._C:_functorch.is_legacy_batchedtensor", lambda tensor: False)
_no_transforms = _find(
    "torch._functorch.pyfunctorch:temporarily_clear_interpreter_stack", nullcontext
)
_leave_batch = _find("torch._C:_vmapmode_decrement_nesting", int)
_enter_batch = _find("torch._C:_vmapmode_increment_nesting", int)
_saving_hooks = _find("torch._C:_autograd._top_saved_tensors_default_hooks", lambda _: True)
_pop_saving_hooks = _find("torch._C:_autograd._pop_saved_tensors_default_hooks")
_push_saving_hooks = _find("torch._C:_autograd._push_saved_tensors_default_hooks")


def is_batched(seed: Tensor) -> bool:
    """Return whether a gradient is one of a batch, by ``vmap`` or by ``is_grads_batched``."""
    return _is_batched_by_autograd(seed) or vmapped(seed)


@contextmanager
def outside_vmap() -> Iterator[None]:
    """Step out of a batched backward pass, in which no random number may be drawn."""
    depth = _enter_batch() - 1
    for _ in range(depth + 1):
        _leave_batch()
    try:
        with _no_transforms():
            yield
    finally:
        for _ in range(depth):
            _enter_batch()


def saves_by_hooks() -> bool:
    """Return whether autograd saves tensors through hooks, as under ``torch.utils.checkpoint``."""
    return bool(_saving_hooks(True))


@contextmanager
def saving_plainly() -> Iterator[None]:
    """Set those hooks aside. A checkpoint must see the same tensors saved at each run."""
    hooks = []
    while _pop_saving_hooks and isinstance(pair := _saving_hooks(True), tuple):
        hooks.append(pair)
        _pop_saving_hooks()
    try:
        yield
    finally:
        for pair in reversed(hooks):
            _push_saving_hooks(*pair)


def differentiating() -> bool:
    """Return whether derivatives may be taken of what is computed now, in either mode."""
    return torch.is_grad_enabled() or _in_forward_mode()


def derivative_depth() -> int:
    """Count the derivative transforms, such as ``grad`` and ``jvp``, that the caller is inside."""
    if _transforms is list:  # each wraps a new tensor once
        depth, new = 0, torch.zeros((), device="cpu")
        while (inner := torch.func.debug_unwrap(new, recurse=False)) is not new:
            depth, new = depth + 1, inner
        return max(depth, _in_forward_mode())
    kinds = [level.key().name for level in _transforms() or ()]
    return kinds.count("Grad") + (kinds.count("Jvp") or _in_forward_mode())


# Tensors

_FAKE = _find("torch._subclasses.fake_tensor:FakeTensor", ())
_address = _reader("torch:UntypedStorage._cdata", id)
_hooks_of = _reader("torch:Tensor._backward_hooks", lambda tensor: None)
_ticks = itertools.count()
version_of = _reader("torch:Tensor._version", lambda tensor: next(_ticks))  # a write changes it
base_of = _reader("torch:Tensor._base", lambda tensor: None)  # what it is a view of
is_absent = _find("torch:Tensor._is_zerotensor", lambda tensor: False)  # autograd's zero


def is_fake(tensor: Tensor) -> bool:
    """Return whether a tensor is a fake one without values, as in ``torch.compile``."""
    return isinstance(tensor, _FAKE)


def storage_of(tensor: Tensor) -> int:
    """Return a number that a tensor shares with its views, and with no other living tensor."""
    return _address(torch.func.debug_unwrap(tensor).untyped_storage())


@contextmanager
def hooks_suspended(tensors: Sequence[Tensor]) -> Iterator[None]:
    """Keep the tensors' hooks and retained gradients from seeing a backward pass."""
    hooks = [(registered, dict(registered)) for registered in map(_hooks_of, tensors) if registered]
    retained = [(t, t.grad) for t in tensors if t.retains_grad]
    for registered, _ in hooks:
        registered.clear()
    for tensor, _ in retained:
        tensor.grad = None
    try:
        yield
    finally:
        for registered, saved in hooks:
            registered.update(saved)
        for tensor, gradient in retained:
            tensor.grad = gradient


# Modules

GLOBAL_HOOKS = [  # those that every module runs. A bare object cannot be guarded.
    _find(f"torch.nn.modules.module:_global_forward_{kind}", object())
    for kind in ("hooks", "pre_hooks")
]
_module = nn.Module()
_module.register_parameter("parameters_", None)
_module.register_buffer("buffers_", None)
_module.register_module("modules_", None)
_REGISTRIES = [
    _attribute(_module, kind, lambda v, kind=kind: isinstance(v, dict) and f"{kind}_" in v)  # type: ignore[misc]
    for kind in ("parameters", "buffers", "modules")
]


def registries(module: nn.Module) -> list[dict[str, Any]]:
    """Return the very dicts of a module's parameters, buffers and submodules."""
    return [vars(module).get(name, {}) for name in _REGISTRIES]


def replace_submodule(twin: nn.Module, name: str, submodule: nn.Module) -> None:
    """Give a module's shallow copy another submodule, and leave the original as it is."""
    vars(twin)[_REGISTRIES[2]] = registries(twin)[2] | {name: submodule}


# Distributions

CHECKS = frozenset((_find("torch:_is_all_true", Tensor.all), Tensor.__bool__))
_root = torch.eye(1, device="cpu")
_normal = D.MultivariateNormal(_root[0], scale_tril=_root, validate_args=False)
_weights = D.Categorical(_root[0], validate_args=False)
_mixture = D.MixtureSameFamily(_weights, _normal.expand((1,)), validate_args=False)
_exp = D.ExpTransform(cache_size=1)
_log = _exp.inv
BATCH_SHAPE = _attribute(_normal, "batch shape", lambda v: v is _normal.batch_shape)
SCALE_ROOT = _attribute(_normal, "Cholesky factor", lambda v: v is _root)
VALIDATES = _attribute(_normal, "validation flag", lambda v: v is False)
MIXTURE_WEIGHTS = _attribute(_mixture, "weights", lambda v: v is _weights)
INVERSE = _attribute(_exp, "inverse", lambda v: v is _log or isinstance(v, weakref.ref))
LAST_VALUES = _attribute(_exp, "cache", lambda v: v == (None, None))


def _checking_frame() -> Any:
    frame: Any = sys._getframe(3)
    while frame.f_code.co_name == "__torch_function__":
        frame = frame.f_back
    return frame


def scales_in_validation() -> Tensor | None:
    """Return the scales of a Gaussian, if one of ``CHECKS`` is validating them."""
    known: Any = _checking_frame().f_locals
    kind, value = (type(known.get("self")), known.get("param")), known.get("value")
    if kind == (D.MultivariateNormal, "scale_tril"):  # an entry above the diagonal counts as < 0
        return torch.where((value.triu(1) == 0).all(-1), value.diagonal(0, -2, -1), -1)
    return value if kind == (D.Normal, "scale") else None


def is_validation() -> bool:
    """Return whether one of ``CHECKS`` is how a distribution is validating an argument."""
    frame = _checking_frame()
    home, name = frame.f_globals.get("__name__", ""), frame.f_code.co_name
    named = name == "__init__" or "validate" in name or home == D.Distribution.__module__
    return named and home.startswith("torch.distributions.")


class _Listening(TorchFunctionMode):
    heard = False

    def __torch_function__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.heard |= op in CHECKS and is_validation()
        return op(*args, **(kwargs or {}))


with _Listening() as _listening:
    D.Normal(_root, _root, validate_args=True)
if not _listening.heard:
    missing.append("a known way to validate a distribution")


def lack() -> str | None:
    """Return what this torch lacks, with the remedy; or None."""
    if not missing:
        return None
    remedy = "Upgrade torchflow, or use torch 2.13."
    return f"torch {torch.__version__} lacks {', '.join(missing)}. {remedy}"


if missing:
    warnings.warn(
        f"torchflow runs eagerly, and more slowly: {lack()}", RuntimeWarning, stacklevel=2
    )
