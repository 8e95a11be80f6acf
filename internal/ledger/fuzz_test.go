package ledger

import (
	"os"
	"reflect"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/testbed/cost"
)

type sampleState struct {
	Path  string
	Files []FD
	When  time.Time
}

// Whatever a record holds, the next daemon can write again what it has read.
func FuzzRecord(f *testing.F) {
	whole, _ := appendEntry([]byte{version}, sampleState{"\xff", []FD{3}, time.Unix(1, 2).UTC()})
	whole, _ = appendEntry(whole, 7)
	for _, data := range [][]byte{whole, whole[:len(whole)-1], {version, 0xff, 0xff, 0xff, 0xff}, {version + 1}} {
		f.Add(data)
	}
	load := func(t *testing.T, fd int) (state sampleState, changes []int, ok bool) {
		pidfd, err := unix.PidfdOpen(os.Getpid(), 0)
		must(t, err)
		defer unix.Close(pidfd)
		left, err := (&Estate{pidfd: pidfd}).read(FD(fd), "test")
		if err == nil && len(left.entries) > 0 {
			changes, err = Read[int](left, &state)
			ok = err == nil
		}
		return sampleState{Path: state.Path, Files: state.Files}, changes, ok
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		fd, err := unix.MemfdCreate("fuzz", unix.MFD_CLOEXEC)
		must(t, err)
		defer unix.Close(fd)
		must(t, (&Record{fd: fd}).write(data))
		cost.AtMost(t, 200*len(data), func() { load(t, fd) })
		state, changes, ok := load(t, fd)
		if !ok {
			return
		}
		r, err := New("test", state)
		must(t, err)
		defer r.Close()
		for _, change := range changes {
			must(t, r.Append(change))
		}
		if again, changesAgain, ok := load(t, r.fd); !ok || !reflect.DeepEqual(again, state) || !reflect.DeepEqual(changesAgain, changes) {
			t.Errorf("%+v and %v came back as %+v and %v", state, changes, again, changesAgain)
		}
	})
}
