// Package warden keeps a node's children through the death of its daemon, or kills
// them before they can read a page that nobody serves. It imports only host and
// procfs.
//
// The warden is a small process that shares the daemon's descriptor table. So every
// store and userfaultfd outlives the daemon, even one that it had only just read from
// a fork event, and faults wait. The warden then starts a stand-in. That, or any
// other daemon, takes over the descriptors and ends the warden.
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
	texts  []*C.char

	daemon, posts *os.File
	predecessors  []Predecessor

	mu      sync.Mutex
	pid     int // zero while there is none
	closing bool
	free    []int
	used    int
}

// Config is what a warden needs to know.
type Config struct {
	// Before it kills a child, it writes Reason to a new ReasonFile in the child's directory.
	ReasonFile, Reason string
	// Posts is a file for wardens alone. A daemon has a flock on Lock while it lives.
	Posts, Lock string
	// StandIn is a command of up to four words, or none, and Log takes its output.
	StandIn []string
	Log     string
}

// Start starts a warden, which does nothing until Relieve. The caller has the Lock.
func Start(config Config) (_ *Warden, err error) {
	w := &Warden{ended: make(chan struct{})}
	defer func() {
		if err != nil {
			w.release()
		}
	}()
	if w.posts, err = os.OpenFile(config.Posts, os.O_RDWR|os.O_CREATE, 0o600); err != nil {
		return nil, err
	}
	if w.predecessors, err = findPredecessors(w.posts); err != nil {
		return nil, fmt.Errorf("find the last daemon's warden: %w", err)
	}
	daemon, err := unix.PidfdOpen(os.Getpid(), 0)
	if err != nil {
		return nil, os.NewSyscallError("pidfd_open", err)
	}
	w.daemon = os.NewFile(uintptr(daemon), "pidfd")
	const size = MaxChildren * C.sizeof_struct_ward
	if w.table, err = unix.Mmap(-1, 0, size+C.sizeof_int, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED|unix.MAP_ANON); err != nil {
		return nil, os.NewSyscallError("mmap", err)
	}
	w.wards = unsafe.Slice((*C.struct_ward)(unsafe.Pointer(&w.table[0])), MaxChildren)
	score, _ := os.ReadFile("/proc/self/oom_score_adj") // Else a stand-in has the warden's.
	w.config = C.struct_warden{
		daemon: C.int(daemon), wards: &w.wards[0], slots: MaxChildren,
		file: w.text(config.ReasonFile), reason: w.text(config.Reason),
		cmdline: C.size_t(len(strings.Join(os.Args, " ")) + 1),
		on_duty: (*C.int)(unsafe.Pointer(&w.table[size])), posts: C.int(w.posts.Fd()),
		lock: w.text(config.Lock), log: w.text(config.Log), oom_score: w.text(string(score)),
	}
	if last := w.Predecessor(); last != nil {
		w.config.generation = C.long(last.generation + 1)
	}
	for i, word := range config.StandIn {
		w.config.stand_in[i] = w.text(word)
	}
	if err := w.spawn(); err != nil {
		return nil, err
	}
	go w.supervise()
	return w, nil
}

func (w *Warden) text(s string) *C.char {
	w.texts = append(w.texts, C.CString(s))
	return w.texts[len(w.texts)-1]
}

// Predecessor returns the warden that has what the last daemon left, or nil.
func (w *Warden) Predecessor() *Predecessor {
	if len(w.predecessors) == 0 {
		return nil
	}
	return &w.predecessors[len(w.predecessors)-1]
}

// Relieve puts this warden on duty, once the ledger and the wards are complete, and
// ends its predecessors.
func (w *Warden) Relieve() error {
	w.mu.Lock()
	failed, err := C.warden_post(w.config.posts, w.config.generation, C.int(w.pid))
	if failed == 0 {
		atomic.StoreInt32((*int32)(unsafe.Pointer(w.config.on_duty)), 1)
	}
	w.mu.Unlock()
	if failed != 0 {
		return fmt.Errorf("post the warden: %w", err)
	}
	for _, p := range w.predecessors {
		p.dismiss()
	}
	w.predecessors = nil
	return nil
}

func (w *Warden) spawn() error {
	pid, err := C.warden_start(w.config)
	if pid < 0 {
		return fmt.Errorf("start the warden: %w", err)
	}
	w.pid = int(pid)
	if *w.config.on_duty != 0 {
		C.warden_post(w.config.posts, w.config.generation, pid) // It tries again when it is needed.
	}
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

// Guard puts a process into the warden's care. The descriptors must stay open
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
	w.daemon.Close()
	w.posts.Close()
	_ = unix.Munmap(w.table) // It may not be mapped.
	for _, text := range w.texts {
		C.free(unsafe.Pointer(text))
	}
	for _, p := range w.predecessors {
		unix.Close(p.Pidfd)
	}
}
