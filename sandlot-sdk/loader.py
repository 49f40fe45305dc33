"""Installed as sandlot.py: loads the full `sandlot` package if there is one, or else the SDK's own copy.

The .pth file alone would not do, since Python ignores it in a directory made by `pip install --target`.
"""

import sys
from importlib.util import module_from_spec, spec_from_file_location
from pathlib import Path

_own = Path(__file__).with_name("sandlot_sdk")
_directories = [*(Path(entry) for entry in sys.path if Path(entry) != _own), _own]
_file = next(file for each in _directories if (file := each / "sandlot/__init__.py").is_file())
_spec = spec_from_file_location(__name__, _file)
assert _spec and _spec.loader
sys.modules[__name__] = module_from_spec(_spec)
_spec.loader.exec_module(sys.modules[__name__])
