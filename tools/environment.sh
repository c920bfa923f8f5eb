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

# Lists the other packages that a requirement such as .[test] asks for.
dependencies() {
    python - "$1" <<'END'
import re, sys, tomllib

with open("pyproject.toml", "rb") as file:
    project = tomllib.load(file)["project"]
wanted = [sys.argv[1], *project["dependencies"]]
for requirement in wanted:
    if own := re.fullmatch(r"(\.|kerdock)(?:\[(.*)\])?", requirement):
        for extra in re.findall(r"[\w-]+", own[2] or ""):
            wanted += project["optional-dependencies"][extra]
    else:
        print(requirement)
END
}

pip_install() {
    # Unlike --no-compile, the variable also reaches the pip that installs the tools of a build.
    PIP_COMPILE=0 python -m pip install --quiet --disable-pip-version-check "$@"
}

# One pip would leave the compiler idle while it fetches and unpacks the dependencies, so two work
# side by side. They form a pipeline, so that Ctrl-C stops both and both must succeed.
install_checkout() {
    dependencies "$1" >.venv/requirements.txt
    { pip_install --requirement .venv/requirements.txt >&2 && echo installed; } |
        { pip_install --no-deps --editable . </dev/null && grep -q installed; }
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
    # pip is told to write no bytecode, since most of it is never used. Python must then keep what
    # it does compile, or each of the many processes that the tests start takes twice as long.
    unset PYTHONDONTWRITEBYTECODE
    stamp=".venv/installed$1"
    if [ "$(fingerprint "$1")" != "$(cat "$stamp" 2>/dev/null)" ]; then
        echo "Compiling kerdock and installing it in .venv ..." >&2
        rm -rf build/cython  # Cython goes by dates, and overlooks a change of directives
        install_checkout "$1"
        fingerprint "$1" >"$stamp"
    fi
}
