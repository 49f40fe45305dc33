"""The backends and the agent have no import cycles, including imports made only for type checking."""

from graphlib import TopologicalSorter

import grimp


def test_backends_and_agent_have_no_import_cycle():
    graph = grimp.build_graph("sandlot", exclude_type_checking_imports=False, cache_dir=None)
    modules = graph.find_descendants("sandlot.backends") | graph.find_descendants("sandlot.agent")
    imports = {module: graph.find_modules_directly_imported_by(module) for module in modules}
    # A cycle raises CycleError, which lists the modules in it.
    order = list(TopologicalSorter(imports).static_order())
    assert "sandlot.backends.local.layout" in order
