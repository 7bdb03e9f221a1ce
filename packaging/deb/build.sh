#!/bin/bash
# Packs the commands in bin/ as Debian packages. Arguments: VERSION DIRECTORY
set -euo pipefail
umask 022

# A Debian version starts with a digit. "v1.2.0-rc1" must sort before 1.2.0, and "v1.2.0-3-gabc" after.
version=$(sed -E 's/^v([0-9])/\1/; s/-(alpha|beta|rc)/~\1/; s/[^A-Za-z0-9.~]/+/g' <<<"$1")
[[ $version =~ ^[0-9]+\. ]] || version=0.0.0~$version
mkdir -p "$2"
out=$(realpath "$2")
cd "$(dirname "$0")/../.."
architecture=$(dpkg --print-architecture)
SOURCE_DATE_EPOCH=${SOURCE_DATE_EPOCH:-$(git log -1 --format=%ct 2>/dev/null || date +%s)}
export SOURCE_DATE_EPOCH
stage=$(mktemp -d)
trap 'rm -rf "$stage"' EXIT

# pack NAME CONFIGURATION_FILE
pack() {
	local root=$stage/$1 script
	packaging/install.sh install "$root" /usr "$1"
	if [ "$1" = smallfirst-host ]; then
		# A hypervisor needs "smallfirst enrol" without the controller's service, and may have both packages.
		install -D -m 755 bin/smallfirst "$root/usr/lib/smallfirst-host/smallfirst"
		install -D -m 755 packaging/deb/smallfirst-host/smallfirst "$root/usr/sbin/smallfirst"
	fi
	# Debian 12 and Ubuntu 22.04 keep units here.
	mkdir "$root/lib"
	mv "$root/usr/lib/systemd" "$root/lib/"
	rmdir --ignore-fail-on-non-empty "$root/usr/lib"
	install -D -m 644 "packaging/config/${2##*/}" "$root$2"
	install -D -m 644 -t "$root/usr/share/doc/$1" docs/*.md

	mkdir "$root/DEBIAN"
	echo "$2" >"$root/DEBIAN/conffiles"
	(cd "$root" && find lib usr -type f -print0 | sort -z | xargs -0 md5sum) >"$root/DEBIAN/md5sums"
	for script in postinst prerm postrm; do
		install -m 755 "packaging/deb/$1/$script" "$root/DEBIAN/"
	done
	cat - "packaging/deb/$1/control" >"$root/DEBIAN/control" <<-END
		Package: $1
		Version: $version
		Architecture: $architecture
		Maintainer: ${DEB_MAINTAINER:-smallfirst <smallfirst@localhost>}
		Installed-Size: $(du -sk "$root" | cut -f1)
		Section: net
		Priority: optional
	END
	dpkg-deb --root-owner-group -Zgzip -z6 --build "$root" "$out/$1_${version}_$architecture.deb"
}

pack smallfirst /etc/smallfirst/smallfirst.yaml
pack smallfirst-host /etc/default/smallfirst-host
