#!/usr/bin/env bash
# Copies the manual to a directory, with every file that it links to. Usage: copy-manual.sh DIRECTORY
set -euo pipefail

mkdir -p "${1:?usage: copy-manual.sh DIRECTORY}"
destination=$(realpath "$1")
cd "$(dirname "$0")/.."

for page in README.md docs/*.md; do
    echo "$page"
    { grep -oP '\]\(\K[^)#:]+(?=[)#])' "$page" || true; } | sed "s|^|$(dirname "$page")/|"
done | xargs realpath --relative-to=. | sort -u | xargs cp -R --parents -t "$destination"
