#!/usr/bin/env bash
# Runs each fuzz target for SECONDS. Usage: fuzz.sh SECONDS [TARGET...]
# The targets hold no unsafe code, so coverage is enough and stable Rust can build them.
set -euo pipefail
cd "$(dirname "$0")/../fuzz"

seconds=${1:?usage: fuzz.sh SECONDS [TARGET...]}
targets=("${@:2}")
((${#targets[@]})) || targets=(advisor arguments configs globs sketches traces)
host=$(rustc -vV | sed -n 's/^host: //p')

RUSTFLAGS="-Cpasses=sancov-module -Cllvm-args=-sanitizer-coverage-level=4 \
-Cllvm-args=-sanitizer-coverage-inline-8bit-counters -Cllvm-args=-sanitizer-coverage-pc-table \
-Cllvm-args=-sanitizer-coverage-trace-compares" cargo build --quiet --release --target "$host"

mkdir -p artifacts corpus/sketches
for fixture in ../tests/fixtures/*.bin; do
    head -c -4 "$fixture" >"corpus/sketches/${fixture##*/}"
done
for target in "${targets[@]}"; do
    mkdir -p "corpus/$target"
    echo "Fuzzing $target for $seconds seconds"
    "target/$host/release/$target" "corpus/$target" -dict=words.dict -max_total_time="$seconds" \
        -timeout=5 -artifact_prefix="artifacts/$target-" -verbosity=0 -print_final_stats=1
done
