#!/bin/sh
# Builds the Windows wheel with a Windows Python under Wine, installs it, and runs the tests there.
# Arguments go to pytest: `tools/test_windows.sh tests/store` runs only those.
#
# It needs Linux on x86-64, pip and micromamba. As root on Debian it installs Wine and MinGW-w64.
# All else is kept for the next run, in KERDOCK_WINDOWS_CACHE or ~/.cache/kerdock-windows.
# WINDOWS_PYTHON is the version of Python. If WHEEL_FOLDER is set, a wheel that passes goes there.
set -eu
. "$(dirname "$0")/environment.sh"
# Stores are exchanged with the checkout, so that has to be built for Linux.
if (cd "$(dirname "$0")/.." && python3 -c 'import kerdock' 2>/dev/null); then
    cd "$(dirname "$0")/.."
else
    set_up .
fi
root=$PWD
version=${WINDOWS_PYTHON:-3.11}
cache=${KERDOCK_WINDOWS_CACHE:-${XDG_CACHE_HOME:-$HOME/.cache}/kerdock-windows}/$version
drive=$cache/wine/drive_c
gcc=x86_64-w64-mingw32-gcc
# What the tests import. Under Wine, pip is given no index, so Linux's pip fetches them.
packages="Cython setuptools pip numpy tqdm colorama pytest pytest-xdist hypothesis scipy pandas
    tzdata h5py zarr pyarrow scikit-learn safetensors ml_dtypes dask[array,distributed]"

# Without bytecode, each of the many processes that the tests start would compile all it imports.
unset PYTHONDONTWRITEBYTECODE PYTHONPATH CFLAGS CXX
export PIP_DISABLE_PIP_VERSION_CHECK=1 OPENBLAS_NUM_THREADS=1
export WINEPREFIX="$cache/wine" WINEARCH=win64 WINEDEBUG=-all WINEPATH='C:\python;C:\python\Scripts'
# NumPy needs Microsoft's own C library, which comes with this Python. Wine's mount manager would
# double the time of each stat, to give it a volume's serial number. The rest stops dialogs.
export WINEDLLOVERRIDES='ucrtbase=n,b;mountmgr.sys,mscoree,mshtml,winemenubuilder.exe,winedbg.exe='
export CC='C:/python/python.exe -S C:/host_gcc.py' HOST_GCC="$(command -v ccache || :) $gcc"
export CXX="$CC"
# Dask watches itself many times a second, which under Wine leaves it no time for its tasks.
# One reading of the network's counters alone takes longer than the wait for the next.
export DASK_DISTRIBUTED__ADMIN__SYSTEM_MONITOR__INTERVAL=1h \
    DASK_DISTRIBUTED__ADMIN__TICK__INTERVAL=1s DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED=False \
    DASK_DISTRIBUTED__WORKER__MEMORY__MONITOR_INTERVAL=1s

fail() {
    echo "$*" >&2
    exit 1
}

# Python cannot start under Wine unless its streams are pipes or a terminal.
windows_python() {
    { : | wine 'C:\python\python.exe' "$@" 2>&1 && echo 0 >"$cache/status" ||
        echo $? >"$cache/status"; } | cat
    return "$(cat "$cache/status")"
}

install_programs() {
    command -v wine >/dev/null && command -v $gcc >/dev/null && return
    debian="wine64 wine gcc-mingw-w64-x86-64-win32"
    [ "$(id -u)" = 0 ] && command -v apt-get >/dev/null ||
        fail "this needs Wine and MinGW-w64. On Debian: apt-get install $debian"
    apt-get update -qq && apt-get install -y -qq --no-install-recommends $debian
}

install_python() {
    [ "$(cat "$cache/packages" 2>/dev/null)" = "$packages" ] && return
    command -v micromamba >/dev/null || fail "this needs micromamba, to fetch a Windows Python"
    echo "Setting up Wine and Python $version in $cache ..." >&2
    rm -rf "$cache/wine" "$cache/packages"
    mkdir -p "$cache"
    wineboot --init
    wine winecfg -v win10
    CONDA_OVERRIDE_WIN=10 micromamba create --quiet --yes --prefix "$drive/python" \
        --platform win-64 --channel conda-forge "python=$version"
    rm -rf "$drive/python/lib"  # a stray twin of Lib, which Wine could take for it
    python3 -m pip install --quiet --no-compile --only-binary :all: --platform win_amd64 \
        --python-version "$version" --target "$drive/python/Lib/site-packages" $packages
    echo "$packages" >"$cache/packages"
}

