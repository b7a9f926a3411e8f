"""One example of every model. A line in any file here puts a model through the shared suite.

Each file has `MODELS`, and `MORE_MODELS` for those that run only under `make test-slow`.
"""

import importlib
import pkgutil

MODELS, MORE_MODELS = {}, {}
for _file in pkgutil.iter_modules(__path__):
    _family = importlib.import_module(f"{__name__}.{_file.name}")
    MODELS |= _family.MODELS
    MORE_MODELS |= _family.MORE_MODELS
