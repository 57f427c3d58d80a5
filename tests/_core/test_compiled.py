import os
import shutil
import subprocess
import sys
from pathlib import Path

from pytest import approx

import phtests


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
    code = "import phtests as p; print(p.WeightedLogRankTest().fit(*p.datasets.load_gastric().T.values).statistic_)"
    assert float(subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, env=environment)) == approx(
        0.2252, abs=5e-5
    )
    assert not list(tmp_path.rglob("*.nbi"))
