# What the scripts in this folder share. Each works in $scratch, which goes when the script ends.
# shellcheck shell=bash
set -euo pipefail

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"

unset PYTHONPATH PYKACZ_BACKEND
export PYKACZ_REQUIRE_COMPILED=1 PYKACZ_REQUIRE_MPI=1
if [[ -d $root/../shared ]]; then export PYKACZ_SHARED=${PYKACZ_SHARED:-$root/../shared}; fi

step() { printf '\n== %s (at %d s)\n' "$1" "$SECONDS"; }

# make_venv PYTHON FOLDER REQUIREMENT...
make_venv() {
    "$1" -m venv "$2"
    "$2/bin/pip" install --quiet --no-compile "${@:3}"
}

# copy_sources FOLDER: copies the files that git tracks, with uncommitted edits. Nothing is built.
copy_sources() {
    mkdir "$1"
    git -C "$root" ls-files -z | tar -C "$root" --null -T - -cf - | tar -C "$1" -xf -
}

build_sdist() {
    step "Build the sdist"
    make_venv python3 tools build auditwheel patchelf
    copy_sources sources
    tools/bin/python -m build -qq --sdist --outdir dist sources
    sdist=$(echo "$scratch"/dist/*.tar.gz)
}

# Sets $sdist, and $wheel: PYKACZ_WHEEL if given, or else one built from the sdist and repaired.
build_packages() {
    build_sdist
    wheel=${PYKACZ_WHEEL:-}
    if [[ $wheel ]]; then return; fi
    step "Build a wheel from the sdist, and repair it"
    PYKACZ_STABLE_ABI=1 tools/bin/pip wheel --quiet --no-deps --no-cache-dir --wheel-dir dist "$sdist"
    PATH=$scratch/tools/bin:$PATH auditwheel repair --wheel-dir wheelhouse dist/*.whl
    # shellcheck disable=SC2034
    wheel=$(echo "$scratch"/wheelhouse/*-abi3-*manylinux*.whl)
}

# check_install VENV BACKEND
check_install() { "$1/bin/python" "$root/.ci/check_install.py" "$2"; }

# test_install VENV PYTEST_ARGUMENT...: runs the suite on the pykacz installed in VENV. Python
# prefers a package in the folder that it starts in. So the suite runs in a copy of the sources, in
# which the folder pykacz is a link to the installed one.
test_install() {
    local python=$scratch/$1/bin/python suite=$scratch/$1-suite
    copy_sources "$suite"
    rm -r "$suite/pykacz"
    ln -s "$scratch/$1"/lib/python*/site-packages/pykacz "$suite/pykacz"
    (cd "$suite" && "$python" -m pytest "${@:2}")
}
