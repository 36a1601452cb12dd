"""From the loop's Python to an object file, by Numba."""

import math
import re
from collections.abc import Iterator
from itertools import count
from typing import Any, cast

import numba
import numpy as np
from llvmlite import binding, ir  # type: ignore[import-untyped]
from numba import types
from numba.extending import intrinsic, overload, register_jitable

from patternveil.engine.loop.compiling import (
    HELPERS,
    Entry,
    Group,
    Parameter,
    places_of,
    prefetch,
    trailing_zeros,
)

# `_nrt` is no documented option, but nothing else stops Numba from counting references to arrays.
# With that counting, four of the benchmark's five queries took 1.8 to 2.5 times as long.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "_nrt": False}
# Numba links these in, but the loop neither raises nor owns an array.
_FOR_RAISING_OR_FREEING = re.compile(r"_?Py|NRT_|numba_(gil_|unpickle|do_raise|runtime_build_exc)")

for _helper, _is_inlined in HELPERS.items():
    register_jitable(forceinline=_is_inlined, **_OPTIONS)(_helper)


def compiled(entry: Entry) -> Any:
    """A C function of one block of words, which it unpacks into the entry's arguments."""
    scope: dict[str, Any] = {
        "function": register_jitable(**_OPTIONS)(entry.function),
        "carray": numba.carray,  # type: ignore[attr-defined]
        "pointer": _pointer,
        "np": np,
    }
    places = count()
    call = f"function({', '.join(_unpacked(each, places, scope) for each in entry.parameters)})"
    has_result = entry.function.__annotations__["return"] is not None
    size = next(places)
    source = f"""
def unpack(block):
    words = carray(block, {size}, np.int64)
    {f"return {call}" if has_result else f"{call}; return 0"}
"""
    exec(source, scope)
    return numba.cfunc(types.int64(types.voidptr))(scope["unpack"])


def _unpacked(parameter: Parameter, places: Iterator[int], scope: dict[str, Any]) -> str:
    if parameter is None:
        return f"words[{next(places)}]"
    if isinstance(parameter, Group):
        scope[parameter.kind.__name__] = parameter.kind
        members = ", ".join(_unpacked(each, places, scope) for each in parameter.members)
        return f"{parameter.kind.__name__}({members})"
    address = f"pointer(words[{next(places)}])"
    shape = "".join(f"words[{next(places)}], " for _ in range(parameter.dimensions))
    return f"carray({address}, ({shape}), np.{parameter.dtype})"


@intrinsic
def _pointer(_: Any, address: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], context.get_value_type(types.voidptr))

    return types.voidptr(types.int64), generate


def object_file(callback: Any, machine: Any, symbol: str) -> bytes | None:
    """None if the code needs more than C's mathematics, and so cannot run without Numba."""
    module = binding.parse_assembly(callback.inspect_llvm())
    foreign = {each.name for each in module.functions if each.is_declaration}
    unreached = set(filter(_FOR_RAISING_OR_FREEING.match, foreign))
    if not all(name.startswith("llvm.") or hasattr(math, name) for name in foreign - unreached):
        return None
    traps = (
        f"define void @{name}() {{ call void @llvm.trap() unreachable }}" for name in unreached
    )
    module.link_in(binding.parse_assembly("\n".join(["declare void @llvm.trap()", *traps])))
    module.get_function(callback.native_name).name = symbol
    return bytes(machine.emit_object(module))


@intrinsic
def _prefetch(_: Any, address: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        byte_pointer, small = ir.IntType(8).as_pointer(), ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [byte_pointer, small, small, small])
        function = builder.module.declare_intrinsic("llvm.prefetch.p0", fnty=kind)
        pointer = builder.inttoptr(arguments[0], byte_pointer)
        builder.call(function, [pointer, *map(small, (1, 3, 1))])

    return types.void(types.int64), generate


@overload(prefetch, jit_options=cast(Any, {"forceinline": True, **_OPTIONS}))
def _prefetching(cells: Any, index: Any) -> Any:
    def implementation(cells: Any, index: Any) -> None:
        address = np.int64(cells.ctypes.data) + index * cells.itemsize
        _prefetch(address)  # type: ignore[call-arg]

    return implementation


@intrinsic
def _trailing_zeros(_: Any, word: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.cttz(arguments[0], ir.IntType(1)(0))

    return types.int64(types.int64), generate


@overload(trailing_zeros, jit_options=cast(Any, {"forceinline": True, **_OPTIONS}))
def _counting_zeros(word: Any) -> Any:
    def implementation(word: Any) -> Any:
        return _trailing_zeros(word)  # type: ignore[call-arg]

    return implementation


@intrinsic
def _places_of(_: Any, address: Any, byte: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector, first = ir.VectorType(ir.IntType(8), 64), ir.IntType(32)(0)
        text = builder.load(builder.inttoptr(arguments[0], vector.as_pointer()), align=1)
        one = builder.insert_element(
            vector(None), builder.trunc(arguments[1], ir.IntType(8)), first
        )
        each = builder.shuffle_vector(one, one, ir.VectorType(first.type, 64)(None))
        return builder.bitcast(builder.icmp_unsigned("==", text, each), ir.IntType(64))

    return types.int64(types.int64, types.int64), generate


@overload(places_of, jit_options=cast(Any, {"forceinline": True, **_OPTIONS}))
def _comparing(text: Any, at: Any, byte: Any) -> Any:
    def implementation(text: Any, at: Any, byte: Any) -> Any:
        return _places_of(np.int64(text.ctypes.data) + at, byte)  # type: ignore[call-arg]

    return implementation
