"""Builds the example against the installed kerdock: `python setup.py build_ext --inplace`."""

from pathlib import Path

from Cython.Build import cythonize
from setuptools import setup

import kerdock

# Cython looks for kerdock/capi.pxd along sys.path, where an editable install is not.
include_path = [str(Path(kerdock.__file__).parents[1])]

setup(
    name="threaded",
    ext_modules=cythonize("threaded.pyx", build_dir="build", include_path=include_path),
)
