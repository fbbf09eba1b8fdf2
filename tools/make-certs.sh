#!/bin/sh
# Makes a certificate authority, and a certificate for each member.
set -eu
export LC_ALL=C

usage() {
    cat <<END
Usage: $0 DIR HOST...

Makes DIR/ca.pem and DIR/ca.key unless they exist, valid for ten years. For each
HOST, a name or an IP address, makes or renews DIR/HOST.pem and DIR/HOST.key,
valid for one year.

Example: $0 certs 127.0.0.1 kv1.example.com
END
}

fail() {
    printf '%s: %s\n' "$0" "$1" >&2
    exit "${2:-1}"
}

case ${1:-} in -h | --help) usage && exit ;; esac
if [ $# -lt 2 ] || [ -z "$1" ]; then
    usage >&2
    exit 2
fi
case $1 in /*) dir=$1 ;; *) dir=./$1 ;; esac
shift

# A host goes into a file name and into OpenSSL's configuration.
for host; do
    case $host in
    [Cc][Aa]) fail "a host named '$host' would overwrite the authority" 2 ;;
    '' | [.-]* | *[!A-Za-z0-9_.:-]*) fail "'$host' is not a host name or an IP address" 2 ;;
    esac
done
command -v openssl >/dev/null || fail "openssl is not installed"

mkdir -p "$dir"
# Files are made here and then moved, so that a failure leaves the old ones whole.
work=$(mktemp -d "$dir/.new.XXXXXX")
trap 'rm -rf "$work"' EXIT
trap 'exit 1' HUP INT TERM
umask 077

# OpenSSL chatters on success.
quietly() {
    openssl "$@" 2>"$work/errors" || fail "$subject: openssl $1 failed: $(cat "$work/errors")"
}

new_key() {
    quietly genpkey -algorithm EC -pkeyopt ec_paramgen_curve:P-256 -out "$work/key"
}

install_as() {
    chmod 644 "$work/pem"
    mv -f "$work/key" "$dir/$1.key"
    mv -f "$work/pem" "$dir/$1.pem"
    echo "$dir/$1.pem"
}

# The system's configuration would add extensions of its own. Strict verifiers, such as
# Python 3.13, require the key usages and the key identifiers.
cat >"$work/config" <<END
[req]
distinguished_name = name
[name]
[authority]
basicConstraints = critical, CA:TRUE, pathlen:0
keyUsage = critical, keyCertSign, cRLSign
subjectKeyIdentifier = hash
END

subject="the authority"
if [ ! -e "$dir/ca.pem" ] && [ ! -e "$dir/ca.key" ]; then
    new_key
    # A name of its own, so that an old and a new authority can be trusted side by side.
    quietly req -x509 -new -sha256 -days 3650 -config "$work/config" -extensions authority \
        -subj "/CN=kvnode CA $(openssl rand -hex 4)" -key "$work/key" -out "$work/pem"
    install_as ca
elif [ ! -e "$dir/ca.pem" ] || [ ! -e "$dir/ca.key" ]; then
    fail "$dir has only one of ca.pem and ca.key; restore the other, or use a new folder"
fi

for host; do
    subject=$host
    case $host in *:*) kind=IP ;; *[!0-9.]*) kind=DNS ;; *) kind=IP ;; esac
    # A member is a server to its clients, and a client to its peers.
    cat >"$work/extensions" <<END
basicConstraints = critical, CA:FALSE
keyUsage = critical, digitalSignature
extendedKeyUsage = serverAuth, clientAuth
subjectKeyIdentifier = hash
authorityKeyIdentifier = keyid
subjectAltName = $kind:$host
END
    new_key
    # A common name holds at most 64 characters.
    quietly req -new -config "$work/config" -subj "/CN=$(printf %.64s "$host")" \
        -key "$work/key" -out "$work/request"
    quietly x509 -req -sha256 -days 365 -in "$work/request" -extfile "$work/extensions" \
        -CA "$dir/ca.pem" -CAkey "$dir/ca.key" -set_serial "0x$(openssl rand -hex 16)" \
        -out "$work/pem"
    install_as "$host"
done
