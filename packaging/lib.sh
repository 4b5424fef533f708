# Sourced by the project's scripts. It keeps to bash 3.2, which macOS has.

ROOT=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
TARGET_DIR=${CARGO_TARGET_DIR:-$ROOT/target}
TEMPORARY=${TMPDIR:-/tmp}
TEMPORARY=${TEMPORARY%/}

say() { echo "${0##*/}: $*" >&2; }

die() {
  say "$@"
  exit 1
}

have() { command -v "$1" >/dev/null; }

as_root() {
  if [ "$(id -u)" = 0 ]; then
    "$@"
  elif have sudo; then
    sudo "$@"
  else
    die "there is no sudo here; as root, run: $*"
  fi
}

# Makes a cache folder. Programs are run from it, so one that another user made is refused.
own_folder() {
  mkdir -p "$1"
  [ -n "$(find "$1" -maxdepth 0 \( -user "$(id -u)" -o -user 0 \))" ] ||
    die "$1 belongs to another user; set TMPDIR to a folder of your own"
}

# Exports CHELA as the full path of the binary under test.
find_chela() {
  CHELA=${CHELA:-$TARGET_DIR/debug/chela}
  [ -x "$CHELA" ] || die "there is no program at $CHELA; run cargo build, or set CHELA"
  CHELA=$(realpath "$CHELA")
  export CHELA
}

# unpack_debs FOLDER PACKAGE...: unpacks Debian packages, and those of their dependencies that this
# machine lacks, without installing them. It does nothing when it has filled FOLDER before.
unpack_debs() {
  local folder=$1 lacking deb
  shift
  [ -e "$folder.ok" ] && return
  have apt-get || die "this needs Debian or Ubuntu, to unpack $*"
  apt-cache show "$@" >/dev/null 2>&1 || as_root apt-get -qq update
  say "unpacking $* into $folder"
  lacking=$(apt-get -s install --no-install-recommends "$@" | awk '/^Inst/ { print $2 }')
  rm -rf "$folder"
  mkdir -p "$folder/debs"
  (cd "$folder/debs" && printf '%s\n' "$@" $lacking | sort -u | xargs apt-get -qq -o APT::Sandbox::User="$(id -un)" download)
  for deb in "$folder"/debs/*.deb; do dpkg -x "$deb" "$folder"; done
  rm -rf "$folder/debs"
  touch "$folder.ok"
}
