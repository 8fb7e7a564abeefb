#!/bin/sh
# Runs a command with another Node first on the PATH: scripts/with-node.sh 24|26|shared-openssl COMMAND...
# With `deno-and-bun`, it adds those two instead.
# The releases are fixed, so that a new one cannot change what a commit's tests say.
set -eu

which=$1
shift
prefix="$(cd "$(dirname "$0")/.." && pwd)/node_modules/.cache/node-$which"

from_npm() {
  package="node-linux-$(node -p process.arch)"
  bin="$prefix/node_modules/$package/bin"
  [ -x "$bin/node" ] && return
  echo "setup: installing $package@$1 into $prefix"
  npm install --prefix "$prefix" --no-save --ignore-scripts --no-audit --no-fund "$package@$1"
}

from_conda_forge() {
  bin="$prefix/bin"
  [ -x "$bin/node" ] && return
  echo "setup: installing conda-forge's nodejs $1 into $prefix"
  micromamba create --yes --quiet --prefix "$prefix" --channel conda-forge "nodejs=$1"
}

deno_and_bun() {
  arch=$(node -p process.arch)
  deno="@deno/linux-$arch-glibc"
  bun="@oven/bun-linux-$(echo "$arch" | sed s/arm64/aarch64/)"
  bin="$prefix/node_modules/$deno:$prefix/node_modules/$bun/bin"
  [ -x "$prefix/node_modules/$deno/deno" ] && [ -x "$prefix/node_modules/$bun/bin/bun" ] && return
  echo "setup: installing $deno@$1 and $bun@$2 into $prefix"
  npm install --prefix "$prefix" --no-save --ignore-scripts --no-audit --no-fund "$deno@$1" "$bun@$2"
}

case $which in
  24) from_npm 24.24.0 ;;
  26) from_npm 26.15.1 ;;
  shared-openssl) from_conda_forge 26.10.0 ;;
  deno-and-bun) deno_and_bun 2.9.6 1.5.0 ;;
  *) echo "usage: $0 24|26|shared-openssl|deno-and-bun COMMAND..." >&2 && exit 2 ;;
esac

export PATH="$bin:$PATH"
echo "Node $(node --version), OpenSSL $(node -p process.versions.openssl)"
exec "$@"
