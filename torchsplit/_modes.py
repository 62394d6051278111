"""What PyTorch's tracing and precision modes allow. Every private torch call is in this file."""

import contextlib
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor
from torch._subclasses.fake_tensor import is_fake, unset_fake_temporarily

# By default a value is stored once it needs five loads, which one gradient step exceeds. On the CPU
# that pass over memory costs more than working the value out again.
_RECOMPUTE = {
    "realize_reads_threshold": 32,
    "realize_acc_reads_threshold": 48,
    "realize_opcount_threshold": 300,
}


def readable(*tensors: Tensor) -> bool:
    """Say whether Python may branch on these values: not while tracing, on meta or under vmap."""
    if torch.compiler.is_compiling():
        return False
    if torch._C._get_dispatch_mode(torch._C._TorchDispatchModeKey.FAKE) is not None:
        return False
    return all(concrete(tensor) for tensor in tensors)


def concrete(tensor: Tensor) -> bool:
    """Say whether a tensor holds values, which may then be read `on_host`."""
    if torch.compiler.is_compiling():
        return False
    return not (tensor.is_meta or is_fake(tensor) or _is_mapped(tensor))


def transformed() -> bool:
    """Say whether the caller runs under `torch.compile`, `torch.export` or `torch.func`."""
    return torch.compiler.is_compiling() or torch._C._are_functorch_transforms_active()


def takes_custom_backward() -> bool:
    """Say whether a faster backward pass is of use. `torch.export` and `torch.func` do without."""
    if not torch.is_grad_enabled() or torch.compiler.is_exporting():
        return False
    return torch.compiler.is_compiling() or not transformed()


def _is_mapped(tensor: Tensor) -> bool:
    functorch = torch._C._functorch
    while functorch.is_functorch_wrapped_tensor(tensor):
        if functorch.is_batchedtensor(tensor):
            return True
        tensor = functorch.get_unwrapped(tensor)
    return False


def own_class(module: object) -> Any:
    """Return a module's class, seen through the proxy in which `torch.export` may wrap it."""
    cls = type(module)
    return cls.__bases__[1] if cls.__bases__[0].__name__ == "AttrProxy" else cls


def version(tensor: Tensor) -> int:
    """Return a counter that grows whenever the tensor is changed in place."""
    return 0 if tensor.is_inference() else tensor._version


def compile_variants(function: Any, limit: int, if_whole: Callable[[Any], Any]) -> Any:
    """Compile a function. Any graph that does all that it does is passed through `if_whole`."""

    def backend(graph: torch.fx.GraphModule, inputs: list[Any]) -> Any:
        whole = _is_whole(function)
        compiled = _inductor(graph, inputs)
        return if_whole(compiled) if whole else compiled

    compile_: Any = torch.compile  # Its annotations leave out `recompile_limit`.
    return compile_(function, dynamic=False, backend=backend, recompile_limit=limit)


def _is_whole(function: Any) -> bool:
    """Say whether the trace now ending took in all of a function, and left nothing for Python."""
    from torch._dynamo.symbolic_convert import InstructionTranslator
    from torch._dynamo.variables.base import AttributeMutationNew, ValueMutationNew

    trace = InstructionTranslator.current_tx()
    if trace.f_code is not function.__code__ or trace.output.compile_subgraph_reason.graph_break:
        return False
    changed = trace.output.side_effects._get_modified_vars()
    return all(type(v.mutation_type) in (AttributeMutationNew, ValueMutationNew) for v in changed)


def _inductor(graph: torch.fx.GraphModule, inputs: list[Any]) -> Any:
    """Compile as the default backend does, without its remarks."""
    on_cpu = all(x.is_cpu for x in inputs if isinstance(x, Tensor))
    with warnings.catch_warnings():
        # FFTs are left to the library kernels, and the real arithmetic between them is fused.
        warnings.filterwarnings("ignore", "Torchinductor does not support code generation")
        warnings.filterwarnings("ignore", category=DeprecationWarning)
        from torch._inductor.compile_fx import compile_fx

        return compile_fx(graph, inputs, config_patches=_RECOMPUTE if on_cpu else None)


def compiler_failure() -> type[Exception]:
    from torch._dynamo.exc import BackendCompilerFailed

    return BackendCompilerFailed


@contextlib.contextmanager
def on_host() -> Iterator[None]:
    """Compute on real CPU tensors, whatever mode and default device the caller has set."""
    with unset_fake_temporarily(), torch._C._DisableFuncTorch(), torch.device("cpu"):
        yield


def full_precision(like: Tensor) -> contextlib.AbstractContextManager[object]:
    """Turn off autocast and TF32, whose rounding would break adjoints and step bounds."""
    if like.is_meta:
        return contextlib.nullcontext()
    if like.is_cuda and not torch.compiler.is_compiling():
        return _ieee_on_cuda()
    return torch.autocast(like.device.type, enabled=False)


@contextlib.contextmanager
def _ieee_on_cuda() -> Iterator[None]:
    matmul, conv = torch.backends.cuda.matmul, torch.backends.cudnn.conv  # type: ignore[attr-defined]
    before = matmul.fp32_precision, conv.fp32_precision
    matmul.fp32_precision = conv.fp32_precision = "ieee"
    try:
        with torch.autocast("cuda", enabled=False):
            yield
    finally:
        matmul.fp32_precision, conv.fp32_precision = before
