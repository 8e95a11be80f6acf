// Package kernel tests mitosis.ko, and forks by RDMA between two QEMU guests. The
// tests run in one guest, and drive the other through a copy of themselves.
//
// They have the build tag guest. `make test-kernel` boots the guests, and sets:
//
//	RUNM_BIN            a directory with runm and mitosisd
//	RUNM_TEST_PROGRAMS  a directory with testdata/*.c and the integration tests' programs, compiled
//	RUNM_TEST_AGENT     in the other guest
//	RUNM_TEST_CYCLES    how many seeds the leak test takes through a real daemon
//	MITOSIS_KO          the module
package kernel
