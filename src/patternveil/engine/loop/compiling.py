"""How the loop's functions are compiled and cached."""

import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from llvmlite import ir  # type: ignore[import-untyped]
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from patternveil.query import automaton, numeric

Function = TypeVar("Function", bound=Callable[..., Any])

# Without Numba's runtime, passing an array costs no reference counting.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "_nrt": False}
_INTERNAL: dict[str, Any] = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, **_OPTIONS}
_SOURCES = [
    *sorted(Path(__file__).parent.glob("*.py")),
    *(Path(module.__file__ or "") for module in (automaton, numeric)),
]
_EDITION = zlib.crc32(b"".join(source.read_bytes() for source in _SOURCES))

INTEGER: Any = types.int64


def array(dtype: str = "int64", dimensions: int = 1, *, readonly: bool = False) -> Any:
    return types.Array(getattr(types, dtype), dimensions, "C", readonly=readonly)


def named_tuple(kind: Any, *members: Any) -> Any:
    """The type of a NamedTuple. One member stands for all, if they are alike."""
    if len(members) == 1:
        members *= len(kind._fields)
    return types.BaseTuple.from_types(members, kind)  # type: ignore[no-untyped-call]


def entry_point(*parameters: Any) -> Callable[[Function], Function]:
    """Compile for these parameter types alone, and keep the machine code on disk."""

    def compiled(function: Function) -> Function:
        # Numba notices a change only in the function's own file. The name covers its callees.
        function.__qualname__ += f"_{_EDITION:08x}"
        try:
            dispatcher = numba.njit([parameters], cache=True, **_OPTIONS)(function)
        except (RuntimeError, OSError):  # There is no folder that the cache can be written to.
            dispatcher = numba.njit([parameters], **_OPTIONS)(function)
        return cast(Function, dispatcher)

    return compiled


def subroutine(function: Function) -> Function:
    return cast(Function, numba.njit(**_INTERNAL)(function))


def inlined(function: Function) -> Function:
    return cast(Function, numba.njit(forceinline=True, **_INTERNAL)(function))


def _prefetch(_: Any, cells: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        data = context.make_array(cells)(context, builder, arguments[0]).data
        address = builder.bitcast(builder.gep(data, [arguments[1]]), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, *[cgutils.int32_t] * 3])
        function = builder.module.declare_intrinsic("llvm.prefetch.p0", fnty=kind)
        builder.call(function, [address, *map(cgutils.int32_t, (1, 3, 1))])

    return types.void(cells, index), generate


# Tells the CPU that `cells[index]` will soon be written. An index outside the array is harmless.
prefetch = cast(Callable[[Any, int], None], intrinsic(_prefetch))
