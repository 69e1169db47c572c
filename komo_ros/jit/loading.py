"""Loads a kernel from Numba's cache without the two things that only compiling needs, which take most of the time.

One is the compiler's tables of all that it can translate. The other is the kernel's LLVM bitcode, which is kept beside
its machine code in case a new kernel is to copy it.
"""

from typing import Any

from llvmlite import binding
from numba.core import caching
from numba.core.runtime import rtsys


class _LoadWithoutBitcode(caching.CompileResultCacheImpl):
    def rebuild(self, target_context: Any, payload: Any) -> Any:
        (name, kind, (machine_code, bitcode)), description, *rest = payload
        # Numba reads the bitcode to learn which names the machine code defines, so a list of those stands in for it.
        entries = description.llvm_func_name, description.llvm_cpython_wrapper_name
        names = binding.parse_assembly("\n".join(f'@"{entry}" = global i8 0' for entry in entries)).as_bitcode()
        compiled = super().rebuild(target_context, ((name, kind, (machine_code, names)), description, *rest))
        vars(compiled.library)["_get_module_for_linking"] = lambda: binding.parse_bitcode(bitcode)
        return compiled


class QuickCache(caching.FunctionCache):
    """Numba's cache of one function, with the same files."""

    _impl_class = _LoadWithoutBitcode

    def load_overload(self, signature: Any, context: Any) -> Any:
        rtsys.initialize(context)  # the allocator; the compiler fills its tables itself when it starts
        return self._load_overload(signature, context)
