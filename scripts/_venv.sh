# Sourced by the other scripts. `environment NAME EXTRAS` makes the virtual environment NAME in the checkout, installs
# the project into it unless that is up to date, and sets $python. Set PYTHON to choose the interpreter.
root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)

interpreter() {
    local candidate
    for candidate in ${PYTHON:+"$PYTHON"} python3 python3.13 python3.12 python3.11 python; do
        if "$candidate" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null; then
            echo "$candidate"
            return
        fi
    done
    echo "pysem needs Python 3.11 or later. Install it, or set PYTHON to its path." >&2
    return 1
}

environment() {
    local folder="$root/$1" base wanted
    python="$folder/bin/python"
    base=$(interpreter)
    wanted=$(echo "$root $2 $("$base" -V)" | cat - "$root/setup.cfg" | cksum)
    if [ "$(cat "$folder/installed" 2>/dev/null)" != "$wanted" ]; then
        echo "Installing pysem and its dependencies into $1 ..." >&2
        "$base" -m venv --clear "$folder"
        "$python" -m pip install --quiet --disable-pip-version-check --editable "$root$2"
        echo "$wanted" >"$folder/installed"
    fi
}