# Packages that are written in Rust, such as safetensors, need a DLL that Wine 8 does not have.
install_random_numbers() {
    library=$drive/windows/system32/bcryptprimitives.dll
    [ -e "$library" ] || $gcc -shared -o "$library" -xc - <<'END'
unsigned char SystemFunction036(void *bytes, unsigned long count); /* RtlGenRandom */
int ProcessPrng(void *bytes, unsigned long long count) { return SystemFunction036(bytes, count); }
END
}

# Before Python 3.13, Dask waits at its start for five equal readings of time.time(). That clock
# ticks 64 times a second on Windows, but is so fine under Wine that the wait would never end.
install_coarse_clock() {
    cat >"$drive/python/Lib/site-packages/sitecustomize.py" <<'END'
import functools, sys, time

if sys.version_info < (3, 13):
    time.time = functools.partial(lambda fine: int(fine() * 64) / 64, time.time)
END
}

sources() {
    find pyproject.toml setup.py README.md kerdock -type f \
        ! -name '*.so' ! -name '*.pyc' ! -path 'kerdock/example/build/*' | sort
}

make_wheel() {
    fingerprint=$(sources | xargs cksum)
    [ "$(cat "$drive/wheel/sources" 2>/dev/null)" = "$fingerprint" ] && return
    echo "Building the Windows wheel for Python $version ..." >&2
    rm -rf "$drive/source" "$drive/wheel"
    mkdir "$drive/source"
    sources | xargs cp --parents --target-directory "$drive/source"
    set -- -m pip wheel --quiet --no-index --no-deps --no-build-isolation \
        --wheel-dir 'C:\wheel' 'C:\source'
    (unset CC && windows_python "$@" || :) | grep "compiled by the 64-bit GCC" >/dev/null ||
        fail "with no compiler, the build does not say which one it needs"
    windows_python "$@"
    echo "$fingerprint" >"$drive/wheel/sources"
}

# The modules may need only Python's DLL and those of Windows, and must hold all the loops.
check_modules() {
    objdump=x86_64-w64-mingw32-objdump
    others=$(find "$1" -name '*.pyd' -exec $objdump -p {} + | sed -n 's/.*DLL Name: //p' |
        grep -viE '^(python3[0-9]+|kernel32|msvcrt|api-ms-win-crt-.*)\.dll$' || :)
    [ -z "$others" ] || fail "the wheel needs $others"
    for register in ymm zmm; do
        $objdump -d "$1"/_machine/loops.*.pyd | grep -q "%$register" ||
            fail "the wheel has no loop that uses $register registers"
    done
}

# tools/compare_loops.c, on the very objects that went into the wheel.
compare_loops() {
    $gcc -O1 -Ikerdock/_machine/simd -o "$drive/compare_loops.exe" tools/compare_loops.c \
        $(find "$drive/source/build" -path '*/simd/*.o')
    wine 'C:\compare_loops.exe'
}

exchange_stores() {
    rm -rf "$drive/exchange"
    PYTHONPATH=$root python3 tools/exchange_stores.py "$drive/exchange" 0
    windows_python 'C:\exchange_stores.py' 'C:\exchange' 1
    PYTHONPATH=$root python3 tools/exchange_stores.py "$drive/exchange" 2
    echo "Stores and pickles have gone from Linux to Windows and back." >&2
}

install_programs
install_python
install_random_numbers
install_coarse_clock
cp tools/host_gcc.py tools/exchange_stores.py "$drive"
make_wheel
wheel=$(basename "$drive"/wheel/*.whl)
windows_python -m pip install --quiet --no-index --no-deps --force-reinstall "C:\\wheel\\$wheel"
check_modules "$drive/python/Lib/site-packages/kerdock"
compare_loops
exchange_stores

# The tests run on a copy, so that they cannot import the checkout. Those of tests/project are
# about the checkout itself, and the loops have been compared above.
rm -rf "$drive/work"
mkdir -p "$drive/work" "$cache/drive_d"
ln -sfn "$cache/drive_d" "$WINEPREFIX/dosdevices/d:"
printf '[build_ext]\ncompiler = mingw32\ndefine = MS_WIN64\n' >"$drive/work/mingw.cfg"
export KERDOCK_OTHER_DRIVE='D:\' DIST_EXTRA_CONFIG='C:\work\mingw.cfg'
cp -R tests pyproject.toml "$drive/work"
cd "$drive/work"
windows_python -m pytest --ignore=tests/project \
    --deselect=tests/machine/test_loops.py::test_every_loop_by_itself "$@"
[ -z "${WHEEL_FOLDER-}" ] || (cd "$root" && cp "$drive/wheel/$wheel" "$WHEEL_FOLDER")
