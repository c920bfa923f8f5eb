#!/bin/sh
# Builds a temporary copy with AddressSanitizer and UBSan, and runs the tests on it.
# Arguments go to pytest. Needs Linux and GCC; set PYTHON or CC to choose others than the default.
set -eu

python=${PYTHON:-python}
export CC="${CC:-gcc}"
root=$(cd "$(dirname "$0")/.." && pwd)
copy=$(mktemp -d)
trap 'rm -rf "$copy"' EXIT
trap 'exit 130' INT TERM

cd "$root"
tar -c --exclude='*.so' --exclude=__pycache__ \
    kerdock tests tools docs README.md pyproject.toml setup.py | tar -x -C "$copy"
cd "$copy"

# Python's own flags include -fwrapv, which would hide signed overflow.
checks="-fsanitize=address,undefined,float-cast-overflow"
CFLAGS="-O1 $checks -fno-sanitize-recover=all -fno-wrapv -fno-omit-frame-pointer" \
    LDFLAGS="$checks" "$python" setup.py -q build_ext -i
if ! grep -q __asan_report kerdock/_search/query.*.so; then
    echo "the build did not take the sanitizers' flags" >&2
    exit 1
fi

# Python is not built with the sanitizer, so its runtime has to come first, and needs libstdc++
# beside it for C++ extensions that throw. Reports go to files, since pytest captures the output
# and some tests expect a child to die. Python leaks at exit by design.
status=0
LD_PRELOAD="$($CC -print-file-name=libasan.so) $($CC -print-file-name=libstdc++.so.6)" \
    ASAN_OPTIONS="detect_leaks=0:allocator_may_return_null=1:log_path=$copy/report" \
    UBSAN_OPTIONS="print_stacktrace=1:log_path=$copy/report" \
    PYTHONMALLOC=malloc PYTHONPATH="$copy" \
    "$python" -m pytest --capture=sys --ignore-glob='*/test_packages.py' "$@" || status=$?

if grep -s -l -e 'ERROR: ' -e 'runtime error' report.* >found; then
    xargs cat <found >&2
    status=1
fi
exit "$status"
