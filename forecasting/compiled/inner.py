"""Functions that only kernels call."""

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

from numba.core import types
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Flags, compile_extra
from numba.core.registry import cpu_target
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin

FAST_MATH = {"reassoc", "contract", "arcp", "nsz"}
"""Sums may be reordered and fused so that loops vectorise; NaN and infinity keep their meaning."""
_NO_ENTRY = ("no_compile", "no_cpython_wrapper", "no_cfunc_wrapper")


def inner_kernel(function: Callable[..., Any] | None = None, /, **options: Any) -> Any:
    """For a function that only kernels call and that allocates nothing. `options` are flags of Numba's compiler.

    As a Numba function it would be optimised and turned into machine code by itself, again inside each caller above
    it, and anew for each constant argument. This way all of that happens once, in the outermost kernel.
    """
    if function is None:
        return lambda function: inner_kernel(function, **options)

    @cache
    def translated(arguments: tuple[Any, ...]) -> Any:
        flags, target = Flags(), cpu_target.target_context
        chosen = {"fastmath": FAST_MATH, "error_model": "numpy", "nrt": False} | options
        for name, value in (chosen | dict.fromkeys(_NO_ENTRY, True)).items():
            setattr(flags, name, value)
        library = _Unbuilt(target.codegen(), function.__qualname__)
        return compile_extra(cpu_target.typing_context, target, function, arguments, None, flags, {}, library)

    class Typing(AbstractTemplate):
        key = function

        def generic(self, arguments: Sequence[Any], _: Any) -> Any:
            return translated(tuple(map(types.unliteral, arguments))).signature

    infer_global(function, types.Function(Typing))

    @lower_builtin(function, types.VarArg(types.Any))
    def _call(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        found = translated(signature.args)
        context.add_linking_libs([found.library])
        return context.call_internal(builder, found.fndesc, signature, arguments)

    return function


class _Unbuilt(JITCodeLibrary):
    """Code that is only ever linked into other code. Should Numba rename these steps, they just run again."""

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True
