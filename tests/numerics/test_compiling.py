import os
import shutil
import subprocess
import sys
from pathlib import Path

import llvmlite.binding as llvm
import numba
import numpy as np
import pytest

import gpmanifold
from gpmanifold._numerics.chebyshev import simd
from gpmanifold._numerics.cholesky.simd import multiply_tile, solve_panel
from gpmanifold._numerics.pointers import at, prefetch


def test_an_edit_two_imports_away_renews_the_machine_code(tmp_path):
    package = tmp_path / "gpmanifold"
    package.mkdir()
    shutil.copy(Path(gpmanifold.__file__).with_name("_jit.py"), package)
    (package / "__init__.py").touch()
    (package / "middle.py").write_text("from gpmanifold import (\n    far,\n)\nVALUE = far.VALUE")
    (package / "near.py").write_text(
        "from gpmanifold._jit import jit\nfrom gpmanifold.middle import VALUE\n@jit()\ndef value():\n    return VALUE"
    )

    def run(value):
        (package / "far.py").write_text(f"VALUE = {value}")
        program = "from gpmanifold.near import value; print(value(), len(value.stats.cache_hits))"
        environment = os.environ | {"PYTHONPATH": str(tmp_path), "NUMBA_CACHE_DIR": str(tmp_path)}
        return subprocess.check_output([sys.executable, "-B", "-c", program], cwd=tmp_path, env=environment).split()

    assert [run(1), run(1), run(2)] == [[b"1", b"0"], [b"1", b"1"], [b"2", b"0"]]


def test_the_vector_code_compiles_for_arm():
    """The one part that is for x86 alone, `swap_float_mode`, looks at the target itself."""
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    try:
        machine = llvm.Target.from_triple("aarch64-unknown-linux-gnu").create_target_machine()
    except RuntimeError:
        pytest.skip("this llvmlite cannot generate code for ARM")

    @numba.njit(_nrt=False, no_cfunc_wrapper=True)
    def vectors(x, rows, count, shape):
        prefetch(x, count)
        block = simd.multiply(simd.gather(x, 0, rows, 0, shape), simd.load_per_row(x, count, shape))
        simd.store(x, count, simd.add(block, simd.fill(x, 0.5, shape)))
        multiply_tile(at(x, 0), count, count, at(x, 0), count, at(x, 8))
        solve_panel(at(x, 0), count, count, at(rows, 0), count, at(x, 0), count, count)

    signature = tuple(map(numba.typeof, (np.ones(1), np.ones(1, np.int32), 1, simd.block_shape(4, 8))))
    vectors.compile(signature)
    module = llvm.parse_assembly(vectors.inspect_llvm(signature))
    assert not [function.name for function in module.functions if "llvm.x86" in function.name]
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    assembly = machine.emit_assembly(module)
    assert "fmla" in assembly and "prfm" in assembly
