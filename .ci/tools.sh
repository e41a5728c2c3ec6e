# shellcheck shell=bash
# Each `use_*` function installs a tool if it is missing, and sets up this shell to use it.
# Written for x86_64 Debian with rustup and pip. Only rustup and Node install outside the cache directory.

cache=${XDG_CACHE_HOME:-$HOME/.cache}/multi-ci

# cached NAME COMMAND...: fills $cache/NAME, once, by running COMMAND inside it.
cached() {
    local dir=$cache/$1
    shift
    mkdir -p "$cache"
    (
        flock 9
        [[ -e $dir/.complete ]] && exit
        rm -rf "$dir"
        mkdir "$dir"
        cd "$dir" || exit
        "$@"
        touch .complete
    ) 9>"$dir.lock"
}

# use_python_tools PACKAGE...: at the versions in requirements.txt.
use_python_tools() {
    local package pin
    for package; do
        pin=$(grep "^$package==" .ci/requirements.txt)
        PIP_ROOT_USER_ACTION=ignore cached "$pin" python3 -m pip install --quiet --no-deps --target . "$pin"
        export PATH=$cache/$pin/bin:$PATH PYTHONPATH=$cache/$pin${PYTHONPATH:+:$PYTHONPATH}
    done
}

# unpack_debs PACKAGE...: unpacks them here, with those of their dependencies that the system lacks.
unpack_debs() {
    local plan missing deb
    apt-get update -qq
    plan=$(apt-get install --simulate --no-install-recommends "$@")
    mapfile -t missing < <(awk '$1 == "Inst" { print $2 }' <<<"$plan")
    apt-get download -qq -o APT::Sandbox::User="$(id -un)" "$@" "${missing[@]}"
    for deb in *.deb; do dpkg -x "$deb" .; done
    rm ./*.deb
}

# Debian's toolchain comes with the source of std, so it can build for any target.
use_debian_rust() {
    cached debian-rust unpack_debs rustc-web cargo-web rust-web-clippy rust-web-src
    local usr=$cache/debian-rust/usr
    export PATH=$usr/bin:$PATH LD_LIBRARY_PATH=$usr/lib/x86_64-linux-gnu:$usr/lib
    use_std_from_source
}

use_std_from_source() {
    export RUSTC_BOOTSTRAP=1 CARGO_UNSTABLE_BUILD_STD=std
}

# rustup_add target|component NAME: fails where rustup is absent or cannot reach its server.
# MULTI_CI_RUSTUP=no takes the same way out on purpose.
rustup_add() {
    [[ ${MULTI_CI_RUSTUP:-yes} != no ]] && timeout 120 rustup "$1" add "$2"
}

# use_target TRIPLE: makes `--target TRIPLE` work.
use_target() {
    if ! rustup_add target "$1"; then
        echo "rustup did not provide $1: building std with Debian's toolchain"
        use_debian_rust
        # Only rustup's musl target brings its own C runtime.
        if [[ $1 == *-musl ]]; then use_flags -Clink-self-contained=no; fi
    fi
}

# ThreadSanitizer must see std's own synchronization, so std is rebuilt with it.
use_thread_sanitizer() {
    if rustup_add component rust-src; then
        use_std_from_source
    else
        # Debian's toolchain lacks the sanitizer's runtime, so it borrows the installed one's.
        local runtime
        runtime=$(ls "$(rustc --print target-libdir)"/librustc-*_rt.tsan.a)
        use_debian_rust
        ln -sf "$runtime" "$(rustc --print target-libdir)/"
    fi
    use_flags -Zsanitizer=thread
}

# zig links for macOS, arm64 and musl with no SDK or cross compiler.
use_zig() {
    use_python_tools ziglang cargo-zigbuild
}

# Runs arm64 Linux programs under qemu. See qemu-exec.c for those that start one another.
use_qemu() {
    use_zig
    cached qemu unpack_debs qemu-user-static libc6-arm64-cross libgcc-s1-arm64-cross
    local qemu=$cache/qemu/usr/bin/qemu-aarch64-static sysroot=$cache/qemu/usr/aarch64-linux-gnu
    python3 -m ziglang cc -target aarch64-linux-gnu -c -fPIC -O2 -Wall -Werror \
        -DQEMU="\"$qemu\"" -DSYSROOT="\"$sysroot\"" -o "$cache/qemu/exec.o" .ci/qemu-exec.c
    use_flags "-Clink-arg=$cache/qemu/exec.o"
    # Its glib's own allocator is not safe across a fork, which can hang the child.
    export G_SLICE=always-malloc
    export CARGO_TARGET_AARCH64_UNKNOWN_LINUX_GNU_RUNNER="$qemu -L $sysroot"
}

# The loaders under which tests start a pool. Elsewhere those tests say what they lack.
use_loaders() {
    [[ $(uname -m) == x86_64 && -e /etc/debian_version && $EUID == 0 ]] || return 0
    cached qemu-user unpack_debs qemu-user-static
    export PATH=$PATH:$cache/qemu-user/usr/bin
    command -v valgrind >/dev/null && return
    cached valgrind unpack_debs valgrind
    export PATH=$PATH:$cache/valgrind/usr/bin VALGRIND_LIB=$cache/valgrind/usr/libexec/valgrind
}

# Node, which tests have load a library. Elsewhere those tests say what they lack.
use_hosts() {
    command -v node >/dev/null && return
    [[ $(uname -m) == x86_64 && -e /etc/debian_version && $EUID == 0 ]] || return 0
    # Debian's build looks for some of its own files under /usr/share, so it cannot be only unpacked.
    apt-get update -qq
    apt-get install -qq --no-install-recommends nodejs
}

# The library that the example `xml-text` loads. Elsewhere its tests say what they lack.
use_libxml2() {
    [[ -e /etc/debian_version && $EUID == 0 ]] || return 0
    [[ $(ldconfig -p) == *libxml2.so.* ]] && return
    apt-get update -qq
    apt-get install -qq --no-install-recommends libxml2
}

# use_rust_version VERSION: kept apart from the toolchains that the user has installed.
use_rust_version() {
    export RUSTUP_HOME=$cache/rust-$1 RUSTUP_TOOLCHAIN=$1
    cached "rust-$1" rustup toolchain install "$1" --profile minimal --no-self-update
}
