"""Compiles a function of `source/` to code that runs without numba.

numba translates the Python to LLVM's language, which is the same for every processor. LLVM then
joins that with the dot product of one of `targets.py`, inlines, and optimizes.
"""

import re
from functools import cache
from importlib import import_module

import llvmlite.binding as llvm
import numba

from wlra_compress.kernels.source.language import OPTIONS, SEPARATE
from wlra_compress.kernels.targets import Target

_C_LIBRARY = {"malloc", "free"}


@cache
def _translated(name: str) -> tuple[str, str]:
    """Return the code of the function `name`, which is `module.function`, and its symbol."""
    module, function = name.split(".")
    source = getattr(import_module(f"wlra_compress.kernels.source.{module}"), function)
    compiled = numba.cfunc("int64(CPointer(int64))", **OPTIONS)(source)
    code = re.sub(r"\b(noinline|optnone)\b", "nounwind", compiled.inspect_llvm())
    return code, compiled.native_name


def optimized(name: str, target: Target, machine: llvm.TargetMachine) -> llvm.ModuleRef:
    """Return a module for `machine` that exports nothing but the function `name`."""
    code, entry = _translated(name)
    context = llvm.create_context()
    module, dot = (llvm.parse_assembly(each, context) for each in (code, target.functions()))
    for each in (module, dot):
        each.triple, each.data_layout = machine.triple, str(machine.target_data)
    module.link_in(dot)
    for variable in module.global_variables:
        variable.linkage = "external" if variable.is_declaration else "internal"
    for function in module.functions:
        if function.name == entry:
            function.name = name
        elif not function.is_declaration:
            is_separate = any(f"{len(each)}{each}B" in function.name for each in SEPARATE)
            function.add_function_attribute("noinline" if is_separate else "alwaysinline")
            function.linkage = "internal"
    passes = llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options(speed_level=3))
    passes.getModulePassManager().run(module, passes)
    needed = {each.name for each in module.functions if each.is_declaration} - _C_LIBRARY
    if needed := {each for each in needed if not each.startswith("llvm.")}:
        raise RuntimeError(f"{name} would call {sorted(needed)}, which need numba's runtime")
    return module
