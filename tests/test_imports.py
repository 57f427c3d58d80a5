"""No module imports itself by way of others, even inside a function or for the type checker alone."""

import grimp
import numpy as np
from scipy.sparse.csgraph import connected_components


def test_no_import_circle():
    graph = grimp.build_graph("phtests", cache_dir=None)
    modules = np.array(sorted(graph.modules))
    imports = np.array([np.isin(modules, list(graph.find_modules_directly_imported_by(name))) for name in modules])
    _, component = connected_components(imports, connection="strong")
    circles = [modules[component == k].tolist() for k in np.flatnonzero(np.bincount(component) > 1)]
    assert imports.sum() > len(modules)
    assert not circles
