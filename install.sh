#!/bin/sh
# Installs chela from a folder or URL that holds its packages and SHA256SUMS. See usage() below.
# Nothing runs until the last line, so a download that is cut short does nothing.
set -eu

# packaging/targets.sh has the same number.
OLDEST_GLIBC=2.28
# In the 512-byte blocks of ulimit: 256 MiB.
LARGEST_DOWNLOAD=524288

usage() {
  cat <<'END'
Usage: sh install.sh [OPTION...] FOLDER|URL [-- OPTIONS OF `chela pair`]

Picks the package for this machine, checks its SHA-256 sum, and installs it: as root for the whole
machine, and otherwise into ~/.local. With a setup code it also pairs, and starts the service.

  --pair            Ask for the setup code on the terminal
  --code-file FILE  Read the setup code from this file; - is standard input
  --code CODE       The setup code; other users can see it in the process list
  --prefix FOLDER   Unpack the tarball there, and leave dpkg and rpm alone
  --allow-http      Allow plain http from another machine, or unchecked https: anyone on the way can swap the program
  --dry-run         Only print the name of the file that would be installed

CHELA_SETUP_CODE can hold the setup code too.
END
}

say() { printf 'install.sh: %s\n' "$*" >&2; }

die() {
  say "$@"
  exit 1
}

have() { command -v "$1" >/dev/null 2>&1; }

ask_for_code() {
  (: </dev/tty) 2>/dev/null || die "there is no terminal to ask on; give the setup code with --code-file"
  printf 'Setup code: ' >/dev/tty
  read -r code </dev/tty || true
}

# `chela invite` prints a whole command, which people paste as it is.
tidy_code() {
  code=${code##*chela pair }
  code=$(printf '%s' "$code" | tr -d ' \t\r\n')
  [ -n "$code" ] || die "the setup code is empty; \`chela invite\` makes one"
}

check_source() {
  case $source in
    https://*) ;;
    http://*)
      host=${source#http://}
      printf '%s\n' "${host%%/*}" | grep -Eqx '(localhost|127(\.[0-9]+){3}|\[::1\])(:[0-9]+)?' || [ -n "$allow_http" ] ||
        die "over plain http, anyone on the way can swap both the program and its sum; use https, or add --allow-http"
      ;;
    *://*) die "give a folder, or a URL that starts with https://" ;;
    *) [ -d "$source" ] || die "there is no folder $source" ;;
  esac
}

download() (
  ulimit -f "$LARGEST_DOWNLOAD" 2>/dev/null || true
  # Plain http was allowed for not leaving this machine, and through a proxy it would.
  case $allow_http:$1 in :http://*) unset http_proxy all_proxy ALL_PROXY ;; esac
  if have curl; then
    curl --fail --silent --show-error --location --proto-redir "=https,${1%%:*}" --globoff \
      --connect-timeout 30 --speed-limit 100 --speed-time 60 --output "$2" "$1"
  elif wget --version >/dev/null 2>&1; then
    wget --no-verbose --timeout=60 --tries=3 -O "$2" "$1"
  else
    # BusyBox's, which has few options. Its own TLS takes any certificate, and only remarks on that.
    said=$(wget -q -O "$2" "$1" 2>&1) || die "$said"
    case $allow_http:$said in
      :*'validation not implemented'*) die "this wget does not check who the server is; install curl, or add --allow-http" ;;
    esac
  fi
)

# Into a folder of our own, so that the file which is checked is the one which is installed.
fetch() {
  case $source in
    *://*)
      have curl || have wget || die "downloading needs curl or wget; install one, or give a folder"
      download "${source%/}/$1" "$work/$1"
      ;;
    *) cp -- "$source/$1" "$work/$1" ;;
  esac </dev/null || die "cannot get $1 from $source, which must hold SHA256SUMS and the files that it lists"
}

# has_glibc LOADER: whether a program that is linked against glibc can start here.
has_glibc() {
  [ -e "$1" ] && getconf GNU_LIBC_VERSION 2>/dev/null | awk -v oldest="$OLDEST_GLIBC" '
    { split($2, has, "."); split(oldest, needs, "."); fits = has[1] * 1000 + has[2] >= needs[1] * 1000 + needs[2] }
    END { exit !fits }'
}

# Either tool can be installed on the other's system, so ask which of them installed the C library.
package_manager() {
  if [ -n "$prefix" ] || [ "$(id -u)" != 0 ]; then
    return
  elif dpkg-query --show libc6 2>/dev/null | grep -q '[0-9]\.[0-9]'; then
    echo dpkg
  elif rpm --query glibc >/dev/null 2>&1; then
    echo rpm
  fi
}

