# Sourced by `local`, `test` and CI. Sets $checkout and $venv, and makes the environment if it is not whole.

checkout=$(cd -P "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
venv=$checkout/.venv

find_python() {
    local candidate
    for candidate in ${PYTHON:+"$PYTHON"} python3 python3.{11..15} python; do
        if "$candidate" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null; then
            echo "$candidate"
            return
        fi
    done
    echo "Python 3.11 or later is needed. Install it, or set PYTHON to its path." >&2
    return 1
}

# ensure_environment EXTRAS
ensure_environment() {
    # The stamp is written last, and goes stale when the checkout moves or its dependencies change.
    local stamp=$venv/.installed-$1 wanted python
    wanted="$checkout $(cksum <"$checkout/pyproject.toml")"
    if [[ -x $venv/bin/python && -f $stamp && $(<"$stamp") == "$wanted" ]]; then
        return
    fi
    echo "Installing sympim-mpi[$1] into $venv. This takes a minute or two, once." >&2
    if ! "$venv/bin/python" -m pip --version >/dev/null 2>&1; then
        python=$(find_python)
        "$python" -m venv --clear "$venv" || {
            echo "$python could not make $venv. On Debian and Ubuntu it needs the package python3-venv." >&2
            return 1
        }
    fi
    "$venv/bin/python" -m pip install --quiet --disable-pip-version-check --editable "$checkout[$1]" >&2
    echo "$wanted" >"$stamp"
}

# ensure_debian_packages NAME...    Needs root if any is missing.
ensure_debian_packages() {
    [[ $(dpkg-query -W -f '${db:Status-Status}\n' "$@" 2>&1 | sort -u) != installed ]] || return 0
    echo "Installing Debian's $*." >&2
    apt-get update -qq &&
        DEBIAN_FRONTEND=noninteractive apt-get install -qq --no-install-recommends "$@" >/dev/null
}
