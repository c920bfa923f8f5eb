# Sourced by `demo` and `check`. `set_up REQUIREMENT` enters the checkout and its .venv, making
# that if need be, and installs the checkout there unless the compiled modules are up to date.
# PYTHON names the interpreter to start from.

new_enough() {
    "$1" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null
}

make_venv() {
    for python in ${PYTHON:-python3 python3.14 python3.13 python3.12 python3.11}; do
        if new_enough "$python"; then
            "$python" -m venv .venv && echo "$PWD" >.venv/place && return
            rm -rf .venv
            return 1
        fi
    done
    echo "kerdock needs Python 3.11 or later: set PYTHON to one" >&2
    return 1
}

# Changes with the request, the checkout's place, what is compiled and what came of it.
fingerprint() {
    echo "$1 $PWD ${CFLAGS-}"
    find pyproject.toml setup.py kerdock -path kerdock/example -prune -o \
        \( -name '*.toml' -o -name setup.py -o -name '*.pyx' -o -name '*.pxd' -o -name '*.[ch]' \
        -o -name '*.so' \) -exec cksum {} + | sort
}

set_up() {
    cd "$(dirname "$0")/.."
    # A venv holds its own path, and so does not survive a move. One not made here is left alone.
    if [ -f .venv/place ] && [ "$(cat .venv/place)" != "$PWD" ]; then
        rm -rf .venv
    fi
    [ -e .venv ] || make_venv
    if ! new_enough .venv/bin/python; then
        echo "$PWD/.venv has no working Python 3.11 or later: remove it and try again" >&2
        return 1
    fi
    PATH="$PWD/.venv/bin:$PATH"
    stamp=".venv/installed$1"
    if [ "$(fingerprint "$1")" != "$(cat "$stamp" 2>/dev/null)" ]; then
        echo "Compiling kerdock and installing it in .venv ..." >&2
        rm -rf build/cython  # Cython goes by dates, and overlooks a change of directives
        python -m pip install --quiet --disable-pip-version-check --no-compile --editable "$1"
        fingerprint "$1" >"$stamp"
    fi
}
