#!/usr/bin/env bash
# Packages the tool and the module that `make portable` built. Usage: make-deb.sh BUILT VERSION GLIBC
set -euo pipefail

built=$1 version=$2 glibc=$3
cd "$(dirname "$0")/.."
architecture=$(dpkg --print-architecture)
tree=target/deb-tree
package=target/dist/approx-evict_${version}_$architecture.deb

rm -rf "$tree"
install -D -m 755 "$built/approx-evict" "$tree/usr/bin/approx-evict"
# The server refuses a module that is not executable, and Debian's unit one outside /usr/lib.
install -D -m 755 "$built/libapprox_evict.so" "$tree/usr/lib/redis/modules/approx_evict.so"
install -D -m 644 -t "$tree/usr/share/approx-evict" monitoring/*
scripts/install-help.sh "$built/approx-evict" "$tree/usr/share"
gzip -9n "$tree"/usr/share/man/man1/*
# Debian's zsh does not look in site-functions.
mv "$tree/usr/share/zsh/site-functions" "$tree/usr/share/zsh/vendor-completions"
scripts/copy-manual.sh "$tree/usr/share/doc/approx-evict"
cat LICENSE-MIT LICENSE-APACHE >"$tree/usr/share/doc/approx-evict/copyright"

mkdir -p "$tree/DEBIAN" target/dist
sed -e "s/@VERSION@/$version/" -e "s/@ARCHITECTURE@/$architecture/" -e "s/@GLIBC@/$glibc/" \
    -e "s/@SIZE@/$(du -sk "$tree/usr" | cut -f1)/" packaging/control >"$tree/DEBIAN/control"
chmod -R u+w,go=rX "$tree"
dpkg-deb --root-owner-group -Zxz --build "$tree" "$package" >/dev/null
echo "$package"
