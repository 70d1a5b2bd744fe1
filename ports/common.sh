# shellcheck shell=bash
# What the scripts of this folder share. They run on x86-64 Linux, from the root of the repository.
#
# Toolchains and compiled crates are kept in IVBOOT_PORTS_CACHE, or else in nox's cache. Delete that folder to
# start again with the newest Python packages.

set -euo pipefail

# The newest Rust for which conda-forge has the standard library of every target but Windows.
RUST=1.94.0
PYTHON=3.12
WINDOWS=x86_64-pc-windows-gnu
MINGW=x86_64-w64-mingw32-gcc

mkdir -p "${IVBOOT_PORTS_CACHE:=.nox/.cache/ports}"
cache=$(realpath "$IVBOOT_PORTS_CACHE")
tools=$cache/tools

# lacks TOOL ADVICE
lacks() {
  echo "This needs $1, which is missing. $2" >&2
  exit 1
}

[ "$(uname -sm)" = "Linux x86_64" ] || lacks "x86-64 Linux" "Elsewhere, run the tests natively: nox -s tests"
command -v micromamba >/dev/null ||
  lacks micromamba "It fetches Rust and Python from conda-forge; the Mamba manual says how to install it."

# once FOLDER COMMAND... makes the folder afresh by the command, unless that same command has already made it.
once() {
  local folder=$1
  shift
  if [ "$(cat "$folder.made" 2>/dev/null)" != "$*" ]; then
    rm -rf "$folder" "$folder.made"
    "$@"
    echo "$*" >"$folder.made"
  fi
}

# from_conda_forge FOLDER PLATFORM PACKAGE...
from_conda_forge() {
  micromamba create --quiet --yes --override-channels --channel conda-forge --prefix "$1" --platform "${@:2}"
}

# make_tools RUST PYPI_PACKAGE...
make_tools() {
  from_conda_forge "$tools" linux-64 "python=$PYTHON" pip "rust=$1" "rust-src=$1" \
    rust-std-{aarch64-unknown-linux-gnu,aarch64-apple-darwin,x86_64-apple-darwin}="$1"
  "$tools/bin/python" -m pip install --quiet "${@:2}"
}

prepare_tools() {
  # Zig links for Linux and macOS, and brings the C libraries to link against.
  once "$tools" make_tools "$RUST" maturin==1.16.0 ziglang==0.17.1 twine uv
  export PATH=$tools/bin:$PATH
  # Cargo goes by the dates of the sources, so it could take the build of another checkout for this one's.
  if [ "$(cat "$cache/checkout" 2>/dev/null)" != "$PWD" ]; then
    rm -rf "$cache"/cargo/*/*/release/.fingerprint/ivboot-*
    echo "$PWD" >"$cache/checkout"
  fi
}

require_mingw() {
  command -v "$MINGW" >/dev/null ||
    lacks "the MinGW linker" "On Debian or Ubuntu: apt-get install gcc-mingw-w64-x86-64-win32"
}

# conda-forge lacks the standard library of this target. Compiling it from source is an unstable option of
# Cargo, which leaves out two start-up objects.
build_for_windows() {
  local library=$tools/lib/rustlib part
  mkdir -p "$library/$WINDOWS/lib"
  for part in rsbegin rsend; do
    RUSTC_BOOTSTRAP=1 rustc --target "$WINDOWS" --emit=obj -o "$library/$WINDOWS/lib/$part.o" \
      "$library/src/rust/library/rtstartup/$part.rs"
  done
  RUSTC_BOOTSTRAP=1 "$@" -Zbuild-std
}

# build_wheel TARGET FOLDER
build_wheel() {
  # In a shared folder, the settings of one target would make Cargo compile the others again.
  local command=(maturin build --release --target "$1" --target-dir "$cache/cargo/$1" --out "$2")
  case $1 in
    *linux*) "${command[@]}" --zig --compatibility manylinux2014 ;;
    *darwin) "${command[@]}" --zig ;;
    "$WINDOWS") build_for_windows "${command[@]}" ;;
  esac
}

# install_for PLATFORM FOLDER REQUIREMENT... installs packages for a Python that cannot run here unaided.
install_for() {
  uv pip install --quiet --python "$tools/bin/python" --python-platform "$1" --target "$2" \
    --only-binary :all: "${@:3}"
}

# unpack_wheel TARGET FOLDER builds ivboot and leaves it alone in the folder, to be put on PYTHONPATH.
unpack_wheel() {
  rm -rf "$2"
  build_wheel "$1" "$2"
  python -m zipfile --extract "$2"/*.whl "$2"
}
