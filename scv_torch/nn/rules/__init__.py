"""What runs in place of torch's functions while a converted call is watched. See nn/table.py.

Every module here is imported, and so registers its rules.
"""

import importlib
import pkgutil

for _module in pkgutil.iter_modules(__path__):
    importlib.import_module(f"{__name__}.{_module.name}")
