#!/usr/bin/env bash
# Runs pytest on the Windows wheel under Wine. The arguments go to pytest, and REQUIREMENTS lists the packages.

source ports/common.sh
command -v wine >/dev/null || lacks Wine "On Debian or Ubuntu: apt-get install wine wine64"
require_mingw
prepare_tools

windows=$cache/windows

# make_python VERSION REQUIREMENT...
make_python() {
  from_conda_forge "$windows" win-64 "python=$1"
  rm -rf "${windows:?}"/{lib,bin} # micromamba lays out pip as on Linux, and Wine would take lib for Lib
  install_for x86_64-pc-windows-msvc "$windows/Lib/site-packages" "${@:2}"
}

make_wine_prefix() {
  wineboot --init
  wine winecfg -v win10
  # Rust's standard library imports ProcessPrng, which Wine 8 lacks.
  local library=$WINEPREFIX/drive_c/windows/system32/bcryptprimitives.dll
  [ -e "$library" ] || "$MINGW" -shared ports/prng.c -ladvapi32 -o "$library"
}

export WINEPREFIX=$cache/wine WINEDEBUG=-all
# Mono, Gecko and the debugger would open dialogs. Wine's wbemprox aborts in platform.platform(), and its
# ucrtbase lacks the complex functions that NumPy calls, so conda's copy comes first.
export WINEDLLOVERRIDES='mscoree,mshtml,winedbg.exe,wbemprox=;ucrtbase=n,b'
export WINEPATH="Z:$windows;Z:$windows/Library/bin"

read -ra requirements <<<"${REQUIREMENTS:?Run this through nox.}"
once "$windows" make_python "$PYTHON" "${requirements[@]}"
once "$WINEPREFIX" make_wine_prefix
unpack_wheel "$WINDOWS" "$cache/windows-wheel"
# Through a pipe, Python's streams have the code page of Windows, as redirected output has there.
PYTHONPATH=Z:$cache/windows-wheel wine "$windows/python.exe" -m pytest "$@" </dev/null 2>&1 | cat
