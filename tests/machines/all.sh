#!/usr/bin/env bash
# Runs the whole suite, and then each other target that this machine allows. Fails if one that ran failed.
set -uo pipefail
cd "$(dirname "$0")/../.."
. tests/machines/debian.sh

MAKE=${MAKE:-make}

# Each of these prints what the machine lacks, or nothing.
lacks_for_debian() {
    if ! command -v apt-get > /dev/null || [ ! -r "$KEYRING" ]; then
        echo "apt and Debian's keyring"
    elif ! (mirror) &> /dev/null; then
        echo "a Debian archive, from apt-get update or DEBIAN_MIRROR"
    fi
}

lacks_for_systemd() {
    if [ "$(id -u)" != 0 ]; then
        echo "root"
    elif ! unshare --mount --net --pid --fork true 2> /dev/null; then
        echo "the right to make namespaces"
    elif ! grep -qw overlay /proc/filesystems; then
        echo "overlayfs"
    elif ! findmnt --types cgroup2 > /dev/null; then
        echo "cgroup2"
    else
        lacks_for_debian
    fi
}

summary=()
status=0

# attempt TARGET LACK
attempt() {
    if [ -n "$2" ]; then
        summary+=("$1: SKIPPED, as it needs $2")
    elif "$MAKE" "$1"; then
        summary+=("$1: passed")
    else
        summary+=("$1: FAILED")
        status=1
    fi
}

attempt test-suite ""
attempt test-systemd "$(lacks_for_systemd)"
attempt test-arm "$(lacks_for_debian)"
attempt test-c "$(lacks_for_debian)"
attempt test-lowest ""
printf '%s\n' "" "${summary[@]}"
exit "$status"
