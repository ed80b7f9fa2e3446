# shellcheck shell=bash
# Sourced by the scripts that pack the binary. Sets `checkout`, `binary`, `version` and a `stage` that is removed at exit.
set -euo pipefail
umask 022

refuse() {
  echo "error: $1" >&2
  exit 1
}

checkout=$(realpath "$(dirname "${BASH_SOURCE[0]}")/..")
binary=${TIERGRID_BINARY:-${CARGO_TARGET_DIR:-$checkout/target}/release/tiergrid}
[[ -f $binary && -x $binary ]] || refuse "there is no program at $binary: run \`make build\`, or name one in TIERGRID_BINARY"
binary=$(realpath "$binary")
version=$("$binary" --version)
[[ $version == "tiergrid "* ]] || refuse "$binary is not tiergrid: correct TIERGRID_BINARY"
version=${version#tiergrid }
stage=$(mktemp -d)
trap 'rm -rf "$stage"' EXIT

# place_binary PATH
place_binary() {
  install -d "$(dirname "$1")"
  strip -o "$1" "$binary"
  chmod 755 "$1"
}

# place_licences DIR: ours, and those of the crates and C libraries that are linked into the binary.
place_licences() {
  local crates crate release source file
  install -D -m 644 "$checkout/LICENSE" "$1/LICENSE"
  crates=$(cd "$checkout" && cargo tree --locked --quiet --package tiergrid --edges normal,no-proc-macro --prefix none --format '{p} {l}')
  grep -v -e '^tiergrid' -e '(\*)$' <<<"$crates" | sort -u | while read -r crate release terms; do
    printf '\n======== %s %s: %s\n' "$crate" "$release" "$terms"
    for source in "${CARGO_HOME:-$HOME/.cargo}"/registry/src/*/"$crate-${release#v}"; do
      [[ -d $source ]] || refuse "the source of $crate, with its licence, is not in cargo's registry: run \`cargo fetch\`"
      find "$source" -maxdepth 3 -type f \( -iname 'licen[cs]e*' -o -name 'COPYING*' -o -name 'NOTICE*' \) | sort |
        while read -r file; do
          printf '\n---- %s\n' "${file#"$source"/}"
          cat "$file"
        done
      break
    done
  done | gzip -9n >"$1/third-party-licences.gz"
}
