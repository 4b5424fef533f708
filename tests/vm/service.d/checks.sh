# What both boots use. The first check that fails ends the test.
set -Eeuo pipefail
export HOME=/root
cd /root
trap 'fail "line $LINENO: $BASH_COMMAND"' ERR

# A path with each character that a unit treats specially.
ODD='/home/tester/a b %h $HOME ${x} & <y>'
TESTERS_HOME=$ODD/'"home" \'

fail() {
  echo "FAILED: $*" >&2
  journalctl --no-pager --lines=40 >&2
  exit 1
}

passed() { echo "ok [${SECONDS}s]: $*" | tee -a /mnt/passed; }

same() { [ "$1" = "$2" ] || fail "found '$1', not '$2'"; }

# prints TEXT COMMAND...: the command succeeds, and prints TEXT.
prints() {
  local output
  output=$("${@:2}" 2>&1) && [[ $output == *"$1"* ]] || fail "'${*:2}' did not print '$1', but: $output"
}

# refuses TEXT COMMAND...: the command fails, and prints TEXT.
refuses() {
  local output
  ! output=$("${@:2}" 2>&1) && [[ $output == *"$1"* ]] || fail "'${*:2}' did not fail with '$1', but: $output"
}

absent() {
  for path; do [ ! -e "$path" ] && [ ! -L "$path" ] || fail "$path is there: $(ls -A "$path")"; done
}

eventually() {
  local end=$((SECONDS + 240))
  until "$@" >/dev/null 2>&1; do
    [ $SECONDS -lt $end ] || fail "'$*' never held: $("$@" 2>&1)"
    sleep 1
  done
}

# As `sudo -u` would: without a login session.
as_tester() {
  setpriv --reuid=tester --regid=tester --init-groups \
    env -i -C /home/tester HOME=/home/tester PATH="$ODD:/usr/bin" "$@"
}

property() { systemctl show --value --property="$2" "$1"; }
testers_property() { systemctl --user --machine=tester@ show --value --property="$1" chela; }
device_id() { "$@" identity --json | sed -n 's/.*"deviceId": "\(.*\)".*/\1/p'; }
new_code() { chela invite | awk '{ print $3 }'; }

# What an install may change, to compare before and after one that fails.
machine_state() {
  cat /etc/passwd /etc/group
  find /etc/systemd /usr/local /var/lib/systemd/linger /var/lib/chela* /home/tester/.config \
    -type f,l -printf '%p %u %s\n' -o -printf '%p %u\n' 2>/dev/null | sort || true
  systemctl list-units --all --no-legend --plain 'chela*'
}

# leaves_nothing COMMAND...
leaves_nothing() {
  local before
  before=$(machine_state)
  "$@"
  diff <(echo "$before") <(machine_state) || fail "'$*' left that behind"
}