# with_glibc LOADER TRIPLE DEB_ARCHITECTURE [RPM_ARCHITECTURE]
with_glibc() {
  has_glibc "$1" || return 0
  case $(package_manager) in
    dpkg) echo "_$3.deb" ;;
    rpm) [ -z "${4:-}" ] || echo "-1.$4.rpm" ;;
  esac
  echo "-$2.tar.gz"
}

with_armv6() { with_glibc /lib/ld-linux-armhf.so.3 arm-unknown-linux-gnueabihf armv6hf; }

with_armv7() {
  with_glibc /lib/ld-linux-armhf.so.3 armv7-unknown-linux-gnueabihf armhf armv7hl
  with_armv6
}

# How the names of the files that run here end, best first. uname tells only of the kernel: Raspberry
# Pi OS runs 32-bit programs on a 64-bit one. A static program needs nothing but the kernel.
fitting_endings() {
  bits=$(getconf LONG_BIT 2>/dev/null) || bits=
  case $(uname -s):$(uname -m) in
    Linux:x86_64)
      [ "$bits" != 64 ] || with_glibc /lib64/ld-linux-x86-64.so.2 x86_64-unknown-linux-gnu amd64 x86_64
      echo -x86_64-unknown-linux-musl.tar.gz
      ;;
    Linux:aarch64 | Linux:arm64)
      [ "$bits" != 64 ] || with_glibc /lib/ld-linux-aarch64.so.1 aarch64-unknown-linux-gnu arm64 aarch64
      [ "$bits" != 32 ] || with_armv7
      echo -aarch64-unknown-linux-musl.tar.gz
      ;;
    Linux:armv7* | Linux:armv8l) with_armv7 ;;
    Linux:armv6*) with_armv6 ;;
    Darwin:arm64) echo -aarch64-apple-darwin.tar.gz ;;
    Darwin:x86_64) echo -x86_64-apple-darwin.tar.gz ;;
  esac
}

# Prints the sum and name of the newest file with that ending. Any other kind of name is passed over.
newest_listed() {
  awk -v ending="$1" '
    { sub(/\r$/, ""); sub(/^\*/, "", $2); stem = substr($2, 1, length($2) - length(ending)) }
    stem ending == $2 && stem ~ /^chela[-_][0-9]+\.[0-9]+\.[0-9]+[-+.0-9A-Za-z]*$/ {
      split(substr(stem, 7), part, /[-+.]/)
      rank = ((part[1] * 10000 + part[2]) * 10000 + part[3]) * 2 + (stem !~ /\.[0-9]+-/)
      if (rank >= best) { best = rank; line = tolower($1) " " $2 }
    }
    END { print line }' "$work/SHA256SUMS"
}

choose_file() {
  endings=$(fitting_endings)
  [ -n "$endings" ] || die "there is no package for $(uname -sm) with this C library (32-bit ARM needs glibc" \
    "$OLDEST_GLIBC or later); build chela from source, as docs/reference/install.md describes"
  fetch SHA256SUMS
  wanted=
  for ending in $endings; do
    listed=$(newest_listed "$ending")
    sum=${listed% *} file=${listed#* }
    [ -z "$listed" ] || return 0
    wanted="$wanted *$ending"
  done
  die "SHA256SUMS in $source lists no file for this machine, which takes any of:$wanted"
}

check_sum() {
  if have sha256sum; then
    found=$(sha256sum <"$work/$file")
  elif have shasum; then
    found=$(shasum -a 256 <"$work/$file")
  elif have openssl; then
    found=$(openssl dgst -sha256 -r <"$work/$file")
  else
    die "checking the download needs sha256sum, shasum or openssl; install one"
  fi
  [ "${found%% *}" = "$sum" ] || die "$file does not match its sum in SHA256SUMS, so nothing was installed; fetch both again"
}

# As the .deb and the .rpm do after an upgrade.
restart_services() {
  for role in "" --gateway; do
    status=$("$program" service status ${role:+"$role"} --json 2>/dev/null) || continue
    unit=$(printf '%s\n' "$status" | awk -F '"' '$2 == "file" { print $4 }')
    if grep -qF "\"program\":\"$program\"" "$unit"; then
      "$program" service restart ${role:+"$role"} >&2 || die "chela is installed, but its service did not restart"
    else
      say "the service in $unit runs another copy of chela, and was left alone"
    fi
  done
}

install_tarball() {
  if [ -z "$prefix" ]; then
    if [ "$(id -u)" = 0 ]; then prefix=/usr/local; else prefix=${HOME:?set HOME, or give --prefix}/.local; fi
  fi
  { mkdir -p -- "$prefix/bin" "$prefix/share" && [ -w "$prefix/bin" ]; } ||
    die "cannot write to $prefix; run this as root, or give another --prefix"
  prefix=$(CDPATH='' cd -- "$prefix" && pwd -P)
  program=${prefix%/}/bin/chela
  tree=$work/${file%.tar.gz}
  (cd "$work" && gzip -dc "$file" | tar -xf -) || die "cannot unpack $file in $work; set TMPDIR to a folder with more room"
  # A running program cannot be written to, and one that does not start must not replace it.
  draft=$program.$$
  cp "$tree/bin/chela" "$draft"
  chmod 755 "$draft"
  "$draft" --version >/dev/null || die "the program in $file does not start here, so nothing was installed"
  cp -R "$tree/share/." "$prefix/share/"
  mv -f "$draft" "$program"
  restart_services
}

install_file() {
  program=/usr/bin/chela
  case $file in
    *.deb) dpkg --install "$work/$file" >&2 || die "dpkg could not install $file; mend what it says, and run this again" ;;
    *.rpm)
      rpm --upgrade --replacepkgs --oldpackage "$work/$file" >&2 ||
        die "rpm could not install $file; mend what it says, and run this again"
      ;;
    *) install_tarball ;;
  esac
  say "installed $file as $program"
  case $file in *-musl.*) say "this is the static program, which has no camera, screen or microphone" ;; esac
  first=$(command -v chela) || first=
  if [ -z "$first" ]; then
    say "add ${program%/*} to your PATH"
  elif ! cmp -s "$first" "$program"; then
    say "$first comes before it in your PATH"
  fi
}

