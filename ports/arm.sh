#!/usr/bin/env bash
# Runs pytest on the Linux ARM wheel under qemu. The arguments go to pytest, and REQUIREMENTS lists the packages.

source ports/common.sh
qemu=$(command -v qemu-aarch64 || command -v qemu-aarch64-static) ||
  lacks qemu-aarch64 "On Debian or Ubuntu: apt-get install qemu-user"
export QEMU_LD_PREFIX=${QEMU_LD_PREFIX:-/usr/aarch64-linux-gnu}
[ -e "$QEMU_LD_PREFIX/lib/ld-linux-aarch64.so.1" ] ||
  lacks "the C library for ARM in $QEMU_LD_PREFIX" "On Debian or Ubuntu: apt-get install libc6-arm64-cross"
prepare_tools

arm=$cache/arm

# make_python VERSION REQUIREMENT...
make_python() {
  from_conda_forge "$arm" linux-aarch64 "python=$1"
  install_for aarch64-manylinux_2_28 "$arm/lib/python$1/site-packages" "${@:2}"
}

read -ra requirements <<<"${REQUIREMENTS:?Run this through nox.}"
once "$arm" make_python "$PYTHON" "${requirements[@]}"

# With -0 this script is sys.executable, so the processes that the tests start are emulated too.
cat >"$arm/bin/emulated" <<END
#!/bin/sh
exec "$qemu" -cpu neoverse-n1 -0 "\$0" "$arm/bin/python$PYTHON" "\$@"
END
chmod +x "$arm/bin/emulated"

unpack_wheel aarch64-unknown-linux-gnu "$cache/arm-wheel"
PYTHONPATH=$cache/arm-wheel "$arm/bin/emulated" -m pytest "$@"
