#!/usr/bin/env bash
# Packs what `make install` installs into cgc_VERSION_amd64.deb. Needs no root.
# usage: deb.sh [FOLDER]      The default is RELEASE.
set -euo pipefail
umask 022

command -v dpkg-deb >/dev/null || { echo "make deb: needs dpkg-deb, from the dpkg package" >&2 && exit 1; }

tree=$(mktemp -d)
trap 'rm -rf "$tree"' EXIT
chmod 755 "$tree"

libdir=/usr/lib/x86_64-linux-gnu
DESTDIR=$tree PREFIX=/usr LIBDIR=$libdir ZSH_FUNCTIONS=vendor-completions \
    packaging/install.sh install >/dev/null
cp -r --no-preserve=mode README.md docs "$tree/usr/share/doc/cgc"
gzip -9n "$tree"/usr/share/man/man1/*.1

version=$("$RELEASE/cgc" --version)
version=${version#cgc }
maintainer="${DEBFULLNAME:-The cgc project} <${DEBEMAIL:-nobody@cgc.invalid}>"
gzip -9n >"$tree/usr/share/doc/cgc/changelog.gz" <<END
cgc ($version) unstable; urgency=medium

  * Package version $version.

 -- $maintainer  $(date -Ru -d "@${SOURCE_DATE_EPOCH:-$EPOCHSECONDS}")
END

binaries=("$tree/usr/bin/cgc" "$tree$libdir"/*.so)
strip --strip-unneeded --remove-section=.comment "${binaries[@]}"
# The newest symbol version that the binaries ask of glibc, and the unwinder if they use gcc's.
needs=$(objdump -p "${binaries[@]}" | sed -n '/^Version References:/,/^$/p')
depends="libc6 (>= $(grep -oP 'GLIBC_\K[0-9][0-9.]*' <<<"$needs" | sort -V | tail -n 1))"
[[ $needs != *libgcc_s.so.1* ]] || depends+=", libgcc-s1 | libgcc1"
kibibytes=$(du -sk "$tree" | cut -f 1)

mkdir "$tree/DEBIAN"
(cd "$tree" && find usr -type f -print0 | sort -z | xargs -0 md5sum) >"$tree/DEBIAN/md5sums"
echo "activate-noawait ldconfig" >"$tree/DEBIAN/triggers"
cat >"$tree/DEBIAN/control" <<END
Package: cgc
Version: $version
Architecture: amd64
Maintainer: $maintainer
Installed-Size: $kibibytes
Depends: $depends
Section: devel
Priority: optional
Description: garbage collector for unmodified C programs
 Preloading libcgc.so bounds the memory of a program that leaks. The cgc
 command runs a program that way, checks that it is safe to collect, finds
 its leaks and reports on the collector's work.
END

package=${1:-$RELEASE}/cgc_${version}_amd64.deb
dpkg-deb --root-owner-group -Zxz --build "$tree" "$package" >/dev/null
echo "Built $package"
