import multiprocessing
import os
from glob import glob

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

SOURCES = [*glob("kerdock/*.pyx"), *glob("kerdock/_*/*.pyx")]
C_SOURCES = {
    "loops": sorted(glob("kerdock/_machine/simd/*.c")),
    "native": ["kerdock/_machine/pool.c"],
}
# These have no loop that a query waits for, and at -O1 they compile in half the time.
GLUE = {"design", "engine", "index", "native", "workspace"}
# CFLAGS may ask for a quick build. The -O2 that many systems put there would only slow queries.
QUICK = {"-O0", "-O1", "-Og"} & set(os.environ.get("CFLAGS", "").split())

DIRECTIVES = {
    "language_level": 3,
    "boundscheck": False,
    "wraparound": False,
    "cdivision": True,
    "cpow": True,
    "auto_pickle": False,
    "binding": False,  # plain builtin functions are less code to compile
}


def extension(source: str) -> Extension:
    name = os.path.basename(source).removesuffix(".pyx")
    level = [] if QUICK else ["-O1" if name in GLUE else "-O3"]
    return Extension(
        source.removesuffix(".pyx").replace("/", "."),
        [source, *C_SOURCES.get(name, [])],
        include_dirs=["kerdock"],
        depends=glob("kerdock/**/*.h", recursive=True),
        extra_compile_args=[*level, "-g0", "-fno-math-errno", "-pthread"],
        extra_link_args=["-pthread"],
    )


class BuildOnAllCores(build_ext):
    """Runs Cython only when compiling, so that an sdist holds no generated C."""

    def run(self) -> None:
        from Cython.Build import cythonize

        self.parallel = self.parallel or os.cpu_count()
        forks = multiprocessing.get_start_method() == "fork"  # others would run this file again
        translated = cythonize(
            self.extensions,
            build_dir="build/cython",
            compiler_directives=DIRECTIVES,
            nthreads=self.parallel if forks else 0,
            force=self.force,
        )
        for original, result in zip(self.extensions, translated, strict=True):
            original.sources = result.sources
        self.extensions.sort(key=lambda each: -sum(map(os.path.getsize, each.sources)))
        super().run()


setup(
    ext_modules=[extension(source) for source in sorted(SOURCES)],
    cmdclass={"build_ext": BuildOnAllCores},
)
