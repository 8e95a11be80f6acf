# The module's .deb and .rpm. build-packages stages its source in module/.
name: mitosis-dkms
version: ${VERSION}
release: 1
arch: all
section: kernel
maintainer: The runm maintainers
homepage: https://github.com/runm-project/runm
license: GPL-2.0-only
description: |-
  Kernel memory engine for runm, with RDMA
  The source of mitosis.ko, which DKMS builds for each installed Linux 6.1 or 6.12
  that has its headers.

contents:
  - {src: module/*, dst: '/usr/src/mitosis-${VERSION}/', expand: true}
  - {src: packaging/dkms/mitosis.conf, dst: /usr/lib/modules-load.d/mitosis.conf}
  - {packager: deb, src: module/COPYING, dst: /usr/share/doc/mitosis-dkms/copyright}
  - {packager: rpm, dst: '/usr/src/mitosis-${VERSION}', type: dir, expand: true}

scripts:
  postinstall: packaging/dkms/postinstall.sh
  preremove: packaging/dkms/preremove.sh

depends: [dkms]
