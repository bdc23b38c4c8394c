#!/usr/bin/env bash
# Packs the programs that the Makefile has built in bin/OS_ARCH.
#
#   package.sh dist VERSION OS_ARCH...   archives, Debian packages and checksums in dist/
#   package.sh image NAME OS_ARCH        a container image
set -euo pipefail
cd "$(dirname "$0")/.."
umask 022

stage=$(mktemp -d)
trap 'rm -rf "$stage"' EXIT

fail() {
  echo "package.sh: $*" >&2
  exit 1
}

# put MODE SOURCE TARGET copies a file, and makes the folders above it.
put() {
  mkdir -p "$(dirname "$3")"
  install -m "$1" "$2" "$3"
}

# put_programs OS_ARCH FOLDER
put_programs() {
  put 755 "bin/$1/ipf-node" "$2/ipf-node"
  put 755 "bin/$1/ipfctl" "$2/ipfctl"
}

# put_manual FOLDER copies the docs, with the files that they link to.
put_manual() {
  local file
  for file in LICENSE README.md CONTRIBUTING.md docs/*.md docs/*/* deploy/*/* proto/ipf/v1/*.proto; do
    [[ $file == deploy/debian/* ]] || put 644 "$file" "$1/$file"
  done
}

# archive VERSION OS_ARCH
archive() {
  local name="ipf_${1#v}_$2"
  put_programs "$2" "$stage/$name"
  put_manual "$stage/$name"
  cp -R "$stage/completions" "$stage/$name/"
  tar -C "$stage" --owner=0 --group=0 --numeric-owner -czf "$stage/dist/$name.tar.gz" "$name"
}

# debian_version VERSION spells the output of "git describe" so that dpkg sorts it
# rightly: 0~20260101000000.abc123 < 1.2.0~rc1 < 1.2.0 < 1.2.0+3.gabc123.
debian_version() {
  if [[ $1 =~ ^v?[0-9]+\.[0-9] ]]; then
    sed -E 's/^v//; s/-([0-9]+)-g/+\1.g/; s/-dirty$/+dirty/; s/-/~/g' <<<"$1"
  else
    echo "0~$(date -u +%Y%m%d%H%M%S).${1//[^A-Za-z0-9]/.}"
  fi
}

# deb VERSION ARCH
deb() {
  local root="$stage/deb_$2" file
  put_programs "linux_$2" "$root/usr/bin"
  for file in deploy/systemd/*.service; do
    put 644 "$file" "$root/lib/systemd/system/${file##*/}"
  done
  put 644 deploy/systemd/ipf.sysusers "$root/usr/lib/sysusers.d/ipf.conf"
  put 600 deploy/systemd/ipf-node.env "$root/etc/ipf/ipf-node.env"
  put 644 deploy/systemd/firewall.env "$root/etc/ipf/firewall.env"
  put 644 deploy/systemd/tail-example.env "$root/etc/ipf/tail-example.env"
  put 644 "$stage/completions/ipfctl.bash" "$root/usr/share/bash-completion/completions/ipfctl"
  put 644 "$stage/completions/ipfctl.zsh" "$root/usr/share/zsh/vendor-completions/_ipfctl"
  put 644 "$stage/completions/ipfctl.fish" "$root/usr/share/fish/vendor_completions.d/ipfctl.fish"
  put 644 LICENSE "$root/usr/share/doc/ipf/copyright"
  put_manual "$root/usr/share/doc/ipf"

  local size
  size=$(du -sk "$root" | cut -f1)
  put 644 deploy/debian/conffiles "$root/DEBIAN/conffiles"
  for file in postinst prerm postrm; do
    put 755 "deploy/debian/$file" "$root/DEBIAN/$file"
  done
  sed "s/@VERSION@/$1/; s/@ARCH@/$2/; s/@SIZE@/$size/" deploy/debian/control >"$root/DEBIAN/control"
  (cd "$root" && find lib usr -type f -exec md5sum {} + >DEBIAN/md5sums)
  dpkg-deb --root-owner-group -Zgzip -z6 --build "$root" "$stage/dist" >/dev/null
}

# dist VERSION OS_ARCH...
dist() {
  local version=$1 debian shell platform
  shift
  [[ $* != *linux_* ]] || command -v dpkg-deb >/dev/null || fail "the Linux packages need dpkg-deb; install dpkg"
  debian=$(debian_version "$version")
  mkdir "$stage/dist" "$stage/completions"
  for shell in bash zsh fish; do
    bin/ipfctl completion "$shell" >"$stage/completions/ipfctl.$shell"
  done
  for platform; do
    archive "$version" "$platform"
    [[ $platform != linux_* ]] || deb "$debian" "${platform#linux_}"
  done
  local sum=(sha256sum)
  command -v sha256sum >/dev/null || sum=(shasum -a 256)
  (cd "$stage/dist" && "${sum[@]}" ipf_* >SHA256SUMS)
  rm -rf dist
  mv "$stage/dist" dist
  ls dist/*
}

# ca_roots prints the authorities that the image trusts. Mozilla's come before the
# system's bundle, which may hold some that are private to this machine.
ca_roots() {
  if [[ -n ${CA_BUNDLE:-} ]]; then
    cat "$CA_BUNDLE"
  elif [[ -d /usr/share/ca-certificates/mozilla ]]; then
    awk 1 /usr/share/ca-certificates/mozilla/*.crt
  elif [[ -f /etc/ssl/cert.pem ]]; then
    cat /etc/ssl/cert.pem
  else
    fail "found no CA roots; set CA_BUNDLE to a PEM file"
  fi
}

# image NAME OS_ARCH
image() {
  put_programs "$2" "$stage/root/usr/bin"
  put 644 LICENSE "$stage/root/usr/share/doc/ipf/copyright"
  put 644 deploy/docker/Dockerfile "$stage/Dockerfile"
  mkdir -p "$stage/root/etc/ssl/certs" "$stage/data"
  mkdir -m 1777 "$stage/root/tmp"
  ca_roots >"$stage/root/etc/ssl/certs/ca-certificates.crt"
  docker build --force-rm --tag "$1" "$stage"
}

case ${1:-} in
dist | image) "$@" ;;
*) fail 'run "make dist" or "make image"' ;;
esac
