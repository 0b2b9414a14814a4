"""The vector loops are translated for 64-bit Arm. They cannot be run here."""

import os
import subprocess
import sys

import pytest

from sk_stibpalm._runtime.simd import has_fma

TRANSLATE = """
import llvmlite.binding as llvm, numpy as np
from sk_stibpalm._runtime.jit_pipeline import OuterLibrary
from sk_stibpalm._nmf.kernels import dense, hals, sparse
from sk_stibpalm._solver import Iterate

# Keep each loop as it is before LLVM adapts it to this processor.
codes, optimise = {}, OuterLibrary._optimize_final_module
def keep(library):
    codes[library.name] = str(library._final_module)
    optimise(library)
OuterLibrary._optimize_final_module = keep

square = np.eye(4, dtype=np.float32)
dense.tiled_product(square, np.zeros(1 << 16, np.float32), 4)
hals.sweep(square, Iterate.at(square), square, np.arange(4), hals.Subproblem())
packed, ends = np.ones((4, 24), np.float32), np.ones((1, 4), np.uint64)
blocks = sparse.Blocks(0 * ends, ends, np.zeros(1, np.uint32), square[0])
sparse.csr_product(blocks, packed, sparse.vector_width(packed), packed.copy(), 0, 4)
llvm.initialize_all_targets()
llvm.initialize_all_asmprinters()
for loop in "_tiled_product", "_sweep_range", "csr_product":
    for triple in "arm64-apple-darwin", "aarch64-unknown-linux-gnu":
        machine = llvm.Target.from_triple(triple).create_target_machine(features="")
        module = llvm.parse_assembly(codes[loop])
        module.triple, module.data_layout = triple, str(machine.target_data)
        for function in module.functions:  # Numba's runtime comes adapted already.
            if function.name.startswith("NRT_") and not function.is_declaration:
                function.linkage = "available_externally"
        print("fmla" in machine.emit_assembly(module))
"""


@pytest.mark.parametrize(
    ("triple", "features", "expected"),
    [
        ("arm64-apple-darwin23.0.0", "", True),
        ("aarch64-unknown-linux-gnu", "", True),
        ("x86_64-unknown-linux-gnu", "+avx2,+fma", True),
        ("x86_64-unknown-linux-gnu", "+avx,-fma", False),
        ("x86_64-pc-windows-msvc", "", False),
    ],
)
def test_arm_fuses_even_if_no_feature_is_listed(triple, features, expected):
    assert has_fma(triple, features) is expected


@pytest.mark.slow
def test_the_products_and_the_sweep_become_fused_vector_code_for_arm(tmp_path):
    bare = {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": "", "NUMBA_CACHE_DIR": str(tmp_path)}
    done = subprocess.run(
        [sys.executable, "-c", TRANSLATE], env=os.environ | bare, capture_output=True, text=True
    )
    if "Unable to find target" in done.stderr or "No available targets" in done.stderr:
        pytest.skip("This build of LLVM has no Arm target.")
    assert done.stdout.split() == ["True"] * 6, done.stderr
