#!/usr/bin/env bash
# Installs the project into a clean environment outside the checkout, and runs `demo` and `analyze` there.
#   tools/check_install.sh wheel|git [--no-cache]     --no-cache: with no writable cache folder
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"
python3 -m venv venv
case "${1:-}" in
  wheel)
    # From a copy, so that nothing left in a build folder can reach the wheel.
    mkdir source && cp -r "$root"/{pyproject.toml,README.md,LICENSE,streamfecg} source
    venv/bin/pip wheel --quiet --no-deps --wheel-dir dist ./source
    venv/bin/pip install --quiet --no-compile dist/*.whl ;;
  git) venv/bin/pip install --quiet "git+file://$root" ;;
  *) echo "usage: $0 wheel|git [--no-cache]" >&2; exit 2 ;;
esac
if [ "${2:-}" = --no-cache ]; then
  touch file  # nobody, not even root, can make a folder under a file
  export HOME=$scratch/file/home XDG_CACHE_HOME=$scratch/file/cache
  unset NUMBA_CACHE_DIR
fi
venv/bin/streamfecg demo --duration 20 --speed 10 --publish "ipc://$scratch/wire" | tee demo.log
grep -q "Dashboard: http" demo.log
grep -Eq "fetal +1[0-9][0-9]" demo.log
test -f venv/lib/python*/site-packages/streamfecg/dashboard/static/index.html
venv/bin/streamfecg simulate recording --duration 30
venv/bin/streamfecg analyze recording.hea --out out
test -s out/recording/report.pdf
test "$(grep -c '^fetal' out/recording/beats.csv)" -gt 60
echo "The $1 install works."
