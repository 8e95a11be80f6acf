// Package osthread runs code that changes its thread for good: its namespaces,
// its root or its seccomp filter. It imports nothing of runm's.
package osthread

import (
	"runtime"

	"golang.org/x/sys/unix"
)

// Run calls f on a thread of its own, which ends when f returns.
func Run(f func() error) error {
	done := make(chan error, 1)
	go func() {
		runtime.LockOSThread()
		if unix.Gettid() != unix.Getpid() {
			done <- f()
			return
		}
		// The runtime never ends the main thread, and /proc/self describes
		// it. While this goroutine holds it, the next one gets another.
		defer runtime.UnlockOSThread()
		done <- Run(f)
	}()
	return <-done
}
