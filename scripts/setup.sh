#!/usr/bin/env bash
# Installs what a make target needs, and says so.
# Usage: setup.sh demo|test|servers|apps|ops|package|lint|instructions
#
# Servers go in target/servers, Python packages in target/python, npm packages in target/node, and
# unpacked Debian packages in target/debian. No service is installed or started.
#
# The servers are the system's Redis, and conda-forge's builds if micromamba, mamba or conda is on the
# PATH. APPROX_SERVERS names others to install in place of the usual ones.
set -euo pipefail

purpose=${1:?usage: setup.sh demo|test|servers|apps|ops|package|lint|instructions}
root=$(cd "$(dirname "$0")/.." && pwd)
servers=$root/target/servers
conda=$(command -v micromamba || command -v mamba || command -v conda || true)
declare -A conda_packages=(
    [redis-6.2]=redis-server=6.2.6
    [redis-7.2]=redis-server=7.2.11
    [redis-7.4]=redis-server=7.4.7
    [redis-8.6]=redis-server=8.6.2
    [redis-8.8]=redis-server=8.8.0
    [valkey-9.0]=valkey-server=9.0.3
    [valkey-9.1]=valkey-server=9.1.0
)
missing=()
sudo=()
((EUID == 0)) || sudo=(sudo)

has() { command -v "$1" >/dev/null; }

has_libclang() {
    [[ -n ${LIBCLANG_PATH:-} ]] || compgen -G '/usr/lib/llvm-*/lib/libclang.so' >/dev/null ||
        compgen -G '/usr/lib*/libclang.so' >/dev/null
}

has_sqlite() { has pkg-config && pkg-config --exists sqlite3; }

has_pip() { has python3 && python3 -m pip --version >/dev/null 2>&1; }

has_venv() { has python3 && python3 -c "import ensurepip" 2>/dev/null; }

has_gem() { has gem && gem list --installed --exact "$1" >/dev/null; }

has_laravel() { [[ -d /usr/share/php/Illuminate/$1 ]]; }

has_php_redis() { has php && php -r 'exit(extension_loaded("redis") ? 0 : 1);'; }

can_use_apt() { has apt-get && { ((EUID == 0)) || has sudo; }; }

# need PACKAGE CHECK...
need() { "${@:2}" || missing+=("$1"); }

