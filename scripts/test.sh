#!/usr/bin/env bash
# Runs tests, and ends by naming what they skipped. scripts/setup.sh installs what they need.
#
#   test.sh all                  every test of the workspace
#   test.sh servers [FILTER...]  the module's tests, on each release or each of APPROX_SERVERS
set -euo pipefail
cd "$(dirname "$0")/.."

mode=${1:?usage: test.sh all | servers [FILTER...]}
cargo=${CARGO:-cargo}
releases="oldest redis-7.2 redis-7.4 redis-8.6 redis-8.8 valkey-9.0 valkey-9.1"
failed=()
# A test that runs a server waits for about half of its time.
server_threads=${RUST_TEST_THREADS:-$((2 * $(getconf _NPROCESSORS_ONLN)))}

export APPROX_SKIPPED_LIST=$PWD/target/skipped-tests.txt
: >"$APPROX_SKIPPED_LIST"

if [[ -z ${APPROX_MODULE:-} ]]; then
    "$cargo" build --locked --release
    export APPROX_MODULE=$PWD/target/release/libapprox_evict.so
fi

# Always the whole workspace: fewer packages would mean other features, and so another build.
cargo_test() { "$cargo" test --locked --workspace --no-fail-fast "$@"; }

# The names of the workspace's integration tests, once they are built.
test_names() {
    cargo_test --no-run --color never 2>&1 | sed -n 's|^ *Executable tests/.* (.*/\(.*\)-[0-9a-f]*)$|\1|p'
}

# The tests that only compute. They run at a low priority, in the time that the others leave idle.
test_computations() {
    local status=0
    local niced=(nice -n 10 "$cargo" test --locked --workspace --no-fail-fast)
    "${niced[@]}" --lib --bins "$@" || status=1
    "${niced[@]}" --doc || status=1
    return $status
}

test_all() {
    local name with_servers=() computations=() log=target/computations.log
    cargo_test --no-run --quiet
    make --silent --no-print-directory all TOOL=no
    for name in $(test_names); do
        case $name in
            server | cli | replay) with_servers+=(--test "$name") ;;
            *) computations+=(--test "$name") ;;
        esac
    done
    # With job control it has a process group, so an interrupt can stop all that it has started.
    set -m
    test_computations "${computations[@]}" >"$log" 2>&1 </dev/null &
    local background=$!
    set +m
    # shellcheck disable=SC2064
    trap "kill -- -$background 2>/dev/null" EXIT
    RUST_TEST_THREADS=$server_threads cargo_test "${with_servers[@]}" || failed+=("the tests with servers")
    wait "$background" || failed+=("the tests without servers")
    trap - EXIT
    cat "$log"
}

binary_of() { if [[ $1 == */* ]]; then echo "$1"; else echo "target/servers/$1/server"; fi; }

# module_of SERVER BANNER: where on_every_server! puts that server's tests.
module_of() {
    case "$1 $2" in
        oldest\ * | system\ *) echo redis_7 ;;
        *\ Valkey\ *) echo valkey_9 ;;
        *\ v=7.*) echo redis_7 ;;
        *) echo redis_8 ;;
    esac
}

test_each_server() {
    local server banner module others
    local -A tested=()
    for server in ${APPROX_SERVERS:-$releases}; do
        if ! banner=$("$(binary_of "$server")" --version 2>/dev/null); then
            echo "skipped the tests on $server: it is not installed" >>"$APPROX_SKIPPED_LIST"
            continue
        fi
        banner=${banner%% sha=*}
        [[ -z ${tested[$banner]:-} ]] || continue
        tested[$banner]=yes
        others=()
        for module in redis_7 redis_8 valkey_9; do
            [[ $module == "$(module_of "$server" "$banner")" ]] || others+=(--skip "::$module::")
        done
        echo "Testing on $banner"
        APPROX_SERVERS=$server RUST_TEST_THREADS=$server_threads \
            cargo_test --test server -- "${others[@]}" "$@" || failed+=("$banner")
    done
    ((${#tested[@]})) || failed+=("no server is installed")
}

case $mode in
    all) test_all ;;
    servers) test_each_server "${@:2}" ;;
    *) failed+=("there is no mode $mode") ;;
esac

if [[ -s $APPROX_SKIPPED_LIST ]]; then sort -u "$APPROX_SKIPPED_LIST"; else echo "No test was skipped."; fi
if ((${#failed[@]})); then
    printf 'Failed: %s\n' "${failed[@]}" >&2
    exit 1
fi
