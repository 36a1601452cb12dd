"""Loading the loop's machine code, which is compiled once for each machine.

Numba's own cache needs Numba, whose start takes longer than matching a million rows. An object
file needs only llvmlite.
"""

import ctypes
import logging
import sys
from functools import cache
from hashlib import sha256
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import Any

import llvmlite  # type: ignore[import-untyped]
from llvmlite import binding

from patternveil.caches import cache_name, fetch, keep
from patternveil.engine.loop.compiling import ENTRIES, Entry
from patternveil.events.globe import EARTH_RADIUS_METRES
from patternveil.query.automaton import AT_LATER_ROW, AT_PARTITION_START, Accepts

SYMBOL = "entry"
_PROTOTYPE = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_void_p)
_FOREIGN_CONSTANTS = EARTH_RADIUS_METRES, AT_LATER_ROW, AT_PARTITION_START, list(Accepts)
_MODULES_WITH_ENTRIES = ("instants", "joining", "records", "search", "splitting")
# Machine code is freed with its owner.
_owners: list[object] = []


def load(may_compile: bool) -> bool:
    """Give every entry its machine code. False if some is not on disk, and may not be compiled."""
    for module in _MODULES_WITH_ENTRIES:
        import_module(f"{__package__}.{module}")
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    names = {entry: _file_name(entry) for entry in ENTRIES if entry.machine_code is None}
    objects = {entry: fetch(name) for entry, name in names.items()}
    if lacking := [entry for entry, code in objects.items() if code is None]:
        if not may_compile:
            return False
        log = logging.getLogger("patternveil.progress")
        log.info("Compiling the matcher. This is done once, and takes some 25 seconds.")
        from patternveil.engine.loop.translating import compiled, object_file

        for number, entry in enumerate(lacking, start=1):
            log.info("  %d of %d: %s", number, len(lacking), entry.function.__name__)
            callback = compiled(entry)
            objects[entry] = code = object_file(callback, _machine(), SYMBOL)
            if code:
                keep(names[entry], code)
            else:
                _owners.append(callback)
                entry.machine_code = _PROTOTYPE(callback.address)
    for entry, code in objects.items():
        if code:
            entry.machine_code = _PROTOTYPE(_linked(code))
    return True


def _linked(code: bytes) -> int:
    engine = binding.create_mcjit_compiler(binding.parse_assembly(""), _machine())
    engine.add_object_file(binding.ObjectFileRef.from_data(code))
    engine.finalize_object()
    _owners.append(engine)
    return int(engine.get_function_address(SYMBOL))


@cache
def _processor() -> dict[str, str]:
    try:
        features = binding.get_host_cpu_features().flatten()
    except RuntimeError:  # LLVM cannot tell them on every system.
        features = ""
    return {"cpu": binding.get_host_cpu_name(), "features": features}


def _machine() -> Any:
    target = binding.Target.from_triple(binding.get_process_triple())
    return target.create_target_machine(**_processor(), opt=3, jit=True)


def _file_name(entry: Entry) -> str:
    home = Path(__file__)
    modules = sorted(_modules_used(entry.function.__module__))
    paths = [home, home.with_name("translating.py"), *modules]
    machine = binding.get_process_triple(), _processor(), llvmlite.__version__
    sources = list(map(_digest_of, paths))
    return cache_name(entry.function.__name__, machine, sources, _FOREIGN_CONSTANTS)


@cache
def _digest_of(path: Path) -> bytes:
    return sha256(path.read_bytes()).digest()


@cache
def _modules_used(name: str) -> frozenset[Path]:
    """The files of a module of the loop, and of those that it imports."""
    module = sys.modules[name]
    homes = {
        each.__name__ if isinstance(each, ModuleType) else getattr(each, "__module__", "")
        for each in vars(module).values()
    }
    used = (_modules_used(home) for home in homes - {name} if home.startswith(f"{__package__}."))
    # Constants do not tell their module.
    own = Path(module.__file__ or ""), Path(__file__).with_name("layout.py")
    return frozenset(own).union(*used)
