#!/usr/bin/env bash
# Installs or uninstalls a release build. One list of files serves both, so they cannot disagree.
# Run through make, which sets RELEASE, PREFIX, LIBDIR and DESTDIR.
set -euo pipefail
shopt -u patsub_replacement 2>/dev/null || true # An & in a path is only an &.
umask 022

fail() { echo "make $action: $*" >&2 && exit 1; }

# The shell leaves the ~ of PREFIX=~/.local alone where it is not bash.
absolute() { realpath --canonicalize-missing --no-symlinks -- "${1/#\~\//$HOME/}"; }

action=$1
prefix=$(absolute "${PREFIX:-/}")
libdir=$(absolute "$LIBDIR")
root=${DESTDIR:+$(absolute "$DESTDIR")}
share=$prefix/share
man_pages=$root$share/man/man1

# Calls `$1 MODE PATH COMMAND...` for each file; COMMAND prints its contents.
each_file() {
    $1 755 "$prefix/bin/cgc" cat "$RELEASE/cgc"
    $1 644 "$libdir/libcgc.so" cat "$RELEASE/libcgc.so"
    $1 644 "$libdir/libcgc_precise.so" cat "$RELEASE/libcgc_precise.so"
    $1 644 "$libdir/libcgc_precise.a" cat "$RELEASE/libcgc_precise.a"
    $1 644 "$prefix/include/cgc.h" cat cshim/cgc.h
    $1 644 "$prefix/include/cgc_precise.h" cat precise/include/cgc_precise.h
    $1 644 "$libdir/pkgconfig/cgc.pc" pkg_config_file packaging/cgc.pc.in
    $1 644 "$libdir/pkgconfig/cgc_precise.pc" pkg_config_file packaging/cgc_precise.pc.in
    $1 644 "$share/bash-completion/completions/cgc" "$RELEASE/cgc" completions bash
    $1 644 "$share/zsh/${ZSH_FUNCTIONS:-site-functions}/_cgc" "$RELEASE/cgc" completions zsh
    $1 644 "$share/fish/vendor_completions.d/cgc.fish" "$RELEASE/cgc" completions fish
    $1 644 "$share/doc/cgc/copyright" cat LICENSE
}

pkg_config_file() {
    local text version
    text=$(<"$1")
    version=$("$RELEASE/cgc" --version)
    text=${text//@VERSION@/${version#cgc }}
    text=${text//@PREFIX@/${prefix// /\\ }}
    echo "${text//@LIBDIR@/${libdir// /\\ }}"
}

# By rename: a running program has the old library mapped, and a starting one must not see half.
put() {
    local mode=$1 path=$root$2
    mkdir -p "${path%/*}" && [[ -w ${path%/*} ]] ||
        fail "cannot write to ${path%/*}: use sudo, or PREFIX=~/.local"
    "${@:3}" >"$path.new" || { rm -f "$path.new" && fail "cannot install $path"; }
    chmod "$mode" "$path.new"
    mv -f "$path.new" "$path"
}

remove() { rm -f "$root$2"; }

# cgc.1 names the page of each subcommand.
remove_man_pages() {
    [[ -f $man_pages/cgc.1 ]] || return 0
    for name in $(sed -n 's/^cgc\\-\([a-z]*\)(1)$/\1/p' "$man_pages/cgc.1"); do
        rm -f "$man_pages/cgc-$name.1"
    done
    rm "$man_pages/cgc.1"
}

update_loader_cache() {
    if [[ -z $root && -w /etc/ld.so.cache ]]; then PATH=$PATH:/sbin:/usr/sbin ldconfig; fi
}

tell_how_to_preload() {
    echo "Installed cgc in $root$prefix"
    [[ -z $root && $(LD_PRELOAD=libcgc.so env true 2>&1) ]] || return 0
    echo "The loader does not search $libdir, so use \`cgc run\` or LD_PRELOAD=$libdir/libcgc.so,"
    echo "or name that directory in a file under /etc/ld.so.conf.d and run ldconfig."
}

case $action in
install)
    for built in cgc libcgc.so libcgc_precise.so libcgc_precise.a; do
        [[ -f $RELEASE/$built ]] || fail "$RELEASE/$built is missing: run make first"
    done
    each_file put
    remove_man_pages
    "$RELEASE/cgc" man --dir "$man_pages"
    update_loader_cache
    tell_how_to_preload
    ;;
uninstall)
    [[ -e $root$prefix/bin/cgc ]] || echo "No cgc in $root$prefix; was it installed with another PREFIX?"
    each_file remove
    remove_man_pages
    [[ ! -d $root$share/doc/cgc ]] || rmdir --ignore-fail-on-non-empty "$root$share/doc/cgc"
    update_loader_cache
    ;;
*) fail "expected install or uninstall" ;;
esac
