#!/bin/sh
# Stands in for mariadbd under mtr. On every start but a test's first, it saves what the server is about
# to find, and the options that it gets.
set -eu
case " $* " in
*" --bootstrap "* | *" --help "* | *" --version "*) exec "$RECOVER_MTR_SERVER" "$@" ;;
esac
if [ -n "${MTR_TEST_NAME:-}" ]; then
    series="$RECOVER_MTR_STORE/$MTR_TEST_NAME/${MTR_COMBINATIONS:-default}"
    mkdir -p "$series"
    start=$(find "$series" -mindepth 1 -maxdepth 1 | wc -l)
    folder="$series/$start"
    mkdir "$folder"
    if [ "$start" -gt 0 ]; then
        defaults=$(printf '%s\n' "$@" | grep '^--defaults-' || true)
        # shellcheck disable=SC2086
        { my_print_defaults $defaults --mysqld; printf '%s\n' "$@"; } >"$folder/options"
        datadir=$(sed -n 's/^--datadir=//p' "$folder/options" | tail -n 1)
        cp -a --sparse=always "$datadir" "$folder/crashed"
        cp -a --sparse=always "$MYSQLTEST_VARDIR/tmp" "$folder/crashed.outside"
        find "$folder/crashed.outside" -type s -delete
        printf '%s\n' "$MYSQLTEST_VARDIR" >"$folder/vardir"
    fi
fi
exec "$RECOVER_MTR_SERVER" "$@"
