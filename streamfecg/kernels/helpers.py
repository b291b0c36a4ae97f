"""Compiles a kernel's helpers only as far as LLVM's code, so that each is optimised once, inside its kernel.

numba makes machine code of every function, together with all that it calls: again at each level of nesting.
"""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import Any

from numba.core import codegen, compiler, types, typing
from numba.core.imputils import lower_builtin
from numba.core.registry import cpu_target
from numba.core.typing import templates

_NEEDLESS = ("InlineClosureLikes", "NopythonRewrites")


class _Unfinished(codegen.JITCodeLibrary):
    """One function's code. What it calls is not linked into it, but handed on to its kernel."""

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def finalize(self) -> None:
        self._finalize_dynamic_globals()
        self._finalized = True

    def with_callees(self) -> list[Any]:
        return [self, *dict.fromkeys(self._linking_libraries)]


class _Short(compiler.Compiler):
    """numba's passes, less the slow ones for closures and array expressions: a helper has neither."""

    def define_pipelines(self) -> Any:
        (pipeline,) = super().define_pipelines()
        pipeline.passes = [step for step in pipeline.passes if step[0].__name__ not in _NEEDLESS]
        pipeline.finalize()
        return [pipeline]


def register(function: Callable[..., Any], options: dict[str, Any]) -> None:
    """Lets compiled code call `function`."""
    compiled: dict[tuple[Any, ...], Any] = {}

    class Call(templates.AbstractTemplate):
        key = staticmethod(function)

        def generic(self, args: tuple[Any, ...], keywords: dict[str, Any]) -> Any:
            signature = inspect.signature(function)
            kinds = typing.fold_arguments(
                signature, args, keywords, lambda _, __, kind: types.unliteral(kind), _omitted, None
            )
            if kinds not in compiled:
                compiled[kinds] = _translate(function, kinds, options)
            return compiled[kinds].signature.replace(pysig=signature)

    templates.infer_global(function, types.Function(Call))

    @lower_builtin(function, types.VarArg(types.Any))
    def call(context: Any, builder: Any, signature: Any, args: list[Any]) -> Any:
        result = compiled[signature.args]
        context.add_linking_libs(result.library.with_callees())
        return context.call_internal(builder, result.fndesc, signature, args)


def _omitted(_: int, __: Any, default: Any) -> Any:
    return cpu_target.typing_context.resolve_value_type(default)


def _translate(function: Callable[..., Any], kinds: tuple[Any, ...], options: dict[str, Any]) -> Any:
    flags: Any = compiler.Flags()
    cpu_target.options.parse_as_flags(flags, options | {"nopython": True, "no_cpython_wrapper": True})
    flags.no_compile = True
    target = cpu_target.target_context
    library = _Unfinished(target.codegen(), function.__qualname__)
    return compiler.compile_extra(cpu_target.typing_context, target, function, kinds, None, flags, {}, library, _Short)
