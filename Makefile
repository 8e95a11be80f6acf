# make             build every program into bin/
# make install     copy them to $(DESTDIR)$(PREFIX)/bin
# make demo        fork a warm container onto a second node
# make test        test-host, then test-guest; RUN=REGEXP picks tests
# make test-host   every test, on this kernel
# make test-guest  integration tests in QEMU: Linux 6.1, cgroup v2; RUN=. runs all
# make bench       measure runm beside runc and CRIU; BENCHFLAGS=-h lists the flags
# make lint        gofmt, go vet, golangci-lint, shellcheck
# make clean       remove what was built; distclean, what was downloaded too
#
# Each target installs the packages that it lacks, and uses sudo where it must.

PREFIX ?= /usr/local
RUN ?=
TESTFLAGS ?=
BENCHFLAGS ?=
GUEST_SLOWDOWN ?= 5

# Emulation is slow, so the guest runs the tests that depend on the kernel or on
# the version of cgroups.
guest_tests := Lifecycle|SeedOutlives|NoRoom|ThreadsSignals|TimedWaits|MemoryBehaves|Ordinary|Clocks|AsConfined|ShareNo|NextDaemon|StartsByItself

# The second tag spares each start of runm a Markdown library's set-up.
tags := -tags seccomp,urfave_cli_no_docs
cache := $(CURDIR)/.cache
kernel := $(cache)/kernel
guest := $(cache)/guest
linter_version := v2.15.0
linter := $(cache)/golangci-lint-$(linter_version)/golangci-lint

sources := go.mod go.sum $(shell find $(wildcard cmd internal leanpool libmitosis) -type f)
guest_programs := $(patsubst tests/integration/testdata/%.c,$(guest)/programs/%,$(wildcard tests/integration/testdata/*.c))

.PHONY: all install demo test test-host test-guest bench lint clean distclean
.NOTPARALLEL:

all: bin/runm

# Builds all the programs. It is a file's rule so that `sudo make install` after
# `make` needs no Go.
bin/runm: $(sources)
	@scripts/install-packages build
	go build $(tags) -o bin/ ./cmd/...
	@touch $@

install: all
	install -D -m 0755 -t "$(DESTDIR)$(PREFIX)/bin" $(patsubst cmd/%,bin/%,$(wildcard cmd/*))

demo: all
	@scripts/install-packages python
	go build $(tags) -o "$(cache)/demo" ./examples/demo
	@scripts/as-root "$(cache)/demo"

test: test-host test-guest

# Tests run programs that Go's test cache knows nothing of, hence -count=1.
test-host: all
	@scripts/install-packages build python peers
	scripts/fetch-peers "$(cache)/peers"
	RUNM_BIN="$(CURDIR)/bin" go test $(tags) -exec "$(CURDIR)/scripts/as-root" -count=1 -timeout 20m -run '$(RUN)' $(TESTFLAGS) ./...

test-guest: all $(kernel)/vmlinuz $(guest_programs)
	@scripts/install-packages build python guest
	@mkdir -p "$(guest)/programs"
	go build $(tags) -o "$(guest)/programs/" ./examples/map
	go test $(tags) -c -o "$(guest)/integration.test" ./tests/integration
	scripts/guest "$(kernel)" env -C tests/integration \
		RUNM_BIN="$(CURDIR)/bin" RUNM_TEST_PROGRAMS="$(guest)/programs" RUNM_TEST_SLOWDOWN=$(GUEST_SLOWDOWN) \
		"$(guest)/integration.test" -test.v -test.short -test.timeout 25m -test.run '$(or $(RUN),$(guest_tests))'

$(kernel)/vmlinuz: scripts/fetch-kernel
	@scripts/install-packages guest
	scripts/fetch-kernel "$(kernel)"

$(guest)/programs/%: tests/integration/testdata/%.c $(wildcard tests/integration/testdata/*.h)
	@mkdir -p "$(@D)"
	$(CC) -O1 -Wall -pthread -o "$@" $< -lm

bench: all
	@scripts/install-packages build python peers
	scripts/fetch-peers "$(cache)/peers"
	go build $(tags) -o "$(cache)/bench" ./bench
	@scripts/as-root "$(cache)/bench" $(BENCHFLAGS)

lint: $(linter)
	@scripts/install-packages build lint
	@! go list $(tags) -f '{{.Dir}}' ./... | xargs -d '\n' gofmt -l | sort -u | sed 's/^/needs gofmt: /' | grep .
	go vet $(tags) ./...
	"$(linter)" run ./...
	shellcheck .ci/run scripts/*

$(linter):
	GOBIN="$(@D)" go install github.com/golangci/golangci-lint/v2/cmd/golangci-lint@$(linter_version)

clean:
	rm -rf bin "$(guest)" "$(cache)/demo" "$(cache)/bench"

distclean: clean
	scripts/as-root rm -rf --one-file-system "$(cache)"
