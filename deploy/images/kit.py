"""Builds the agent's kit from the interpreter that runs this script. Usage: kit.py SOURCES KIT.

The layout follows `backends/local/runtime/kit.py`. Every Pod start copies the kit, so it contains only the
modules that the agent can import, with the standard library precompiled in one zip file.
"""

import compileall
import modulefinder
import pkgutil
import re
import shutil
import subprocess
import sys
import sysconfig
import zipfile
from pathlib import Path

STANDARD = Path(sysconfig.get_path("stdlib"))
# The interpreter itself imports these, to read text and to report errors.
IMPLICIT = ["traceback", "warnings", *(f"encodings.{name}" for name in ("ascii", "idna", "latin_1", "utf_8"))]
# Only self-tests and command lines import the first ones. The last two would pull in all of OpenSSL.
UNWANTED = ["argparse", "doctest", "pdb", "pydoc", "test", "unittest", "_hashlib", "_ssl"]
# Older servers start Pods with these module names, and may get this image during an upgrade or a rollback.
ALIASES = {"arrival": "init_containers import seed, unload", "porter": "data_mover import run"}


def standard_files(sources: Path, agent: list[str]) -> set[Path]:
    finder = modulefinder.ModuleFinder([str(sources), *sys.path[1:]], excludes=UNWANTED)
    for name in IMPLICIT + agent:
        finder.import_hook(name)
    files = {Path(file) for module in finder.modules.values() if (file := module.__file__)}
    return {file for file in files if file.is_relative_to(STANDARD)}


def add_standard_library(library: Path, files: set[Path]) -> list[Path]:
    """Returns the extension modules."""
    (extensions := library / "lib-dynload").mkdir(parents=True)
    with zipfile.PyZipFile(library.with_name(f"{library.name.replace('.', '')}.zip"), "w") as archive:
        for file in sorted(files):
            if file.suffix == ".so":
                shutil.copy(file, extensions)
            else:
                folder = file.relative_to(STANDARD).parent
                archive.writepy(str(file), "/".join(folder.parts))
    shutil.copy(STANDARD / "os.py", library)  # the interpreter finds its prefix by this file
    return sorted(extensions.iterdir())


def add_interpreter(kit: Path, extensions: list[Path]) -> None:
    linked = subprocess.check_output(["ldd", sys.executable, *extensions], text=True)
    (kit / "bin").mkdir()
    shutil.copy(sys.executable, kit / "bin/python")
    shutil.copy(re.findall(r"^\s+(/\S+) \(", linked, re.MULTILINE)[0], kit / "lib/ld.so")
    for name, path in set(re.findall(r"^\s+(\S+) => (/\S+)", linked, re.MULTILINE)):
        shutil.copy(path, kit / "lib" / name)


def add_aliases(sources: Path) -> None:
    for name, target in ALIASES.items():
        (sources / f"sandlot/agent/{name}.py").write_text(f"from sandlot.agent.{target}\n")


def build(sources: Path, kit: Path) -> None:
    (sources / "sandlot/__init__.py").touch()
    add_aliases(sources)
    agent = [module.name for module in pkgutil.iter_modules([sources / "sandlot/agent"], "sandlot.agent.")]
    library = kit / "lib" / STANDARD.name
    add_interpreter(kit, add_standard_library(library, standard_files(sources, agent)))
    shutil.copytree(sources / "sandlot", library / "sandlot")
    unchecked = compileall.py_compile.PycInvalidationMode.UNCHECKED_HASH
    compileall.compile_dir(library / "sandlot", quiet=1, invalidation_mode=unchecked)
    subprocess.run(["chmod", "-R", "a+rX,go-w", kit], check=True)

    loader = kit / "lib/ld.so", "--inhibit-cache", "--library-path", kit / "lib"
    proof = f"import sys, {', '.join(IMPLICIT + agent)}; assert sys.prefix == {str(kit)!r}, sys.prefix"
    subprocess.run([*loader, kit / "bin/python", "-ISBc", proof], check=True)


if __name__ == "__main__":
    build(Path(sys.argv[1]), Path(sys.argv[2]))
