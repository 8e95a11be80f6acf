version: "2"

run:
  build-tags: [seccomp, engines, guest]
  tests: true

linters:
  default: standard
  enable:
    - copyloopvar
    - depguard
    - errorlint
    - misspell
    - nolintlint
    - unconvert
  settings:
    depguard:
      rules:
        gateway:
          files: ["**/internal/fn/**"]
          list-mode: lax
          allow:
            - github.com/runm-project/runm/internal/fn/
            - github.com/runm-project/runm/internal/etcd$
            - github.com/runm-project/runm/internal/sibling$
            - github.com/runm-project/runm/internal/stored$ # for tests
            - github.com/runm-project/runm/internal/textfile$
            - github.com/runm-project/runm/internal/testbed/cost$
          deny:
            - pkg: github.com/runm-project/runm/internal
              desc: the gateway forks through the public libmitosis alone
    misspell:
      ignore-rules: [rela] # ELF's relocations
    nolintlint:
      require-explanation: true
      require-specific: true
    errcheck:
      exclude-functions:
        - golang.org/x/sys/unix.Close
  exclusions:
    presets:
      - std-error-handling

issues:
  max-issues-per-linter: 0
  max-same-issues: 0
