#!/usr/bin/env bash
# Builds the source archive and the wheel of every platform in dist/, and checks them.

source ports/common.sh
require_mingw
prepare_tools

rm -rf dist
maturin sdist --out dist
for target in {x86_64,aarch64}-{unknown-linux-gnu,apple-darwin} "$WINDOWS"; do
  build_wheel "$target" dist
done
twine check --strict dist/*
python ports/check_release.py dist
