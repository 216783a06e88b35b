# Sourced by the scripts beside it: fetches Debian's packages into a folder, and installs none on the host.

SUITE=forky # Debian 14, the first with Python 3.14
KEYRING=${DEBIAN_KEYRING:-/usr/share/keyrings/debian-archive-keyring.gpg}

fail() {
    echo "$*" >&2
    exit 2
}

# The archive that this host's apt uses, unless DEBIAN_MIRROR names one.
mirror() {
    local uri=${DEBIAN_MIRROR:-$(apt-get indextargets --no-release-info --format '$(RELEASE) $(REPO_URI)' |
        awk '$1 ~ /^(bookworm|trixie|forky|stable|testing|sid|unstable)$/ && !found++ { print $2 }')}
    [ -n "$uri" ] || fail "apt names no Debian archive here: set DEBIAN_MIRROR"
    echo "$uri"
}

# private_apt FOLDER ARCHITECTURE ARGUMENT...: apt-get with lists of its own, to which nothing seems installed.
private_apt() {
    local folder=$1 architecture=$2 uri
    shift 2
    uri=$(mirror) || exit
    mkdir -p "$folder"/{lists/partial,archives/partial,none}
    touch "$folder/status"
    echo "deb [signed-by=$KEYRING] $uri $SUITE main" > "$folder/sources.list"
    # The host's hooks would clean its own cache and wake its own services.
    printf '#clear APT::Update;\n#clear DPkg;\n' > "$folder/apt.conf"
    apt-get -qq -c "$folder/apt.conf" -o Dir::State="$folder" -o Dir::State::status="$folder/status" \
        -o Dir::Cache="$folder" -o Dir::Etc::SourceList="$folder/sources.list" \
        -o Dir::Etc::SourceParts="$folder/none" -o APT::Sandbox::User="$(id -un)" \
        -o APT::Architecture="$architecture" -o APT::Architectures="$architecture" "$@"
}

# unpack FOLDER ARCHITECTURE alone|whole PACKAGE...: `whole` brings what they depend on too.
unpack() {
    local folder=$1 architecture=$2 extent=$3 apt=$1.apt package
    shift 3
    rm -rf "$folder" "$apt"
    private_apt "$apt" "$architecture" update
    if [ "$extent" = whole ]; then
        private_apt "$apt" "$architecture" install --download-only --no-install-recommends "$@"
    else
        (cd "$apt/archives" && private_apt "$apt" "$architecture" download "$@")
    fi
    for package in "$apt"/archives/*.deb; do
        dpkg-deb -x "$package" "$folder"
    done
    rm -rf "$apt"
}

# once FOLDER RECIPE COMMAND...: runs the command, unless it has already made the folder from this recipe.
once() {
    local folder=$1 recipe=$2
    shift 2
    [ -d "$folder" ] && [ "$(cat "$folder.made" 2> /dev/null)" = "$recipe" ] && return
    echo "making $folder"
    rm -rf --one-file-system "$folder" "$folder.made"
    "$@"
    echo "$recipe" > "$folder.made"
}

# requirements EXTRA...: what pyproject.toml needs to run with those extras, one a line.
requirements() {
    "$PYTHON" "$(dirname "${BASH_SOURCE[0]}")/requirements.py" "$@"
}

# fetch_wheels MACHINE COMMAND ARGUMENT...: pip, for that suite's Python and C library on that CPU.
fetch_wheels() {
    local machine=$1 command=$2 platforms=(--platform "manylinux2014_$1") minor
    shift 2
    for minor in {17..36}; do
        platforms+=(--platform "manylinux_2_${minor}_$machine")
    done
    "$PYTHON" -m pip "$command" --quiet --only-binary :all: --python-version 3.14 "${platforms[@]}" "$@"
}
