"""Builds the compiled core, if it can: without it the package works in torch alone."""

import copy
import os
import platform
import runpy
import sys
import sysconfig
from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

CORE = Path("torch_lot/_backends/core")
FLAGS = ["-std=c++17", "-O3", "-g0", "-ffp-contract=fast", "-fno-math-errno", "-fvisibility=hidden", "-pthread"]
# Which one runs is decided on the machine that imports the package.
INSTRUCTION_SETS = {"baseline": []}
if platform.machine().lower() in ("x86_64", "amd64") and "universal" not in sysconfig.get_platform():
    INSTRUCTION_SETS["avx2"] = ["-mavx2", "-mfma"]
    INSTRUCTION_SETS["avx512"] = ["-mavx512f", "-mavx512dq", "-mavx512vl", "-mfma"]
# One build then serves every Python from 3.10 on, but for the free-threaded ones.
IS_STABLE = not sysconfig.get_config_var("Py_GIL_DISABLED")
SOURCES = runpy.run_path(str(CORE.parent / "sources.py"))
FINGERPRINT = SOURCES["fingerprint"]()


def core(instructions: str, dtype: str, c_type: str) -> Extension:
    name = f"_core_{instructions}_{dtype}"
    macros = {"TORCH_LOT_MODULE": name, "TORCH_LOT_REAL": c_type, "TORCH_LOT_FINGERPRINT": FINGERPRINT}
    return Extension(
        f"torch_lot._backends.{name}",
        [str(CORE / "module.cpp")],
        depends=sorted(map(str, [*Path("torch_lot").glob("*/core/*.hpp"), *Path("torch_lot").rglob("tuning.py")])),
        define_macros=[*macros.items(), *([("Py_LIMITED_API", "0x030A0000")] if IS_STABLE else [])],
        extra_compile_args=FLAGS + INSTRUCTION_SETS[instructions],
        extra_link_args=["-pthread", *(["-ldl"] if sys.platform == "linux" else [])],
        language="c++",
        optional=True,
        py_limited_api=IS_STABLE,
    )


class BuildCore(build_ext):
    """Compiles the one source file several times at once, each time into a folder of its own, with its constants."""

    def finalize_options(self) -> None:
        super().finalize_options()
        self.parallel = self.parallel or os.cpu_count()

    def build_extension(self, extension: Extension) -> None:
        own = copy.copy(self)
        own.build_temp = os.path.join(self.build_temp, extension.name)
        os.makedirs(own.build_temp, exist_ok=True)
        Path(own.build_temp, "constants.hpp").write_text(SOURCES["constants_header"]())
        extension.include_dirs = [own.build_temp, str(CORE), "torch_lot"]
        build_ext.build_extension(own, extension)


# The core needs the vector extensions of GCC or Clang, and POSIX.
variants = [] if sys.platform == "win32" else [("float32", "float"), ("float64", "double")]
setup(
    ext_modules=[core(instructions, *variant) for instructions in INSTRUCTION_SETS for variant in variants],
    cmdclass={"build_ext": BuildCore},
    options={"bdist_wheel": {"py_limited_api": "cp310"}} if IS_STABLE else {},
)
