// Package engines tests runm and its shim under real Docker, containerd, ctr,
// nerdctl and crictl. The test bed takes a Debian tree for its root, so every
// engine, and runm, runs with its default paths. It imports nothing of this
// module but the test bed.
//
// The tests have the build tag engines. `make test-engines` fetches what they
// run, and sets:
//
//	RUNM_BIN      a directory with runm, mitosisd and the shim
//	RUNM_ENGINES  what scripts/fetch-engines made
package engines
