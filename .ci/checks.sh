# shellcheck shell=bash
# Runs named checks. The check `some-name` is the caller's function `check_some_name`.

target_root=${CARGO_TARGET_DIR:-$PWD/target}

# A first build has nothing to reuse, and is quicker if it prepares for none.
[[ -e $target_root ]] || export CARGO_INCREMENTAL=${CARGO_INCREMENTAL:-0}

die() {
    echo "error: $*" >&2
    exit 1
}

# Keeps builds with other flags out of the everyday directory. Those that name a target share
# `cross`, so that their macros and build scripts are compiled once.
use_target_dir() {
    export CARGO_TARGET_DIR=$target_root/ci/$1
}

# use_flags FLAG...: adds compiler flags, for doctests too.
use_flags() {
    export RUSTFLAGS="${RUSTFLAGS:-} $*" RUSTDOCFLAGS="${RUSTDOCFLAGS:-} $*"
}

# run_checks 'ALL CHECKS' [CHECK...]: runs the given checks, or all. One failure does not stop
# the rest, and each has a subshell to itself, so it may change the environment.
run_checks() {
    local all=$1 name started status summary=() failed=0
    shift
    for name; do
        if [[ " $all " != *" $name "* ]]; then
            echo "usage: $0 [CHECK...], where CHECK is one of: $all" >&2
            exit 2
        fi
    done
    local chosen=${*:-$all}
    for name in $chosen; do
        echo "==> $name"
        started=$SECONDS
        # Testing the subshell with `if` or `||` would switch off `set -e` inside it.
        set +e
        (
            set -e
            "check_${name//-/_}"
        )
        status=$?
        set -e
        if ((status == 0)); then status=ok; else status=FAILED failed=1; fi
        summary+=("$(printf '%-16s %-6s %4d s' "$name" "$status" $((SECONDS - started)))")
    done
    printf '%s\n' '' "${summary[@]}"
    return "$failed"
}
