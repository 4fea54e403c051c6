"""Turns LLVM's text into machine code in this process's memory, through llvmlite."""

import functools
import os
import threading
import weakref
from typing import Any, NamedTuple

from scv_torch._native import core


class Target(NamedTuple):
    features: str  # In LLVM's words.
    vector_bytes: int
    registers: int


# The instruction sets of csrc/kernels/, so that selecting one selects it here too.
TARGETS = {
    "baseline": Target("", 16, 16),
    "avx2": Target("+avx2,+fma", 32, 16),
    "avx512": Target("+avx512f,+avx512bw,+avx512dq,+avx512vl,+fma", 64, 32),
    "neon": Target("+neon", 16, 32),
}

# Held around every use of LLVM, and across a fork, so that no child finds it half way.
lock = threading.RLock()
os.register_at_fork(before=lock.acquire, after_in_parent=lock.release, after_in_child=lock.release)


def current_target() -> Target:
    return TARGETS[core.instruction_set()]


@functools.cache
def obstacle() -> str | None:
    """Why no code can be generated or run here, if so."""
    try:
        _llvm().check_jit_execution()
    except (ImportError, OSError, RuntimeError) as error:
        return f"machine code cannot be generated here ({error})"
    return None


@functools.cache
def _llvm() -> Any:
    """Loading it takes time and memory, which a model with only sparse products need not spend."""
    with lock:
        import llvmlite.binding as llvm

        if llvm.llvm_version_info < (20,):
            raise ImportError("it needs llvmlite 0.45 or later")
        llvm.initialize_native_target()
        llvm.initialize_native_asmprinter()
        return llvm


def attributes() -> str:
    """Those of every function. Intel's tuning would otherwise split the widest vectors."""
    widths = '"min-legal-vector-width"="512" "prefer-vector-width"="512"'
    return f'nounwind {widths} "tune-cpu"="{_llvm().get_host_cpu_name()}"'


class MachineCode:
    """The functions of one module. Their memory is freed with this object."""

    def __init__(self, text: str, names: list[str], target: Target) -> None:
        llvm = _llvm()
        with lock:
            # A context of its own, because one keeps every type and constant that it has seen.
            context = llvm.create_context()
            module = llvm.parse_assembly(text, context)
            module.verify()  # LLVM would end the process on unsound code.
            module.triple = llvm.get_process_triple()
            kind = llvm.Target.from_triple(module.triple)
            machine = kind.create_target_machine(features=target.features, opt=1, jit=True)
            _keep_variables_in_registers(module, machine)
            engine = llvm.create_mcjit_compiler(module, machine)
            engine.finalize_object()
            self.addresses = [engine.get_function_address(name) for name in names]
        weakref.finalize(self, _free, engine, context).atexit = False


def _keep_variables_in_registers(module: Any, machine: Any) -> None:
    """The only optimisation that the code needs, as it is written in vectors and unrolled."""
    llvm = _llvm()
    with (
        llvm.create_pipeline_tuning_options() as options,
        llvm.create_pass_builder(machine, options) as builder,
        llvm.create_new_module_pass_manager() as passes,
    ):
        passes.add_sroa_pass()
        passes.run(module, builder)


def _free(*resources: Any) -> None:
    with lock:
        for each in resources:
            each.close()
