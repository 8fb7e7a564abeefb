#!/bin/sh
# Runs a command with Node 24 first on the PATH. Node comes from npm, and stays out of the dependencies.
set -eu

# A fixed release, so that a new one cannot change what a commit's tests say.
version=24.24.0
package="node-linux-$(node -p process.arch)"
prefix="$(cd "$(dirname "$0")/.." && pwd)/node_modules/.cache/node24"
bin="$prefix/node_modules/$package/bin"

if [ ! -x "$bin/node" ]; then
  echo "setup: installing $package@$version into $prefix"
  npm install --prefix "$prefix" --no-save --ignore-scripts --no-audit --no-fund "$package@$version"
fi

export PATH="$bin:$PATH"
echo "Node $(node --version)"
exec "$@"
