// Package warden kills a daemon's children if the daemon dies, before they can
// read a page that nobody serves. It imports only host.
//
// The warden is a small process that shares the daemon's descriptor table. So
// every userfaultfd outlives the daemon, even one that it had only just read
// from a fork event, and a fault waits until the warden has ended its child.
package warden

/*
#include <stdlib.h>
#include "warden.h"
*/
import "C"

import (
	"errors"
	"fmt"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/host"
)

// MaxChildren is how many children one warden can have in its care.
const MaxChildren = 1 << 16

// Warden is the daemon's handle on its warden, which it replaces if that dies.
type Warden struct {
	config C.struct_warden
	table  []byte
	wards  []C.struct_ward
	ended  chan struct{}

	mu      sync.Mutex
	pid     int // zero while there is none
	closing bool
	free    []int
	used    int
}

// Start starts a warden. Before it kills a child, it writes reason to a new
// file of the given name in that child's directory.
func Start(file, reason string) (*Warden, error) {
	daemon, err := unix.PidfdOpen(os.Getpid(), 0)
	if err != nil {
		return nil, os.NewSyscallError("pidfd_open", err)
	}
	table, err := unix.Mmap(-1, 0, MaxChildren*C.sizeof_struct_ward, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED|unix.MAP_ANON)
	if err != nil {
		unix.Close(daemon)
		return nil, os.NewSyscallError("mmap", err)
	}
	w := &Warden{table: table, ended: make(chan struct{})}
	w.wards = unsafe.Slice((*C.struct_ward)(unsafe.Pointer(&table[0])), MaxChildren)
	w.config = C.struct_warden{
		daemon:  C.int(daemon),
		wards:   &w.wards[0],
		slots:   MaxChildren,
		file:    C.CString(file),
		reason:  C.CString(reason),
		cmdline: C.size_t(len(strings.Join(os.Args, " ")) + 1),
	}
	if err := w.spawn(); err != nil {
		w.release()
		return nil, err
	}
	go w.supervise()
	return w, nil
}

func (w *Warden) spawn() error {
	pid, err := C.warden_start(w.config)
	if pid < 0 {
		return fmt.Errorf("start the warden: %w", err)
	}
	w.pid = int(pid)
	// A kill of the daemon's whole cgroup must miss it too. Where it can't
	// leave, it is still of use.
	_ = host.LeaveCgroups(w.pid)
	return nil
}

func (w *Warden) supervise() {
	defer close(w.ended)
	for {
		if w.pid == 0 {
			time.Sleep(100 * time.Millisecond)
		} else if errors.Is(unix.Waitid(unix.P_PID, w.pid, nil, unix.WEXITED|unix.WNOWAIT, nil), unix.EINTR) {
			continue
		}

		// The pid stays reserved until it is reaped, under the lock.
		w.mu.Lock()
		if w.pid != 0 {
			_, _ = unix.Wait4(w.pid, nil, 0, nil)
			w.pid = 0
		}
		closing := w.closing
		if !closing {
			_ = w.spawn() // Guard reports a warden that is still missing.
		}
		w.mu.Unlock()
		if closing {
			return
		}
	}
}

// Guard puts a child into the warden's care. The descriptors must stay open
// until dismiss has been called. Under cgroup v1 a paused child dies only once
// its freezer.state is thawed; freezer is that file, or -1.
func (w *Warden) Guard(pidfd, dirfd, freezer int) (dismiss func(), err error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	slot := w.used
	switch {
	case w.pid == 0:
		return nil, errors.New("the node's warden has died, and a new one could not be started; is the machine out of pids?")
	case len(w.free) > 0:
		slot, w.free = w.free[len(w.free)-1], w.free[:len(w.free)-1]
	case w.used == MaxChildren:
		return nil, fmt.Errorf("the node has its limit of %d children", MaxChildren)
	default:
		w.used++
	}

	w.wards[slot].dirfd, w.wards[slot].freezer = C.int(dirfd), C.int(freezer)
	inUse := (*int32)(unsafe.Pointer(&w.wards[slot].pidfd))
	atomic.StoreInt32(inUse, int32(pidfd))
	return func() {
		atomic.StoreInt32(inUse, 0)
		w.mu.Lock()
		defer w.mu.Unlock()
		w.free = append(w.free, slot)
	}, nil
}

// Close ends the warden. Every child must have been dismissed.
func (w *Warden) Close() {
	w.mu.Lock()
	w.closing = true
	if w.pid != 0 {
		_ = unix.Kill(w.pid, unix.SIGKILL)
	}
	w.mu.Unlock()
	<-w.ended
	w.release()
}

func (w *Warden) release() {
	unix.Close(int(w.config.daemon))
	_ = unix.Munmap(w.table)
	C.free(unsafe.Pointer(w.config.file))
	C.free(unsafe.Pointer(w.config.reason))
}
