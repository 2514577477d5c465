import graphlib

import grimp
import pytest


@pytest.mark.parametrize("package", ["report", "study", "workspace"])
def test_no_modules_import_each_other_even_for_types(package):
    graph = grimp.build_graph("eln_study", cache_dir=None)
    modules = graph.find_descendants(f"eln_study.{package}")
    imports = {name: graph.find_modules_directly_imported_by(name) & modules for name in modules}
    assert set(graphlib.TopologicalSorter(imports).static_order()) == modules
