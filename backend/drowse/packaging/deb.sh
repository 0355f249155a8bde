#!/bin/sh
# Packs built programs into a Debian package. `make deb` builds them and calls this.
# Usage: deb.sh DROWSE STATIC_AGENT OUTPUT_FOLDER
set -eu
umask 022

drowse=$1 agent=$2 out=$3
here=$(dirname "$0")
top=$here/../../..
version=$("$drowse" --version | cut -d ' ' -f 2)
architecture=$(dpkg --print-architecture)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
root=$work/debian/drowse
doc=$root/usr/share/doc/drowse

install -D -s "$drowse" "$root/usr/bin/drowse"
install -D "$agent" "$root/usr/bin/drowse-agent"
install -D -m 644 -t "$root/lib/systemd/system" \
    "$top"/backend/drowse/host/*.service "$top"/guest-tools/agent/*.service
"$drowse" manual "$root/usr/share"
gzip -9n "$root"/usr/share/man/man1/*
install -D -m 644 -t "$doc/examples" "$top"/backend/drowse/host/*
install -m 644 "$top/README.md" "$here/copyright" "$doc"
cp -R "$top/docs" "$doc"
cp -R "$top/tests/workloads" "$doc/examples"

install -D "$here/reload-units.sh" "$root/DEBIAN/postinst"
install "$here/reload-units.sh" "$root/DEBIAN/postrm"

# dpkg-shlibdeps works only in what looks like a source package.
touch "$work/debian/control"
depends=$(cd "$work" && dpkg-shlibdeps -O "$root/usr/bin/drowse" | sed 's/^shlibs:Depends=//')
sed -e "s/@VERSION@/$version/" -e "s/@ARCHITECTURE@/$architecture/" -e "s/@DEPENDS@/$depends/" \
    -e "s/@SIZE_KIB@/$(du -sk "$root" | cut -f 1)/" "$here/control" >"$root/DEBIAN/control"
(cd "$root" && find lib usr -type f -exec md5sum {} + >DEBIAN/md5sums)

mkdir -p "$out"
dpkg-deb --root-owner-group --build "$root" "$out/drowse_${version}_$architecture.deb"
