# Sourced by the other scripts: where things are, and the builds that they share.
ffi=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
target=${CARGO_TARGET_DIR:-$(cd "$ffi/../.." && pwd)/target}
export CARGO_TARGET_DIR=$target
version=$(cargo pkgid --manifest-path "$ffi/Cargo.toml")
version=${version##*@}
library_name=libhotcell_ffi.$([ "$(uname)" = Darwin ] && echo dylib || echo so)

# need COMMAND REMEDY
need() {
    command -v "$1" >/dev/null || { echo "$1 is missing; $2" >&2; exit 1; }
}

# build_library PROFILE [OPTION]...
build_library() {
    cargo rustc --lib --locked --manifest-path "$ffi/Cargo.toml" --profile "$@"
}

# generate LANGUAGE FOLDER. The generator reads symbols that the mobile profile strips, so this takes a debug build.
generate() {
    [ -n "${HOTCELL_LIBRARY:-}" ] || build_library dev
    "$ffi/scripts/generate" "$1" "$2" "${HOTCELL_LIBRARY:-$target/debug/$library_name}"
}
