#!/usr/bin/env bash
# Build the image. ENGINE (docker, podman or buildah), IMAGE and BASE override the defaults.
# With buildah and no BASE, the base is made from Debian's packages, so no registry is needed.
set -euo pipefail
cd "$(dirname "$0")/.."
source docker/engine.sh

if [ "$ENGINE" != buildah ]; then
    exec "$ENGINE" build -f docker/Dockerfile -t "$IMAGE" ${BASE:+--build-arg "BASE=$BASE"} .
fi

if [ -z "${BASE:-}" ]; then
    BASE=localhost/fevaldesign-base
    if ! buildah inspect --type image "$BASE" >/dev/null 2>&1; then
        scratch=$(mktemp -d)
        trap 'rm -rf "$scratch"' EXIT
        mmdebstrap --variant=apt trixie "$scratch/base.tar"
        container=$(buildah from scratch)
        buildah add --quiet "$container" "$scratch/base.tar" /
        buildah commit --quiet --rm "$container" "$BASE"
    fi
fi

options=(--build-arg "BASE=$BASE")
[[ $BASE != localhost/* ]] || options+=(--pull-never)
if [ -n "${PIP_CERT:-}" ]; then
    options+=(--volume "$PIP_CERT:/run/host-ca.crt:ro" --build-arg PIP_CERT=/run/host-ca.crt)
fi
buildah bud "${options[@]}" -f docker/Dockerfile -t "$IMAGE" .
