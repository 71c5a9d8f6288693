# shellcheck shell=bash
# Installs what the other scripts need on Debian or Ubuntu. They source it from the project's root.

build_packages=(build-essential ca-certificates pkg-config libclang-dev libdpdk-dev libprotobuf-dev protobuf-compiler
    libopus-dev libopencore-amrnb-dev)
# The product does not link these. Tests and benchmarks load them to compare our AMR-WB with.
amrwb_reference_packages=(libopencore-amrwb0 libvo-amrwbenc0)
# shellcheck disable=SC2034  # The scripts that source this use it.
demo_packages=("${build_packages[@]}" espeak-ng ethtool iproute2 util-linux)

as_root() {
    if [ "$(id -u)" = 0 ]; then "$@"; else sudo "$@"; fi
}

install_packages() {
    local package missing=()
    if ! command -v apt-get >/dev/null; then
        echo "This is not Debian or Ubuntu. Going on as if these were installed: $*"
        return
    fi
    for package in "$@"; do
        if [ "$(dpkg-query -W -f '${db:Status-Status}' "$package" 2>/dev/null)" != installed ]; then
            missing+=("$package")
        fi
    done
    if [ "${#missing[@]}" -gt 0 ]; then
        echo "Installing with apt-get: ${missing[*]}"
        as_root apt-get update -qq
        as_root env DEBIAN_FRONTEND=noninteractive \
            apt-get install -y -qq --no-install-recommends "${missing[@]}" >/dev/null
    fi
}

# Some packages start a service on every interface when they are installed, so a new one is
# stopped again. Takes the program, its package, and its service if that has another name.
install_without_service() {
    if ! command -v "$1" >/dev/null; then
        install_packages "$2"
        if [ -d /run/systemd/system ] && systemctl cat "${3:-$2}" >/dev/null 2>&1; then
            as_root systemctl disable --now "${3:-$2}"
        fi
    fi
}

install_etcd() {
    install_packages etcd-client nftables openssl
    install_without_service etcd etcd-server etcd
}

install_baselines() {
    install_packages dpdk-dev libipsec-mb-dev sip-tester "${amrwb_reference_packages[@]}"
    install_without_service rtpengine rtpengine-daemon
}

# The distributions' own Rust is too old, so a missing or old one comes from rustup.
install_rust() {
    local needed found
    PATH="$PATH:${CARGO_HOME:-$HOME/.cargo}/bin"
    needed=$(sed -n 's/^rust-version = "\(.*\)"/\1/p' Cargo.toml)
    found=$(rustc --version 2>/dev/null | cut -d ' ' -f 2) || true
    if [ -n "$found" ] && printf '%s\n' "$needed" "$found" | sort -C -V; then
        return
    fi
    echo "Installing Rust for this user with rustup, since $needed or later is needed."
    if ! command -v rustup >/dev/null; then
        install_packages curl
        curl --proto '=https' -fsSL https://sh.rustup.rs |
            sh -s -- -y --no-modify-path --default-toolchain none
    fi
    rustup toolchain install stable --profile minimal --component clippy,rustfmt
    PATH="$(dirname "$(rustup which --toolchain stable cargo)"):$PATH"
}
