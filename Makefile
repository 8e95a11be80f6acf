# make             build every program into bin/
# make install     install them, the unit, the manual and completion under $(DESTDIR)$(PREFIX)
# make uninstall   remove those
# make packages    build .debs and .rpms of runm and of its module into $(DIST)
# make demo        fork a warm container onto a second node
# make fetch       get the peers and engines ahead of the tests
# make test        test-guest, test-kernel, test-host, test-engines and test-dkms; RUN=REGEXP picks tests
# make test-host   every test, on this kernel
# make test-guest  integration tests in QEMU: Linux 6.1, cgroup v2; RUN=. runs all
# make test-kernel the module and RDMA, in two guests, on each Linux in KERNELS
# make test-dkms   install and remove the module's .deb, on overlays
# make test-kernel-programs  all real programs on that engine, and more cycles; not in make test
# make test-engines  fork under Docker, containerd, nerdctl and the CRI
# make test-programs  fork real and random programs; RUNM_TEST_ENGINE picks the memory engine
# make test-crash  kill or starve each program at every step of a prepare and a fork; see docs/nodes.md
# make test-soak   100,000 forks must leave nothing; RUNM_TEST_FORKS=N picks another count
# make test-race   the host's tests, with the race detector in them and in the programs
# make test-faults  200 rounds of faults in a cluster; RUNM_TEST_ROUNDS=N or FIRST-LAST picks others
# make fuzz        fuzz each parser for FUZZTIME; RUN=REGEXP picks some. make test runs their seeds
# make test-systemd  the .deb, systemd, AppArmor and SELinux in QEMU; not in make test
# make test-arm64  runc's commands and the refusal of forks, in an arm64 QEMU; not in make test
# make conformance runc's test suite in QEMU, for hours; see docs/runc.md
# make bench       measure runm beside runc, CRIU, a cache and Redis; BENCHFLAGS=-h lists the flags
# make bench-kernel  measure the two engines side by side, and count soft-RoCE's reads, in QEMU
# make bench-rdma ORIGIN=IP DEVICE=NAME  the same on a real fabric; see docs/kernel.md
# make record      add what is new to the released Go API and to the samples of stored formats
# make lint        gofmt, go vet, golangci-lint, shellcheck, sparse, flake8, mypy; build runm for arm64
# make clean       remove what was built; distclean, what was downloaded too
#
# Each target installs the packages that it lacks, and uses sudo where it must.

PREFIX ?= /usr/local
DIST ?= dist
RUN ?=
TESTFLAGS ?=
BENCHFLAGS ?=
FUZZTIME ?= 20s
GUEST_SLOWDOWN ?= 5
KERNELS ?= 6.1 6.12

# Emulation is slow, so the guest runs the tests that depend on the kernel or on
# the version of cgroups.
guest_tests := Lifecycle|CanEndTheParent|NoRoom|ThreadsSignals|TimedWaits|MemoryBehaves|Ordinary|Clocks|ChildIsAsConfined|SpareIsAsConfined|ShareNo|NextDaemon|StartsByItself|TestSocketsFork|EventLoopsFork|TreesFork|HasForked|EventFiles|IdleRing

# What every memory engine must pass. test-host runs these too.
program_tests := ^Test(Program|Property|Case)|InstantOfItsPrepare|NeverTorn|MemoryBehaves|ChildCanFork|PreparedInTurn|MappedFiles|ManyChildren|CannotBeFetched|RestartLoses|DaemonsDie|CacheEvicts|Exported|TwentyHops

# The part of that which test-kernel runs.
kernel_tests := MemoryBehaves|HasForked|MappedFiles|RestartLoses

# An arm64 build has runc's commands alone. Its guest runs their tests, from these files.
arm64_tests := Lifecycle|CRIURestores|CRIUCanLeave|CRIUFailures|Arm64
arm64_files := $(wildcard $(addprefix tests/integration/,main_test.go harness_*_test.go lifecycle*_test.go criu_test.go *_arm64_test.go))

