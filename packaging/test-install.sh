#!/usr/bin/env bash
# Tries each way to install cgc on a leaking program, away from the checkout.
# usage: test-install.sh [staged] [user] [system] [package] [git]      (default: all)
#
# `system` and `package` install into /usr for real, but in a private mount namespace whose
# changes land in a scratch directory. Those two need root; choose with `make test-install WAYS=...`.
set -euo pipefail

checkout=$PWD
RELEASE=$(realpath "$RELEASE")
export RELEASE PATH=$PATH:/usr/sbin:/sbin
unset LD_PRELOAD LD_LIBRARY_PATH LIBCGC_PATH LIBCGC_PREBUILT PREFIX LIBDIR DESTDIR MAKEFLAGS

fail() { echo "test-install: $*" >&2 && exit 1; }

# `all` was built just before.
run_make() { make --no-print-directory -C "$checkout" -o all RELEASE="$RELEASE" "$@"; }

# The program checks its live data, and prints whether its memory stayed bounded.
expect() {
    local said
    said=$("${@:2}" 2>&1) || fail "failed: ${*:2}: $said"
    [[ $said == "$1" ]] || fail "expected '$1' from ${*:2}, got: $said"
}

expect_no_files() { [[ -z $(find "$1" ! -type d) ]] || fail "left behind: $(find "$1" ! -type d)"; }

# Links a program against each library, with the flags that pkg-config gives.
try_linking() {
    # shellcheck disable=SC2046
    $CC "$checkout/cli/tests/programs/leaky.c" -o linked $(pkg-config --cflags --libs cgc)
    expect bounded ./linked
    printf '#include <cgc.h>\n#include <cgc_precise.h>\nint main(void) { return cgc_collect(); }\n' >both.c
    # shellcheck disable=SC2046
    $CC both.c -o both -Wl,--no-as-needed $(pkg-config --cflags --libs cgc cgc_precise)
    expect "" ./both
}

try_system_wide() {
    expect bounded env LD_PRELOAD=libcgc.so ./leaky
    expect bounded "$1/bin/cgc" run -- ./leaky
    try_linking
    ls "$1"/share/man/man1/cgc{,-run}.1* "$1/share/bash-completion/completions/cgc" >/dev/null
}

expect_gone() {
    [[ ! -e $1/bin/cgc ]] || fail "$1/bin/cgc is still there"
    [[ $(ldconfig -p) != *"$1/lib/"*libcgc* ]] || fail "the loader's cache still lists the library"
}

test_staged() {
    local stage="$PWD/stage dir"
    run_make install DESTDIR="$stage" PREFIX=/opt/cgc
    grep -qx prefix=/opt/cgc "$stage/opt/cgc/lib/pkgconfig/cgc.pc" || fail "DESTDIR is in cgc.pc"
    expect bounded "$stage/opt/cgc/bin/cgc" run -- ./leaky
    run_make uninstall DESTDIR="$stage" PREFIX=/opt/cgc
    expect_no_files "$stage"
}

test_user() {
    run_make install PREFIX="$PWD/prefix"
    expect "$PWD/prefix/lib/libcgc.so" prefix/bin/cgc run -- printenv LD_PRELOAD
    PKG_CONFIG_PATH=$PWD/prefix/lib/pkgconfig LD_LIBRARY_PATH=$PWD/prefix/lib try_linking
    run_make uninstall PREFIX="$PWD/prefix"
    expect_no_files prefix
}

test_system() {
    run_make install
    try_system_wide /usr/local
    run_make uninstall
    expect_gone /usr/local
}

test_package() {
    local package
    package=$RELEASE/$("$RELEASE/cgc" --version | tr ' ' _)_amd64.deb
    command -v lintian >/dev/null || fail "package needs lintian (Debian: lintian)"
    lintian --allow-root --display-level '=error' --fail-on error "$package" || fail "the package has errors"
    # Container images tell dpkg to leave out manuals.
    dpkg --path-include='/usr/share/*' --install "$package" >/dev/null
    try_system_wide /usr
    dpkg --purge cgc >/dev/null
    expect_gone /usr
}

# Installs the last commit, then removes every copy of its source.
test_git() {
    local name=cgc-test-install-$$
    git clone --quiet --bare "$checkout" "$name"
    # Starting from a copy of our build spares compiling the registry's crates again.
    mkdir build && cp -a "$RELEASE" build/release
    $CARGO install --quiet --locked --git "file://$PWD/$name" --root cargo --target-dir build
    rm -rf build "$name" "${CARGO_HOME:-$HOME/.cargo}"/git/{db,checkouts}/"$name"-*
    export XDG_CACHE_HOME=$PWD/cache
    expect bounded cargo/bin/cgc run -- ./leaky
    ls cache/cgc/*/libcgc.so >/dev/null
}

# In a new mount namespace: makes the system's directories copy-on-write.
shadow_system() {
    mkdir layers
    mount -t tmpfs tmpfs layers
    for directory in /usr /etc /var/lib /var/cache /var/log; do
        local layer=$PWD/layers$directory
        mkdir -p "$layer"/{changes,work}
        mount -t overlay overlay -o "lowerdir=$directory,upperdir=$layer/changes,workdir=$layer/work" "$directory"
    done
}

if [[ ${1-} == --shadowed ]]; then
    cd "$2"
    shadow_system
    "test_$3"
    exit
fi

for tool in pkg-config git dpkg unshare; do
    command -v $tool >/dev/null || fail "needs $tool (Debian: pkg-config git dpkg util-linux)"
done
scratch=$(realpath "$(mktemp -d)")
trap 'rm -rf "$scratch"' EXIT
$CC "$checkout/cli/tests/programs/leaky.c" -o "$scratch/leaky"
expect unbounded "$scratch/leaky"

(($#)) || set -- staged user system package git
for way; do
    echo "== $way"
    mkdir "$scratch/$way" && cp "$scratch/leaky" "$scratch/$way"
    case $way in
    staged | user | git) (cd "$scratch/$way"; "test_$way") ;;
    system | package)
        ((EUID == 0)) || fail "$way needs root; without it: make test-install WAYS='staged user git'"
        unshare --mount "$0" --shadowed "$scratch/$way" "$way"
        ;;
    *) fail "no such way to install: $way" ;;
    esac
done
echo "test-install: $# passed, 0 failed"
