#!/bin/sh
# Compiles the XDP program. Usage: bpf/build.sh [OUTPUT]. On Debian it needs clang, llvm and libbpf-dev.
set -eu
output=$(realpath "${1:-$(dirname "$0")/ringstack.bpf.o}")
cd "$(dirname "$0")"
source_hash=$(sha256sum ringstack.bpf.c | cut -d' ' -f1)

# libbpf needs the BTF that -g makes, but not the DWARF, and neither may name this folder.
clang -target bpfel -O2 -Wall -Werror -g -fdebug-compilation-dir=. \
  -idirafter "/usr/include/$(uname -m)-linux-gnu" -DSOURCE_SHA256="\"$source_hash\"" \
  -c ringstack.bpf.c -o "$output"
llvm-strip -g "$output"
