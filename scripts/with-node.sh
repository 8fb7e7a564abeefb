#!/bin/sh
# Runs a command with another Node first on the PATH: scripts/with-node.sh 24|26|shared-openssl COMMAND...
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

case $which in
  24) from_npm 24.24.0 ;;
  26) from_npm 26.15.1 ;;
  shared-openssl) from_conda_forge 26.10.0 ;;
  *) echo "usage: $0 24|26|shared-openssl COMMAND..." >&2 && exit 2 ;;
esac

export PATH="$bin:$PATH"
echo "Node $(node --version), OpenSSL $(node -p process.versions.openssl)"
exec "$@"
