package leanpool_test

import (
	"fmt"
	"log"
	"net"
	"runtime"

	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/leanpool"
)

func Example() {
	want := leanpool.Namespaces{Network: true}
	pool, err := leanpool.New(leanpool.Config{Size: 8, Namespaces: want})
	if err != nil {
		log.Panic(err)
	}
	defer pool.Close()

	// Take never waits, so make what the pool didn't have ready.
	shell := pool.Take()
	if shell.Network == nil {
		if shell, err = leanpool.NewShell(want); err != nil {
			log.Panic(err)
		}
	}
	defer shell.Close()

	done := make(chan struct{})
	go func() {
		defer close(done)
		runtime.LockOSThread() // The thread ends with the goroutine.
		if err := unix.Setns(int(shell.Network.Fd()), unix.CLONE_NEWNET); err != nil {
			log.Panic(err)
		}
		lo, err := net.InterfaceByName("lo")
		if err != nil {
			log.Panic(err)
		}
		fmt.Println("loopback is up:", lo.Flags&net.FlagUp != 0)
	}()
	<-done
	// Output: loopback is up: true
}
