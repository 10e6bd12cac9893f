"""Optimising each compiled function once, as a whole. Importing this module imports numba.

numba optimises every function and turns it into machine code, and then does both again in each of
its callers. Doing so only in the function that Python calls saves a third of the time.
"""

from typing import Any

from numba.core import codegen, compiler


class _CalleeLibrary(codegen.JITCodeLibrary):
    """Keeps a function's code as it is, for its callers."""

    def _optimize_final_module(self) -> None:
        for function in self._final_module.functions:
            if not function.is_declaration and function.linkage.name == "external":
                function.linkage = "linkonce_odr"
        self._for_callers = self._final_module.clone()
        super()._optimize_final_module()  # nothing here calls them, so this drops them all

    def _get_module_for_linking(self) -> Any:
        self._ensure_finalized()
        return self._for_callers


class _CallerLibrary(codegen.JITCodeLibrary):
    """Makes the callees private, so that LLVM may inline and specialise them freely."""

    def _optimize_final_module(self) -> None:
        for function in self._final_module.functions:
            if function.linkage.name == "linkonce_odr" and "xkcde" in function.name:
                function.linkage = "internal"
        super()._optimize_final_module()


class _Compiler(compiler.Compiler):
    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        kind = _CalleeLibrary if self.state.flags.no_cpython_wrapper else _CallerLibrary
        self.state.library = kind(self.state.targetctx.codegen(), "xkcde")
        self.state.library.enable_object_caching()


# The methods that are overridden are private to numba, so a later version of it may lack them.
_OVERRIDDEN = [name for name in vars(_CalleeLibrary) if not name.startswith("__")]
_IS_KNOWN = all(hasattr(codegen.JITCodeLibrary, name) for name in _OVERRIDDEN)
Compiler = _Compiler if _IS_KNOWN else compiler.Compiler
