"""The loop's functions run as plain Python at first, and as machine code once that pays.

So each must mean the same in both: integers wrap at 64 bits, no index is out of range, and nothing
raises or allocates.
"""

import ctypes
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np

Function = TypeVar("Function", bound=Callable[..., Any])

# A unit of work is a row stored or a step of a search. Plain Python does this many in about the
# time that loading the machine code takes, and in about a second.
WORK_BEFORE_LOADING = 10_000
WORK_BEFORE_COMPILING = 200_000


class Array(NamedTuple):
    dtype: np.dtype[Any]
    dimensions: int


class Group(NamedTuple):
    """A NamedTuple of parameters."""

    kind: Any
    members: tuple["Parameter", ...]


Parameter = Array | Group | None
INTEGER = None


def array(dtype: str = "int64", dimensions: int = 1) -> Array:
    return Array(np.dtype(dtype), dimensions)


def named_tuple(kind: Any, *members: Parameter) -> Group:
    """One member stands for all, if they are alike."""
    return Group(kind, members * len(kind._fields) if len(members) == 1 else members)


class Entry:
    """A function that Python calls. Its machine code gets all arguments in one block of words."""

    def __init__(self, function: Callable[..., Any], parameters: Sequence[Parameter]) -> None:
        self.function = function
        self.parameters = parameters
        self.machine_code: Callable[[Any], int] | None = None

    def __call__(self, *arguments: Any) -> Any:
        if not switch.is_on:
            with np.errstate(all="ignore"):
                return self.function(*arguments)
        return self.bound(*arguments)()

    def bound(self, *arguments: Any) -> Callable[..., int]:
        """The machine code, for cheap calls on the same arrays. It takes the last integers."""
        assert self.machine_code
        machine_code, given = self.machine_code, len(arguments)
        words = list(_words(self.parameters[:given], arguments))
        block: Any = (ctypes.c_int64 * (len(words) + len(self.parameters) - given))(*words)
        block.arrays = arguments  # They must live as long as their addresses do.
        rest = slice(len(words), None)

        def call(*integers: int) -> int:
            block[rest] = integers
            return machine_code(block)

        return call


def _words(parameters: Sequence[Parameter], arguments: Sequence[Any]) -> Iterator[int]:
    """An array is its address and then its shape."""
    for parameter, given in zip(parameters, arguments, strict=True):
        if parameter is None:
            yield given
        elif isinstance(parameter, Group):
            yield from _words(parameter.members, given)
        elif (given.dtype, given.ndim) == parameter and given.flags.c_contiguous:
            yield given.ctypes.data
            yield from given.shape
        else:
            raise TypeError(f"the loop needs a contiguous {parameter}")


ENTRIES: list[Entry] = []
# The functions that only the loop calls, each with whether it is to be inlined.
HELPERS: dict[Callable[..., Any], bool] = {}


def entry_point(*parameters: Parameter) -> Callable[[Function], Function]:
    def declared(function: Function) -> Function:
        ENTRIES.append(Entry(function, parameters))
        return cast(Function, ENTRIES[-1])

    return declared


def subroutine(function: Function) -> Function:
    HELPERS[function] = False
    return function


def inlined(function: Function) -> Function:
    HELPERS[function] = True
    return function


def prefetch(cells: Any, index: int) -> None:
    """Tells the CPU that `cells[index]` will soon be written. Any index is harmless."""


def places_of(text: Any, at: int, byte: int) -> Any:
    """A word with a bit for each of the 64 bytes from `at` on, which is set if it is this byte."""
    return np.packbits(text[at : at + 64] == byte, bitorder="little").view("<i8")[0]


def trailing_zeros(word: int) -> int:
    """The bits below the lowest that is set, and so 64 for 0."""
    return ((~int(word) & int(word) - 1) % 2**64).bit_length()


class Switch:
    """Counts the work of the whole process, since planners make thousands of small calls."""

    def __init__(self) -> None:
        self.is_on = False
        self._work = 0
        self._limit = WORK_BEFORE_LOADING
        self._lock = threading.Lock()

    @property
    def work_left(self) -> int:
        return max(self._limit - self._work, 0)

    def count(self, work: int) -> bool:
        """Take note of work that is done or about to be. True if machine code runs from now on."""
        if not self.is_on:
            self._work += work
            if self._work > self._limit:
                self.turn_on(may_compile=self._work > WORK_BEFORE_COMPILING)
        return self.is_on

    def turn_on(self, may_compile: bool = True) -> bool:
        from patternveil.engine.loop.machine_code import load

        with self._lock:
            self.is_on = self.is_on or load(may_compile)
            self._limit = WORK_BEFORE_COMPILING
        return self.is_on


switch = Switch()
