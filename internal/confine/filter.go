package confine

/*
#include <stdlib.h>
#include "intercept.h"
*/
import "C"

import (
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"sync"
	"unsafe"

	"github.com/opencontainers/runc/libcontainer/configs"
	"github.com/opencontainers/runc/libcontainer/seccomp"
	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/osthread"
)

// maxFilters bounds a Compiler's cache. A node sees a handful of profiles.
const maxFilters = 64

// ErrNotify refuses a profile that hands system calls to a listener.
var ErrNotify = errors.New("a child's seccomp profile cannot use SCMP_ACT_NOTIFY; remove those rules, or start the container cold")

// Compiler turns seccomp profiles into filters, and remembers them. The zero
// value is ready, and safe for concurrent use.
type Compiler struct {
	mu      sync.Mutex
	filters map[[sha256.Size]byte]func() (*Filter, error)
}

// Filter returns the very filter that libcontainer loads for profile, or nil for
// a nil profile. Callers share the result, and must not change it.
func (c *Compiler) Filter(profile *configs.Seccomp) (*Filter, error) {
	if profile == nil {
		return nil, nil
	}
	text, err := json.Marshal(profile)
	if err != nil {
		return nil, err
	}
	key := sha256.Sum256(text)

	c.mu.Lock()
	get := c.filters[key]
	if get == nil {
		if c.filters == nil || len(c.filters) == maxFilters {
			c.filters = make(map[[sha256.Size]byte]func() (*Filter, error))
		}
		get = sync.OnceValues(func() (*Filter, error) { return compile(profile) })
		c.filters[key] = get
	}
	c.mu.Unlock()

	filter, err := get()
	if err != nil {
		// The cause may pass, as a lack of descriptors does.
		c.mu.Lock()
		delete(c.filters, key)
		c.mu.Unlock()
	}
	return filter, err
}

// compile has libcontainer, which can only compile and load in one step, do so
// on a thread where the load is intercepted.
func compile(profile *configs.Seccomp) (*Filter, error) {
	notifies := func(call *configs.Syscall) bool { return call != nil && call.Action == configs.Notify }
	if profile.DefaultAction == configs.Notify || slices.ContainsFunc(profile.Syscalls, notifies) {
		return nil, ErrNotify
	}

	in := (*C.struct_intercept)(C.malloc(C.sizeof_struct_intercept))
	defer C.free(unsafe.Pointer(in))
	in.len = 0
	err := osthread.Run(func() error {
		if errno := C.runm_intercept_begin(in); errno != 0 {
			return fmt.Errorf("listen for seccomp notifications (runm can't be under a listener itself): %w", unix.Errno(errno))
		}
		defer C.runm_intercept_end(in)
		_, err := seccomp.InitSeccomp(profile)
		return err
	})
	if err != nil {
		return nil, fmt.Errorf("unable to init seccomp: %w", err)
	}
	if in.len == 0 {
		return nil, errors.New("unable to init seccomp: libcontainer loaded no filter")
	}
	return &Filter{
		BPF:   C.GoBytes(unsafe.Pointer(&in.filter), C.int(in.len*instructionSize)),
		Flags: uint32(in.flags),
	}, nil
}