install_missing() {
    ((${#missing[@]})) || return 0
    if ! can_use_apt; then
        echo "Please install these packages (Debian's names), then try again: ${missing[*]}" >&2
        exit 1
    fi
    echo "Installing with apt-get: ${missing[*]}"
    "${sudo[@]}" apt-get update -qq
    "${sudo[@]}" env DEBIAN_FRONTEND=noninteractive \
        apt-get install -qq -y --no-install-recommends "${missing[@]}" >/dev/null
    missing=()
}

version_of() { "$1" --version 2>/dev/null | sed -n 's/.* v=\([0-9.]*\).*/\1/p'; }

# install_server NAME: the tests list a server that could not be installed as skipped.
install_server() {
    local folder=$servers/$1 package=${conda_packages[$1]:-}
    [[ -n $conda && -n $package ]] || return 0
    [[ $(version_of "$folder/server") == "${package#*=}" ]] && return 0
    echo "Installing conda-forge's $package into target/servers/$1"
    rm -rf "$folder"
    if "$conda" create --quiet --yes --prefix "$folder" --override-channels --channel conda-forge \
        "$package" >/dev/null; then
        ln -s "bin/${package%=*}" "$folder/server"
    else
        echo "${conda##*/} could not install $package." >&2
    fi
}

# install_python FILE: installs a list of requirements, unless that list is installed already.
install_python() {
    local environment=$root/target/python
    local installed=$environment/${1##*/}
    cmp -s "$1" "$installed" && return 0
    need python3-venv has_venv
    install_missing
    echo "Installing the PyPI packages of ${1#"$root/"} into target/python"
    python3 -m venv "$environment"
    "$environment/bin/pip" install --quiet --disable-pip-version-check --requirement "$1"
    cp "$1" "$installed"
}

install_node() {
    local folder=$root/target/node list=$root/redis-tests/apps/package.json
    cmp -s "$list" "$folder/installed.json" && return 0
    need npm has npm
    install_missing
    echo "Installing the npm packages of redis-tests/apps/package.json into target/node"
    install -D -m 644 "$list" "$folder/package.json"
    npm install --prefix "$folder" --silent --ignore-scripts --no-package-lock
    cp "$list" "$folder/installed.json"
}

# unpack PACKAGE...: installing these would start their services.
unpack() {
    local folder=$root/target/debian
    [[ -d $folder/root ]] && return 0
    has apt-get || { echo "These tests need Debian's packages: $*" >&2; exit 1; }
    echo "Downloading Debian's packages into target/debian: $*"
    rm -rf "$folder"
    mkdir -p "$folder"
    "${sudo[@]}" apt-get update -qq
    (cd "$folder" && apt-get download -qq "$@")
    for package in "$folder"/*.deb; do dpkg-deb --extract "$package" "$folder/unpacking"; done
    mv "$folder/unpacking" "$folder/root"
}

# Debian's redis-tools holds the whole server, under the name redis-check-rdb.
system_server() { command -v redis-server || command -v redis-check-rdb; }

has_system_server() { system_server >/dev/null; }

# link_server NAME BINARY
link_server() {
    mkdir -p "$servers/$1"
    [[ $(readlink "$servers/$1/server") == "$2" ]] || ln -sf "$2" "$servers/$1/server"
}

# The oldest server is the system's, if the module runs on it.
link_oldest_server() {
    local found="This system has no Redis"
    if has_system_server; then
        link_server system "$(system_server)"
        local version
        version=$(version_of "$servers/system/server")
        if ((${version%%.*} >= 7)); then
            link_server oldest ../system/server
            return 0
        fi
        found="This system's Redis is $version"
    fi
    rm -rf "$servers/system"
    install_server redis-7.2
    if [[ ! -x $servers/redis-7.2/server ]]; then
        echo "$found, and the module needs 7.0 or later. Please install such a Redis, or put" \
            "micromamba, mamba or conda on the PATH, then try again." >&2
        exit 1
    fi
    link_server oldest ../redis-7.2/server
}

has cargo || { echo "Please install Rust 1.88 or later, then try again." >&2; exit 1; }
need gcc has cc
need libc6-dev test -e /usr/include/stdio.h
need libclang-dev has_libclang
if can_use_apt; then
    need redis-tools has_system_server
fi
if [[ $purpose == lint ]]; then
    need g++ has c++
    need shellcheck has shellcheck
    need cppcheck has cppcheck
    need lua-check has luacheck
    need rubocop has rubocop
    need php-codesniffer has phpcs
fi
if [[ $purpose == apps ]]; then
    need ruby-sidekiq has_gem sidekiq
    need ruby-actionpack has_gem actionpack
    need php-cli has php
    need php-redis has_php_redis
    for part in Cache Queue Redis Session; do need "php-illuminate-${part,}" has_laravel "$part"; done
fi
if [[ $purpose == ops ]]; then
    need chromium has chromium
    need fonts-dejavu-core test -d /usr/share/fonts/truetype/dejavu
fi
if [[ $purpose == test || $purpose == ops ]]; then
    need g++ has c++
    need cmake has cmake
    need pkg-config has pkg-config
    need libsqlite3-dev has_sqlite
    need valgrind has valgrind
    need git has git
fi
[[ $purpose != instructions ]] || need valgrind has valgrind
install_missing

case $purpose in
    test) wanted="redis-6.2 ${APPROX_SERVERS:-redis-8.8 valkey-9.1}" ;;
    servers) wanted="redis-6.2 ${APPROX_SERVERS:-${!conda_packages[*]}}" ;;
    apps | ops) wanted=${APPROX_SERVERS:-redis-8.8 valkey-9.1} ;;
    *) wanted= ;;
esac
[[ $purpose == lint || $purpose == package ]] || link_oldest_server
for name in $wanted; do install_server "$name"; done

case $purpose in
    apps)
        install_python "$root/redis-tests/apps/requirements.txt"
        install_node
        ;;
    ops) unpack prometheus prometheus-redis-exporter redis-server ;;
    package) install_python "$root/packaging/requirements-package.txt" ;;
    lint)
        install_python "$root/redis-tests/apps/requirements-lint.txt"
        install_node
        ;;
esac
