#!/usr/bin/env bash
# Runs pytest with these arguments on an emulated Cortex-A53, with Debian 14's Python for arm64.
set -euo pipefail
cd "$(dirname "$0")/../.."
. tests/machines/debian.sh

PYTHON=${PYTHON:-python3}
WORK=$PWD/build/arm
PACKAGES="python3.14 libstdc++6"

mkdir -p "$WORK"
once "$WORK/qemu" "$SUITE" unpack "$WORK/qemu" "$(dpkg --print-architecture)" alone qemu-user
once "$WORK/tree" "$SUITE $PACKAGES" unpack "$WORK/tree" arm64 whole $PACKAGES
ln -sfn usr/lib "$WORK/tree/lib" # where programs look for their loader
wanted="$(requirements) hypothesis pytest"
once "$WORK/libraries" "$wanted" fetch_wheels aarch64 install --target "$WORK/libraries" $wanted
rm -rf "$WORK/project"
"$PYTHON" -m pip install --quiet --no-deps --target "$WORK/project" .

# Python takes this script for its own executable, so the daemons that tests start are emulated too.
cat > "$WORK/python" << END
#!/bin/sh
export PYTHONHOME="$WORK/tree/usr" PYTHONPATH="$WORK/project:$WORK/libraries" PYTHONNOUSERSITE=1 PYTHONSAFEPATH=1
exec "$WORK/qemu/usr/bin/qemu-aarch64" -cpu cortex-a53 -L "$WORK/tree" -0 "$WORK/python" \\
    "$WORK/tree/usr/bin/python3.14" "\$@"
END
chmod +x "$WORK/python"
# These would name the host's CPU.
unset OPENBLAS_CORETYPE NUMBA_CPU_NAME NUMBA_CPU_FEATURES
FDXD_CACHE_DIR=$WORK/kernels "$WORK/python" -m pytest -p no:cacheprovider "$@"
