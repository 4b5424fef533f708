# shellcheck shell=bash
# Sourced by the manual's checks: installs their parsers from npm, and exports where they are.
. "$(dirname "${BASH_SOURCE[0]}")/../../packaging/lib.sh"
export MANUAL_TOOLS=$TEMPORARY/chela-manual
own_folder "$MANUAL_TOOLS"
if [ ! -e "$MANUAL_TOOLS/.done" ]; then
  npm install --silent --no-audit --no-fund --ignore-scripts --prefix "$MANUAL_TOOLS" \
    markdown-it@14 github-slugger@1 shell-quote@1 yaml@2
  touch "$MANUAL_TOOLS/.done"
fi