# The second tag spares each start of runm a Markdown library's set-up.
tags := -tags seccomp,urfave_cli_no_docs
cache := $(CURDIR)/.cache
kernels := $(KERNELS:%=$(cache)/linux-%)
guest := $(cache)/guest
arm64 := $(cache)/arm64
for_arm64 := GOARCH=arm64 CGO_ENABLED=1 CC=aarch64-linux-gnu-gcc
with_arm64_seccomp := PKG_CONFIG_SYSROOT_DIR=$(arm64)/userland PKG_CONFIG_LIBDIR=$(arm64)/userland/usr/lib/aarch64-linux-gnu/pkgconfig \
	PKG_CONFIG_ALLOW_SYSTEM_CFLAGS=1 PKG_CONFIG_ALLOW_SYSTEM_LIBS=1
linter_version := v2.15.0
linter := $(cache)/golangci-lint-$(linter_version)/golangci-lint
nfpm_version := v2.48.0
nfpm := $(cache)/nfpm-$(nfpm_version)/nfpm
share := $(cache)/share
prefix := $(DESTDIR)$(PREFIX)

programs := $(notdir $(wildcard cmd/*))
sources := go.mod go.sum $(shell find $(wildcard cmd internal leanpool libmitosis) -type f)
testdata := tests/integration/testdata tests/kernel/testdata bench/engines/testdata
guest_programs := $(addprefix $(guest)/programs/,$(basename $(notdir $(wildcard $(testdata:=/*.c)))))
guest_env := RUNM_BIN=$(CURDIR)/bin RUNM_TEST_PROGRAMS=$(guest)/programs RUNM_TEST_SLOWDOWN=$(GUEST_SLOWDOWN)
integration := $(guest_env) env -C tests/integration $(guest)/integration.test -test.v -test.short
vpath %.c $(testdata)

.PHONY: all install uninstall packages demo fetch test test-host test-guest test-engines test-programs test-faults fuzz test-systemd conformance bench lint clean distclean
.PHONY: record test-crash test-soak test-race test-arm64 guest-tests module test-kernel test-dkms test-kernel-programs bench-engines bench-kernel bench-rdma
.NOTPARALLEL:

all: bin/runm $(share)

# Builds all the programs. It is a file's rule so that `sudo make install` after
# `make` needs no Go.
bin/runm: $(sources)
	@scripts/install-packages build
	go build $(tags) -o bin/ ./cmd/...
	@touch $@

# The manual and the shell completion.
$(share): $(filter cmd/% internal/cli/%,$(sources)) $(wildcard packaging/generate/*)
	@rm -rf "$@" "$@.new"
	go run $(tags) ./packaging/generate "$@.new" $(programs:%=cmd/%)
	@mv "$@.new" "$@"

install: all
	install -D -m 0755 -t "$(prefix)/bin" $(programs:%=bin/%)
	cd "$(share)" && find . -type f | xargs -I % install -D -m 0644 % "$(prefix)/share/%"
	sed 's|@BINDIR@|$(PREFIX)/bin|' packaging/mitosisd.service.in | \
		install -D -m 0644 /dev/stdin "$(prefix)/lib/systemd/system/mitosisd.service"

uninstall:
	rm -f $(programs:%="$(prefix)/bin/%") "$(prefix)/lib/systemd/system/mitosisd.service"
	rm -f $(programs:%="$(prefix)/share/man/man8/%.8") "$(prefix)"/share/man/man8/runm-*.8
	rm -f "$(prefix)/share/bash-completion/completions/runm" "$(prefix)/share/zsh/site-functions/_runm"

packages: all $(nfpm)
	packaging/build-packages "$(nfpm)" "$(DIST)"

$(nfpm):
	GOBIN="$(@D)" go install github.com/goreleaser/nfpm/v2/cmd/nfpm@$(nfpm_version)

demo: all
	@scripts/install-packages python
	go build $(tags) -o "$(cache)/demo" ./examples/demo
	@scripts/as-root "$(cache)/demo"

test: test-guest test-kernel test-host test-engines test-dkms

fetch:
	@scripts/install-packages build peers
	scripts/fetch-peers "$(cache)/peers"
	scripts/fetch-engines "$(cache)/engines"

# Tests run programs that Go's test cache knows nothing of, hence -count=1.
test-host: all $(nfpm)
	@scripts/install-packages build python programs cluster peers
	scripts/fetch-peers "$(cache)/peers"
	@scripts/install-packages install
	RUNM_BIN="$(CURDIR)/bin" go test $(tags) -exec "$(CURDIR)/scripts/as-root" -count=1 -timeout 20m -run '$(RUN)' $(TESTFLAGS) ./...

test-programs: all
	@scripts/install-packages build python programs
	RUNM_BIN="$(CURDIR)/bin" go test $(tags) -exec "$(CURDIR)/scripts/as-root" \
		-count=1 -timeout 20m -run '$(or $(RUN),$(program_tests))' $(TESTFLAGS) ./tests/integration

test-faults: all
	@scripts/install-packages build python cluster
	RUNM_BIN="$(CURDIR)/bin" RUNM_TEST_ROUNDS=$(or $(RUNM_TEST_ROUNDS),1-200) go test $(tags) -exec "$(CURDIR)/scripts/as-root" \
		-count=1 -timeout 0 -v -run FaultsNever ./tests/integration

fuzz:
	@scripts/install-packages build
	scripts/fuzz '$(or $(RUN),.)' $(FUZZTIME) $(tags) -exec "$(CURDIR)/scripts/as-root" $(TESTFLAGS)

test-crash: all
	@scripts/install-packages build python
	RUNM_BIN="$(CURDIR)/bin" RUNM_TEST_STEPS=$(or $(RUNM_TEST_STEPS),all) go test $(tags) -exec "$(CURDIR)/scripts/as-root" \
		-count=1 -timeout 0 -v -run "$(or $(RUN),AtAnyStep)" ./tests/integration
	$(if $(RUN),,RUNM_TEST_STEPS=$(or $(RUNM_TEST_STEPS),all) $(MAKE) test-engines RUN=AtAnyStep TESTFLAGS='-timeout 0')

test-soak: all
	@scripts/install-packages build python
	RUNM_BIN="$(CURDIR)/bin" RUNM_TEST_FORKS=$(or $(RUNM_TEST_FORKS),100000) go test $(tags) -exec "$(CURDIR)/scripts/as-root" \
		-count=1 -timeout 0 -v -run Soak ./tests/integration

# A test may expect a program to fail, so each report goes to a file, which fails the run.
test-race: race := $(cache)/race
test-race:
	@scripts/install-packages build python programs cluster peers
	scripts/fetch-peers "$(cache)/peers"
	rm -rf "$(race)" && install -d -m 0777 "$(race)/reports"
	go build -race $(tags) -o "$(race)/bin/" ./cmd/...
	RUNM_BIN="$(race)/bin" RUNM_TEST_SLOWDOWN=3 GORACE="log_path=$(race)/reports/race atexit_sleep_ms=0" \
		go test -race $(tags) -exec "$(CURDIR)/scripts/as-root" -count=1 -timeout 0 -run '$(RUN)' $(TESTFLAGS) \
		./internal/... ./leanpool ./libmitosis/... ./tests/integration ./tests/gateway; \
	failed=$$?; ! scripts/as-root grep -rh '' "$(race)/reports" && exit $$failed

guest-tests: all $(guest_programs)
	@scripts/install-packages build python guest
	go build $(tags) -o "$(guest)/programs/" ./examples/map
	go build $(tags) -o "$(guest)/programs/" tests/integration/testdata/table.go
	go build $(tags) -ldflags=-s -o "$(guest)/programs/" tests/integration/testdata/embedded.go
	go test $(tags) -c -o "$(guest)/integration.test" ./tests/integration
	go test $(tags),guest -c -o "$(guest)/kernel.test" ./tests/kernel

test-guest: guest-tests $(cache)/linux-6.1/vmlinuz
	scripts/guest "$(cache)/linux-6.1" env $(integration) -test.timeout 25m -test.run '$(or $(RUN),$(guest_tests))'

module: $(kernels:=/vmlinuz)
	@scripts/install-packages build module
	for kernel in $(kernels); do scripts/build-module "$$kernel" || exit; done

# $(call in_guests,CYCLES,RUN,INTEGRATION-TESTS) runs on all kernels at once, a core for each.
in_guests = tests/kernel/run-each "RUNM_TEST_AGENT=1 $(guest_env) $(guest)/kernel.test" \
	"RUNM_TEST_CYCLES=$1 $(guest_env) $(guest)/kernel.test -test.v -test.timeout 0 -test.run '$(or $(RUN),$2)' && \
	RUNM_TEST_ENGINE=kernel $(integration) -test.timeout 0 -test.run '$(or $(RUN),$3)'" $(kernels)

test-kernel: guest-tests module
	$(call in_guests,10,.,$(kernel_tests))

test-dkms: module
	rm -rf "$(cache)/dkms"
	$(MAKE) packages DIST="$(cache)/dkms"
	scripts/as-root tests/kernel/install-dkms $(firstword $(kernels)) "$(cache)"/dkms/mitosis-dkms_*.deb

test-kernel-programs: guest-tests module
	@scripts/install-packages programs
	GUEST_MEMORY=4G GUEST_TIMEOUT=6h $(call in_guests,1000,DaemonsCycles,$(program_tests))

test-engines: all
	@scripts/install-packages build peers
	scripts/fetch-engines "$(cache)/engines"
	RUNM_BIN="$(CURDIR)/bin" RUNM_ENGINES="$(cache)/engines" go test $(tags),engines -exec "$(CURDIR)/scripts/as-root" \
		-count=1 -timeout 20m -run '$(RUN)' $(TESTFLAGS) ./tests/engines

test-systemd: $(cache)/systemd-guest/extras
	@scripts/install-packages build guest conformance
	tests/conformance/run "$(cache)/conformance"
	rm -rf "$(cache)/systemd-guest/dist"
	$(MAKE) packages DIST="$(cache)/systemd-guest/dist"
	tests/systemd/run "$(cache)/conformance/image" "$<" "$(cache)"/systemd-guest/dist/runm_*.deb '$(RUN)'

$(cache)/systemd-guest/extras: tests/systemd/make-extras
	@scripts/install-packages guest conformance
	tests/systemd/make-extras "$@"

test-arm64: $(arm64)/vmlinuz
	@scripts/install-packages build guest cross arm64
	@mkdir -p "$(arm64)/programs"
	$(for_arm64) $(with_arm64_seccomp) go build $(tags) -o "$(arm64)/bin/" ./cmd/...
	$(for_arm64) $(with_arm64_seccomp) go test $(tags) -c -o "$(arm64)/integration.test" $(arm64_files)
	GUEST_MEMORY=2G scripts/guest "$(arm64)" env -C tests/integration RUNM_BIN="$(arm64)/bin" RUNM_TEST_PROGRAMS="$(arm64)/programs" \
		RUNM_TEST_SLOWDOWN=$(GUEST_SLOWDOWN) "$(arm64)/integration.test" -test.v -test.timeout 25m -test.run '$(or $(RUN),$(arm64_tests))'

$(arm64)/vmlinuz: scripts/fetch-kernel
	@scripts/install-packages guest
	scripts/fetch-kernel 6.1 "$(@D)" arm64

$(cache)/linux-%/vmlinuz: scripts/fetch-kernel
	@scripts/install-packages guest
	scripts/fetch-kernel $* "$(@D)"

$(guest)/programs/%: %.c $(wildcard $(testdata:=/*.h)) kernel/mitosis.h
	@mkdir -p "$(@D)"
	$(CC) -O1 -Wall -pthread -o "$@" $< -lm

conformance: all
	@scripts/install-packages build guest peers conformance
	scripts/fetch-peers "$(cache)/peers"
	RUNTIMES='$(RUNTIMES)' MODES='$(MODES)' FILES='$(FILES)' tests/conformance/run "$(cache)/conformance" "$(cache)/peers/bin/runc" bin/runm

bench: all
	@scripts/install-packages build python peers cluster bench
	scripts/fetch-peers "$(cache)/peers"
	go build $(tags) -o "$(cache)/bench" ./bench
	@scripts/as-root "$(cache)/bench" $(BENCHFLAGS)
	@bench/plot.py "$(cache)/bench.json" "$(cache)"

bench-engines: all $(guest)/programs/toucher
	go build $(tags) -o "$(cache)/bench-engines" ./bench/engines

# Times are taken without the kernel's run-time checks.
bench-kernel: bench-engines module
	for kernel in $(kernels); do \
		GUEST_OPTIONS= THERE_MEMORY=1G tests/kernel/run "$$kernel" \
			"/run/guest/busybox nc -l -p 7000 -e $(cache)/bench-engines -serve 10.99.0.2 -rdma rxe0 -counts $(BENCHFLAGS)" \
			"$(guest_env) $(cache)/bench-engines -rdma rxe0 -counts -runs 3 -origin '/run/guest/busybox nc 10.99.0.2 7000' $(BENCHFLAGS)" || exit; \
	done

bench-rdma: bench-engines
	@[ -n "$(ORIGIN)" ] && [ -n "$(DEVICE)" ] || { echo "Give ORIGIN=IP and DEVICE=NAME" >&2; exit 2; }
	@scripts/as-root "$(cache)/bench-engines" -rdma $(DEVICE) $(BENCHFLAGS) \
		-origin 'ssh root@$(ORIGIN) env -C $(CURDIR) $(cache)/bench-engines -serve $(ORIGIN) -rdma $(DEVICE) $(BENCHFLAGS)'

record:
	RUNM_TEST_RECORD=1 go test $(tags) -exec "$(CURDIR)/scripts/as-root" -count=1 -run '^Test(Stored|ReleasedAPI)' \
		./tests/api $(addprefix ./,$(dir $(shell find internal -name stored_test.go)))

lint: $(linter) module
	@scripts/install-packages build lint cross
	@! go list $(tags) -f '{{.Dir}}' ./... | xargs -d '\n' gofmt -l | sort -u | sed 's/^/needs gofmt: /' | grep .
	go vet $(tags),engines,guest ./...
	"$(linter)" run ./...
	$(for_arm64) CGO_CFLAGS=-O0 go build -gcflags='all=-N -l -dwarf=false' -ldflags=-s -o /dev/null ./cmd/runm ./cmd/mitosisd
	for kernel in $(kernels); do scripts/build-module "$$kernel" C=2 CF=-Wsparse-error || exit; done
	/usr/bin/python3 -m flake8 bench examples fdk tests
	/usr/bin/python3 -m mypy
	shellcheck .ci/run scripts/* tests/kernel/run* tests/kernel/in* packaging/dkms/*.sh tests/conformance/run tests/conformance/in-guest tests/conformance/make-* tests/systemd/run tests/systemd/in-guest tests/systemd/make-extras tests/systemd/*.ba* packaging/build-packages packaging/*.sh tests/install/fetch-* tests/install/testdata/install-all tests/install/testdata/*.bash

$(linter):
	GOBIN="$(@D)" go install github.com/golangci/golangci-lint/v2/cmd/golangci-lint@$(linter_version)

clean:
	rm -rf bin dist "$(share)" "$(guest)" "$(cache)/demo" "$(cache)/bench" "$(cache)/bench-engines"

distclean: clean
	scripts/as-root rm -rf --one-file-system "$(cache)"
