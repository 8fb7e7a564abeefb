#!/bin/sh
# Runs a command with Node 24 first on the PATH. Node comes from npm, and stays out of the dependencies.
set -eu

package="node-linux-$(node -p process.arch)"
prefix="$(cd "$(dirname "$0")/.." && pwd)/node_modules/.cache/node24"
bin="$prefix/node_modules/$package/bin"

if [ ! -x "$bin/node" ]; then
  echo "setup: installing $package@24 into $prefix"
  npm install --prefix "$prefix" --no-save --ignore-scripts --no-audit --no-fund "$package@24"
fi

export PATH="$bin:$PATH"
echo "Node $(node --version)"
exec "$@"
