#!/usr/bin/env bash
# Makes a tarball and a Debian package that need only glibc 2.17.
# usage: dist.sh FOLDER
# libcgc.so is the one that `make` builds. The rest is linked by Zig, which has the old symbols.
set -euo pipefail
umask 022

oldest=2.17
triple=x86_64-unknown-linux-gnu
work=$(realpath -m "$1")
built=$work/$triple/release

fail() { echo "make dist: $*" >&2 && exit 1; }

if [[ ! -x $work/zig/bin/cargo-zigbuild ]]; then
    python3 -m venv "$work/zig" || fail "needs python3 with venv (Debian: python3-venv)"
    "$work/zig/bin/pip" install -q ziglang==0.17.1 cargo-zigbuild==0.24.1
fi
PATH=$work/zig/bin:$PATH LIBCGC_PREBUILT=$(realpath "$RELEASE/libcgc.so") \
    CARGO_PROFILE_RELEASE_STRIP=symbols \
    $CARGO zigbuild --release --locked --target "$triple.$oldest" --target-dir "$work" -p cgc-precise -p cgc-cli
cp "$RELEASE/libcgc.so" "$built"

version=$("$built/cgc" --version)
name=cgc-${version#cgc }-x86_64-linux
tree=$work/tree/$name
rm -rf "$work/tree" "$work"/cgc*.{tar.gz,deb}
RELEASE=$built DESTDIR=$tree PREFIX=/ LIBDIR=/lib packaging/install.sh install >/dev/null
cp -r --no-preserve=mode README.md docs "$tree/share/doc/cgc"
# The tree may be unpacked anywhere.
sed -i 's|^prefix=.*|prefix=${pcfiledir}/../..|; s|^libdir=.*|libdir=${prefix}/lib|' "$tree"/lib/pkgconfig/*.pc

# The command carries the two workloads of `cgc compare`.
for binary in "$tree/bin/cgc" "$tree"/lib/*.so "$built"/build/cgc-cli-*/out/{leaking,freeing}; do
    newest=$(objdump -p "$binary" | sed -n '/^Version References:/,/^$/p' | grep -o 'GLIBC_[0-9A-Z][0-9A-Z_.]*' | sort -V | tail -n 1)
    printf '%s\n' "$newest" "GLIBC_$oldest" | sort -VC || fail "${binary##*/} needs $newest"
done

tar -C "$work/tree" --sort=name --owner=0 --group=0 --numeric-owner -czf "$work/$name.tar.gz" "$name"
echo "Built $work/$name.tar.gz"
if command -v dpkg-deb >/dev/null; then RELEASE=$built packaging/deb.sh "$work"; fi
