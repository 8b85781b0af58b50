#!/usr/bin/env bash
# Writes the tool's man pages and completions. Usage: install-help.sh PROGRAM DATADIR
set -euo pipefail

program=$1 data=${2:?usage: install-help.sh PROGRAM DATADIR}
umask 022
"$program" man "$data/man/man1"
mkdir -p "$data"/{bash-completion/completions,zsh/site-functions,fish/vendor_completions.d}
"$program" completions bash >"$data/bash-completion/completions/approx-evict"
"$program" completions zsh >"$data/zsh/site-functions/_approx-evict"
"$program" completions fish >"$data/fish/vendor_completions.d/approx-evict.fish"
