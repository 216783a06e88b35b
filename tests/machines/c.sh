#!/usr/bin/env bash
# Builds the client in tools/c on Debian 12's libraries, and runs c_checks.py with these arguments on it.
set -euo pipefail
cd "$(dirname "$0")/../.."
. tests/machines/debian.sh

SUITE=bookworm # its libraries run on the host's C library, which may be that old
PYTHON=${PYTHON:-python3}
WORK=$PWD/build/c
# With what libzmq loads, but for the C and C++ libraries, which must be the host's.
LIBRARIES="libzmq3-dev libzmq5 libmsgpack-dev libmsgpackc2 libbsd0 libmd0 libsodium23 libpgm-5.3-0 libnorm1"
LIBRARIES+=" libgssapi-krb5-2 libkrb5-3 libk5crypto3 libkrb5support0 libcom-err2 libkeyutils1"
COMPILER="gcc-12 libc6-dev"
SANITIZERS=(-fsanitize=address,undefined -fno-sanitize-recover=all)

mkdir -p "$WORK"
architecture=$(dpkg --print-architecture)
once "$WORK/libraries" "$SUITE $LIBRARIES" unpack "$WORK/libraries" "$architecture" alone $LIBRARIES
triplet=$(basename "$WORK"/libraries/lib/*-linux-*)
folders=$WORK/libraries/usr/lib/$triplet:$WORK/libraries/lib/$triplet

debians_gcc() {
    PATH=$WORK/compiler/usr/bin:$PATH LD_LIBRARY_PATH=$WORK/compiler/usr/lib/$triplet \
        gcc-12 --sysroot="$WORK/compiler" -static-libasan -static-libubsan "$@"
}

CC=${CC:-cc}
if ! command -v "${CC%% *}" > /dev/null; then
    once "$WORK/compiler" "$SUITE $COMPILER" unpack "$WORK/compiler" "$architecture" whole $COMPILER
    CC=debians_gcc
fi

# build NAME FLAG...: the old kind of run path also holds for the libraries that libzmq loads.
build() {
    $CC -std=c11 -O2 -g -Wall -Wextra -Wpedantic -Werror "${@:2}" tools/c/*.c -o "$WORK/$1" \
        -isystem "$WORK/libraries/usr/include" -L "${folders%%:*}" -Wl,--disable-new-dtags,-rpath,"$folders" \
        -Wl,-rpath-link,"$folders" -lzmq -lmsgpackc -lm
}

rm -f "$WORK"/client*
build client
build client-interrupted tests/machines/interrupt.c
if echo 'int main(void) { return 0; }' | $CC "${SANITIZERS[@]}" -x c - -o "$WORK/probe" && "$WORK/probe"; then
    build client-sanitized "${SANITIZERS[@]}"
else
    echo "the compiler's sanitizers do not work here, so their checks are skipped" >&2
fi
"$PYTHON" -m pytest tests/machines/c_checks.py "$@"
