"""The machine code that numba made of a function, as plain data, and the same code as a function again.

Importing and starting numba takes longer than a day's step, and all of that is for compiling. To run what it compiled
before takes only LLVM's linker and some of numba's C extensions. This is the one file that knows numba's insides. With
a numba that is built otherwise it raises, and `compiled` falls back on numba's own cache.
"""

import builtins
import ctypes
import pickle
import sys
from collections.abc import Callable
from functools import cache
from importlib import import_module
from importlib.machinery import PathFinder
from importlib.util import find_spec, module_from_spec
from itertools import count
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

# The releases whose extensions have been seen to work without the package. Any other is imported, though not started.
SEPARABLE_RELEASES = ("0.68.",)
_NUMBER_TYPES = "int8 int16 int32 int64 uint8 uint16 uint32 uint64 float32 float64 complex64 complex128"
# Compiled code unpickles the classes of its results and errors with this function. numba's own would import numba.
_UNPICKLE = """
@loads = external global i8
declare i8* @PyBytes_FromStringAndSize(i8*, i64)
declare i8* @PyObject_CallOneArg(i8*, i8*)
declare void @Py_DecRef(i8*)

define i8* @numba_unpickle(i8* %start, i32 %length, i8* %digest) {
  %size = sext i32 %length to i64
  %pickled = call i8* @PyBytes_FromStringAndSize(i8* %start, i64 %size)
  %value = call i8* @PyObject_CallOneArg(i8* @loads, i8* %pickled)
  call void @Py_DecRef(i8* %pickled)
  ret i8* %value
}
"""
_loads = cache(pickle.loads)
_library_numbers = count()
_linked: list[object] = []  # Never unloaded: an array that compiled code made calls back into it when it is freed.


class MachineCode(NamedTuple):
    """One function, compiled for one set of argument types, with all that it calls."""

    object_file: bytes
    entry: str  # the symbol that Python calls
    environment: str  # the symbol that must point to the constants
    constants: list[Any]  # Python objects, such as the dtypes of results
    runtime: list[str]  # the symbols that it needs from elsewhere


def extract(dispatcher: Any, arguments: tuple[Any, ...]) -> MachineCode:
    """The code of a numba function that has been compiled for the types of these arguments."""
    result = dispatcher.overloads[tuple(map(dispatcher.typeof_pyval, arguments))]
    if result.library.has_dynamic_globals:
        raise ValueError("the code holds addresses that are good only in this process")
    module = result.library._final_module
    return MachineCode(
        object_file=result.library._get_compiled_object(),
        entry=result.fndesc.llvm_cpython_wrapper_name,
        environment=result.fndesc.env_name,
        constants=list(result.environment.consts),
        runtime=[each.name for each in (*module.functions, *module.global_variables) if each.is_declaration],
    )


def link(code: MachineCode, name: str) -> Callable[..., Any]:
    """The code as a function. It checks no types, so its arguments must have the fingerprint it was compiled for."""
    from llvmlite.binding import JITLibraryBuilder

    linker, runtime = _runtime()
    builder = JITLibraryBuilder().add_object_img(code.object_file).add_current_process()
    for symbol in runtime.keys() & code.runtime:
        builder.import_symbol(symbol, runtime[symbol])
    builder.export_symbol(code.entry).export_symbol(code.environment)
    library = builder.link(linker, f"{name}-{next(_library_numbers)}")
    functions = _extension("_dynfunc")
    environment = functions.Environment({})
    environment.consts.extend(code.constants)
    ctypes.c_void_p.from_address(library[code.environment]).value = id(environment)
    _linked.append((library, environment))
    return functions.make_function(sys.modules[__name__], name, "", library[code.entry], environment, None)


def fingerprinter() -> Callable[[Any], bytes]:
    """The function by which numba tells the types of arguments apart: dtypes, dimensions, layouts and so on."""
    if not _separable():
        return _extension("_dispatcher").compute_fingerprint
    # As it loads, this extension asks the package for another. An empty package answers, for that moment only.
    package = ModuleType("numba")
    vars(package)["_devicearray"] = devices = _extension("_devicearray")
    sys.modules.update({"numba": package, "numba._devicearray": devices})
    try:
        dispatch = _load_extension("_dispatcher")
    finally:
        del sys.modules["numba"], sys.modules["numba._devicearray"]
    # This connects it to NumPy. Fingerprints do not use the codes of types, and numba sets its own when it is imported.
    dispatch.typeof_init(type("Omitted", (), {}), dict.fromkeys(_NUMBER_TYPES.split(), 0))
    return dispatch.compute_fingerprint


def target() -> tuple[object, ...]:
    """What machine code is made by and for: the releases of numba and LLVM, this file, and the processor."""
    from llvmlite import __version__, binding

    sources = [path.read_bytes() for path in (_numba_folder() / "_version.py", Path(__file__))]
    return *sources, __version__, binding.get_host_cpu_name(), binding.get_host_cpu_features().flatten()


@cache
def _runtime() -> tuple[Any, dict[str, int]]:
    """A linker, and the addresses of the C functions that compiled code calls, by the names that numba gives them."""
    from llvmlite import binding

    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    linker = binding.create_lljit_compiler(suppress_errors=True)
    memory = _extension("core.runtime._nrt_python")
    memory.memsys_use_cpython_allocator()
    addresses = {name if name.startswith("_") else f"NRT_{name}": at for name, at in memory.c_helpers.items()}
    for helpers in ("_helperlib", "_dynfunc"):
        addresses |= {f"numba_{name}": at for name, at in _extension(helpers).c_helpers.items()}
    errors = (each for each in vars(builtins).values() if isinstance(each, type) and issubclass(each, BaseException))
    addresses |= {f"PyExc_{each.__name__}": id(each) for each in errors} | {"_Py_NoneStruct": id(None)}
    builder = binding.JITLibraryBuilder().add_ir(_UNPICKLE).add_current_process().import_symbol("loads", id(_loads))
    library = builder.export_symbol("numba_unpickle").link(linker, f"unpickle-{next(_library_numbers)}")
    _linked.append(library)
    return linker, addresses | {"numba_unpickle": library["numba_unpickle"]}


@cache
def _extension(name: str) -> ModuleType:
    """One of numba's C extensions, if possible without the package around it."""
    return _load_extension(name) if _separable() else import_module(f"numba.{name}")


def _separable() -> bool:
    version = (_numba_folder() / "_version.py").read_text()
    return "numba" not in sys.modules and any(f'"version": "{each}' in version for each in SEPARABLE_RELEASES)


def _load_extension(name: str) -> ModuleType:
    full_name = f"numba.{name}"
    spec = PathFinder.find_spec(full_name, [str(_numba_folder().joinpath(*name.split(".")[:-1]))])
    if spec is None or spec.loader is None:
        raise ImportError(f"there is no {full_name}")
    module = module_from_spec(spec)
    spec.loader.exec_module(module)
    sys.modules.pop(full_name, None)  # A later import of numba must find it in the usual way.
    return module


@cache
def _numba_folder() -> Path:
    spec = find_spec("numba")
    if spec is None or spec.origin is None:
        raise ImportError("numba is not installed")
    return Path(spec.origin).parent
