import os
import shutil
import subprocess
import sys
from pathlib import Path

from pytest import approx

import phtests
from phtests._core.compiled import Interpreter


def test_import_is_light():
    code = "import phtests, sys; print({'numba', 'matplotlib', 'lifelines', 'statsmodels'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_works_where_no_cache_can_be_written(tmp_path):
    copy = shutil.copytree(
        Path(phtests.__file__).parent, tmp_path / "phtests", ignore=shutil.ignore_patterns("__pycache__")
    )
    for folder in [path.parent for path in copy.rglob("__init__.py")]:
        (folder / "__pycache__").touch()  # a file in its place stops even an administrator
    environment = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
    environment |= {"HOME": os.devnull, "XDG_CACHE_HOME": os.devnull}
    test = "p.WeightedLogRankTest(null='permutation', n_resamples=9)"  # it compiles
    code = f"import phtests as p; print({test}.fit(*p.datasets.load_gastric().T.values).statistic_)"
    assert float(subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, env=environment)) == approx(
        0.2252, abs=5e-5
    )
    assert not list(tmp_path.rglob("*.nbi"))


SMALL_FITS = """
import sys, phtests as p
from phtests._core.compiled import interpreter
interpreter.seconds_left = {}
d = p.simulate.Trial([1.0, 1.3], 500, censoring=0.4, resolution=0.01).sample(0).assign(x=lambda d: d.index % 7)
for test in (p.WeightedLogRankTest, p.MaxComboTest, p.RMSTTest, p.GillSchumacherTest, p.CumulativeHazardRatioTest):
    print(test().fit("time", "event", "group", data=d).statistic_.hex())
for test in (p.SchoenfeldTest, p.BagdonaviciusLevulieneTest):
    print(test().fit("time", "event", ["group", "x"], data=d).statistic_.hex())
print("numba" in sys.modules)
"""


def test_small_asymptotic_tests_compile_nothing_and_give_the_compiled_bits():
    interpreted, compiled = (
        subprocess.check_output([sys.executable, "-c", SMALL_FITS.format(patience)], text=True).split()
        for patience in (1e9, 0)
    )
    assert interpreted[:-1] == compiled[:-1]
    assert (interpreted[-1], compiled[-1]) == ("False", "True")


def test_a_loop_of_fits_ends_the_interpreting():
    interpreter = Interpreter()
    for test in [phtests.RMSTTest(1), phtests.RMSTTest(2), phtests.RMSTTest(1)]:
        interpreter.note_fit(test)
    assert interpreter.seconds_left > 0
    interpreter.note_fit(phtests.RMSTTest(1))
    assert interpreter.seconds_left == 0


def test_the_first_compilation_says_so_once(tmp_path):
    code = "import phtests as p; p.WeightedLogRankTest(null='permutation').fit(*p.datasets.load_gastric().T.values)"
    run = {"env": os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}, "stderr": subprocess.STDOUT, "text": True}
    outputs = [subprocess.check_output([sys.executable, "-c", code], **run) for _ in range(2)]
    assert [output.count("compiling") for output in outputs] == [1, 0]
