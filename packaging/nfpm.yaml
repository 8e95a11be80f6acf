# The .deb and the .rpm. build-packages runs nfpm on this in a directory that
# holds the staged usr/ and a copy of packaging/, and sets the variables.
name: runm
version: ${VERSION}
release: 1
arch: ${ARCH}
section: admin
maintainer: The runm maintainers
homepage: https://github.com/runm-project/runm
license: Apache-2.0
description: |-
  OCI container runtime that forks running containers
  runm takes runc's commands. It turns a warm container into a seed, and starts
  copies of it on any node, paging their memory in on demand.

contents:
  - {src: usr/bin/*, dst: /usr/bin/}
  - {src: usr/lib/systemd/system/*, dst: /usr/lib/systemd/system/}
  - {src: usr/share/man/man8/*, dst: /usr/share/man/man8/}
  - {src: usr/share/bash-completion/completions/*, dst: /usr/share/bash-completion/completions/}

  - {packager: deb, src: usr/share/zsh/site-functions/*, dst: /usr/share/zsh/vendor-completions/}
  - {packager: deb, src: LICENSE, dst: /usr/share/doc/runm/copyright}

  - {packager: rpm, src: usr/share/zsh/site-functions/*, dst: /usr/share/zsh/site-functions/}
  - {packager: rpm, dst: /usr/share/licenses/runm, type: dir}
  - {packager: rpm, src: LICENSE, dst: /usr/share/licenses/runm/LICENSE, type: license}

scripts:
  postinstall: packaging/reload.sh
  preremove: packaging/preremove.sh
  postremove: packaging/reload.sh

overrides:
  deb:
    depends:
      - libc6 (>= ${GLIBC})
      - libseccomp2 (>= 2.5.0)
    suggests: [criu]
  rpm:
    depends:
      - libc.so.6(GLIBC_${GLIBC})(64bit)
      - libseccomp.so.2()(64bit)
    suggests: [criu]
