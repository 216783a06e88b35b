#!/usr/bin/env bash
# Boots a throwaway Debian 14 with systemd as PID 1 and no network, and runs service_checks.py in it.
# CHANNEL and CONFIG may name the channel file to replay and the configuration to run with.
set -euo pipefail
cd "$(dirname "$0")/../.."
. tests/machines/debian.sh

PYTHON=${PYTHON:-python3}
WORK=$PWD/build/systemd
PACKAGES=systemd,systemd-sysv,systemd-container,dbus,make,python3-venv,python3-pytest

bootstrap() {
    local uri
    uri=$(mirror)
    unpack "$WORK/debootstrap" "$(dpkg --print-architecture)" alone debootstrap
    # What it mounts in the tree ends with the namespace, even if it is interrupted.
    DEBOOTSTRAP_DIR=$WORK/debootstrap/usr/share/debootstrap unshare --mount \
        "$WORK/debootstrap/usr/sbin/debootstrap" --variant=minbase --keyring="$KEYRING" --include="$PACKAGES" \
        "$SUITE" "$WORK/tree" "$uri" > "$WORK/debootstrap.log" || fail "see $WORK/debootstrap.log"
}

[ "$(id -u)" = 0 ] || fail "booting a container needs root"
for file in "${CHANNEL:-}" "${CONFIG:-}"; do
    [ -z "$file" ] || [ -f "$file" ] || fail "$file: no such file"
done
mkdir -p "$WORK"
exec 9> "$WORK/lock"
flock --nonblock 9 || fail "another run is using $WORK"
once "$WORK/tree" "$SUITE $PACKAGES" bootstrap
wanted=$(requirements --build all)
once "$WORK/wheels" "$wanted" fetch_wheels "$(uname -m)" download --dest "$WORK/wheels" $wanted
unshare --mount tests/machines/boot.sh "$WORK"