# printf is built into the shell, so the code is in no program's arguments.
pair() {
  service=--service
  [ "$(uname -s)" != Linux ] || [ -d /run/systemd/system ] || service=
  printf '%s\n' "$code" | "$program" pair - ${service:+"$service"} "$@" ||
    die "chela is installed, but not paired; mend what it says, and run: '$program' pair CODE $service${1:+, with the same options as here}"
  [ -n "$service" ] || say "there is no systemd here, so nothing was started; have this machine start: $program run"
}

main() {
  # Unset first, since a variable that came from the environment would be passed on.
  unset code
  code=${CHELA_SETUP_CODE:-}
  pairs=${code:+yes} source='' prefix='' allow_http='' dry_run='' draft=''
  unset CHELA_SETUP_CODE
  while [ $# -gt 0 ]; do
    option=$1
    shift
    case $option in
      --code | --code-file | --prefix) [ $# -gt 0 ] || die "$option needs a value; see --help" ;;
    esac
    case $option in
      --pair) pairs=ask ;;
      --code) pairs=yes code=$1 && shift ;;
      --code-file)
        code=$(cat -- "$1") || die "cannot read the setup code from $1"
        [ -n "$code" ] || [ "$1" != - ] || die "standard input has no setup code; if this script is piped in, use --pair"
        pairs=yes && shift
        ;;
      --prefix) prefix=$1 && shift ;;
      --allow-http) allow_http=yes ;;
      --dry-run) dry_run=yes ;;
      -h | --help) usage && exit ;;
      --) break ;;
      --code=* | --code-file=* | --prefix=*) die "write a space after ${option%%=*}, in place of the =" ;;
      -*) die "there is no option ${option%%=*}; see --help" ;;
      *)
        [ -z "$source" ] || die "give one folder or URL; a setup code goes after --code"
        source=$option
        ;;
    esac
  done
  [ -n "$source" ] || die "give the folder or URL that holds the packages; see --help"
  [ $# = 0 ] || [ -n "$pairs" ] || die "the options after -- are for pairing; add --pair, or give a setup code"
  check_source
  [ "$pairs" != ask ] || ask_for_code
  [ -z "$pairs" ] || tidy_code

  umask 022
  # dpkg looks there for its tools, and `su` leaves them out.
  PATH=$PATH:/usr/sbin:/sbin
  work=$(mktemp -d)
  trap 'rm -rf "$work" ${draft:+"$draft"}' EXIT
  trap 'exit 1' HUP INT TERM
  choose_file
  [ -z "$dry_run" ] || { echo "$file" && exit; }
  fetch "$file"
  check_sum
  # Standard input may be this script, or the setup code.
  install_file </dev/null
  if [ -n "$pairs" ]; then pair "$@"; else say "next: chela pair CODE --service, or chela demo; restart a chela that you started by hand"; fi
}

main "$@"
