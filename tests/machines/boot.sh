#!/usr/bin/env bash
# The part of systemd.sh that runs in a mount namespace of its own, so that no mount outlives it.
set -euo pipefail
. tests/machines/debian.sh
WORK=$1
SCRATCH=$WORK/scratch
ROOT=$SCRATCH/root

# Every run begins with the tree as debootstrap left it, and its changes stay in memory.
mkdir -p "$SCRATCH"
mount -t tmpfs fdxd-test "$SCRATCH"
mkdir "$SCRATCH"/{changes,overlay,root,cgroup}
mount -t overlay fdxd-test -o "lowerdir=$WORK/tree,upperdir=$SCRATCH/changes,workdir=$SCRATCH/overlay" "$ROOT"

mkdir -p "$ROOT"/srv/{fdxd,given}
tar -c --exclude=__pycache__ .python-version Makefile README.md pyproject.toml config docs/start.md fdxd plugins systemd tools tests/machines |
    tar -x -C "$ROOT/srv/fdxd"
[ -z "${CHANNEL:-}" ] || install -D -m 644 -t "$ROOT/srv/given/channel" "$CHANNEL"
[ -z "${CONFIG:-}" ] || install -m 644 "$CONFIG" "$ROOT/srv/given/fdxd.toml"
cp tests/machines/checks.service "$ROOT/etc/systemd/system/"
mkdir -p "$ROOT/etc/systemd/system/multi-user.target.wants"
ln -s ../checks.service "$ROOT/etc/systemd/system/multi-user.target.wants/"

# The container gets a control group of its own, in the unified hierarchy whatever the host's layout.
unified=$(findmnt --first-only --noheadings --types cgroup2 --output TARGET) || fail "cgroup2 is not mounted"
mount --bind "$unified" "$SCRATCH/cgroup"
mount --bind "$SCRATCH/cgroup" /sys/fs/cgroup
group=/sys/fs/cgroup$(sed -n 's/^0:://p' /proc/self/cgroup)/fdxd-test-$$
mkdir "$group"
trap 'find "$group" -depth -type d -delete' EXIT
mount -t tmpfs fdxd-test /run # systemd-nspawn keeps files there

# The tree's own systemd-nspawn, on the tree's libraries.
libraries=$WORK/tree/usr/lib/$(uname -m)-linux-gnu
(
    echo "$BASHPID" > "$group/cgroup.procs"
    SYSTEMD_NSPAWN_UNIFIED_HIERARCHY=1 exec "$libraries"/ld-linux-*.so.? \
        --library-path "$libraries:$libraries/systemd" "$WORK/tree/usr/bin/systemd-nspawn" \
        --quiet --boot --register=no --keep-unit --private-network --console=read-only --link-journal=no \
        --machine=fdxd-test --directory="$ROOT" --bind-ro="$WORK/wheels:/srv/wheels" \
        -- systemd.show_status=no systemd.log_target=journal systemd.mask=console-getty.service
) || status=$?
cp "$ROOT/srv/journal.log" "$WORK/" || fail "the container stopped before the checks had run"
[ "${status:-0}" = 0 ] || echo "the container's journal is in $WORK/journal.log" >&2
exit "${status:-0}"
