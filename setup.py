"""Builds the kernels. All other metadata is in pyproject.toml.

Each src/skipfree/_kernels/NAME.pyx is one extension. If csrc/NAME.simd.c exists, it is compiled
once for each instruction set and linked into that extension. SKIPFREE_SANITIZE=1 builds with
AddressSanitizer and UBSan.
"""

import os
import sysconfig
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

KERNELS = Path("src/skipfree/_kernels")
X86 = sysconfig.get_platform().endswith(("x86_64", "amd64"))
SANITIZE = ["-fsanitize=address,undefined", "-fno-sanitize-recover=all", "-O1", "-g"]

# The macro that selects each build, with its flags for GCC or Clang, and for MSVC.
INSTRUCTION_SETS = {"SF_PORTABLE_BUILD": ([], [])}
if X86:
    INSTRUCTION_SETS["SF_AVX2"] = (["-mavx2", "-mfma"], ["/arch:AVX2"])
    INSTRUCTION_SETS["SF_AVX512"] = (
        ["-mavx512f", "-mavx512dq", "-mavx512vl", "-mfma"],
        ["/arch:AVX512"],
    )


class BuildKernels(build_ext):
    def finalize_options(self) -> None:
        super().finalize_options()
        self.parallel = self.parallel or os.cpu_count()

    def build_extension(self, ext: Extension) -> None:
        msvc = self.compiler.compiler_type == "msvc"
        # Only explicit fused operations, so that no compiler rounds lanes differently.
        flags = ["/O2", "/std:c11"] if msvc else ["-O2", "-g0", "-ffp-contract=off"]
        if os.environ.get("SKIPFREE_SANITIZE"):
            flags += SANITIZE
            ext.extra_link_args = SANITIZE
        ext.extra_compile_args = flags
        source = Path("csrc", ext.name.rpartition(".")[2] + ".simd.c")
        if source.exists():
            ext.depends += [source.as_posix()]
            ext.extra_objects = [
                self.compiler.compile(
                    [source.as_posix()],
                    output_dir=os.path.join(self.build_temp, macro),
                    macros=[(macro, "1"), *ext.define_macros],
                    include_dirs=ext.include_dirs,
                    extra_postargs=flags + extra[msvc],
                )[0]
                for macro, extra in INSTRUCTION_SETS.items()
            ]
        super().build_extension(ext)


def extension(source: Path) -> Extension:
    return Extension(
        f"skipfree._kernels.{source.stem}",
        [source.as_posix()],
        include_dirs=["csrc"],
        define_macros=[("SF_X86", "1")] if X86 else [],
        depends=[header.as_posix() for header in Path("csrc").glob("*.h")],
    )


DIRECTIVES = {
    "language_level": 3,
    "boundscheck": False,
    "wraparound": False,
    "cdivision": True,
    "auto_pickle": False,
    "binding": False,
}

if __name__ == "__main__":
    setup(
        ext_modules=cythonize(
            [extension(source) for source in sorted(KERNELS.glob("*.pyx"))],
            build_dir="build/cython",
            include_path=["src"],
            compiler_directives=DIRECTIVES,
        ),
        cmdclass={"build_ext": BuildKernels},
    )
