#!/usr/bin/env bash
# Runs pytest on aarch64, under QEMU's user-mode emulation: `make test-arm`. It needs Debian, as root.
# Debian's Python for arm64 and the packages' wheels are unpacked into $ARM_ROOT, and kept there.
set -euo pipefail
cd "$(dirname "$0")/.."
root=$(realpath -m "${ARM_ROOT:-build/arm}")

command -v qemu-aarch64-static >/dev/null || { apt-get update -qq && apt-get install -y -qq qemu-user-static; }

if [ ! -e "$root/ready" ]; then
  mkdir -p "$root"/apt/{lists,archives}/partial
  touch "$root/apt/status"
  apt=(apt-get -qq -o APT::Architecture=arm64 -o APT::Architectures=arm64 -o APT::Sandbox::User=root
    -o Dir::State="$root/apt" -o Dir::State::status="$root/apt/status" -o Dir::Cache="$root/apt")
  "${apt[@]}" update
  "${apt[@]}" install -y --download-only --no-install-recommends python3 libstdc++6 libgomp1
  for package in "$root"/apt/archives/*.deb; do dpkg-deb -x "$package" "$root"; done
  version=$(basename "$(readlink "$root/usr/bin/python3")" | sed s/python//)
  platforms=(manylinux2014 manylinux_2_{24,26,27,28})
  python3 -m pip install --quiet --target "$root/packages" --python-version "$version" --only-binary :all: \
    $(printf -- '--platform %s_aarch64 ' "${platforms[@]}") \
    pymc numba psutil jax matplotlib mpmath pytest statsmodels
  touch "$root/ready"
fi

# There is no C compiler for the guest, so PyTensor runs on NumPy and Numba.
export PYTHONHOME=$root/usr PYTHONPATH=$root/packages PYTENSOR_FLAGS="cxx=,base_compiledir=$root/cache"
python=(qemu-aarch64-static -cpu "${ARM_CPU:-neoverse-n1}" -L "$root" "$root/usr/bin/python3")
"${python[@]}" -c 'import platform; assert platform.machine() == "aarch64"'
"${python[@]}" -m pytest -p no:cacheprovider "$@"
