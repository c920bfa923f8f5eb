import os
from glob import glob

from Cython.Build import cythonize
from setuptools import Extension, setup

C_SOURCES = {
    "_loops": sorted(glob("kerdock/_simd/*.c")),
    "_platform": ["kerdock/_pool.c"],
}


def extension(source: str) -> Extension:
    name = os.path.basename(source).removesuffix(".pyx")
    return Extension(
        f"kerdock.{name}",
        [source, *C_SOURCES.get(name, [])],
        include_dirs=["kerdock"],
        depends=glob("kerdock/**/*.h", recursive=True),
        extra_compile_args=["-O3", "-g0", "-fno-math-errno", "-pthread"],
        extra_link_args=["-pthread"],
    )


setup(
    ext_modules=cythonize(
        [extension(source) for source in sorted(glob("kerdock/*.pyx"))],
        build_dir="build/cython",
        compiler_directives={
            "language_level": 3,
            "boundscheck": False,
            "wraparound": False,
            "cdivision": True,
            "cpow": True,
            "auto_pickle": False,
        },
    ),
    options={"build_ext": {"parallel": os.cpu_count()}},
)
