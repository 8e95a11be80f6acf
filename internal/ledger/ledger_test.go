package ledger

import (
	"os"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func ownEstate(t *testing.T) (*Estate, error) {
	t.Helper()
	pidfd, err := unix.PidfdOpen(os.Getpid(), 0)
	must(t, err)
	t.Cleanup(func() { unix.Close(pidfd) })
	return Open(os.Getpid(), pidfd)
}

func reread(t *testing.T, r *Record) (state string, changes []int) {
	t.Helper()
	estate, err := ownEstate(t)
	must(t, err)
	if left, err := estate.Record(r.FD()); err == nil {
		changes, err = Read[int](left, &state)
		must(t, err)
	}
	return state, changes
}

func TestEntryThatWasCutShortDoesNotCount(t *testing.T) {
	r, err := New("test", "\xffstate")
	must(t, err)
	defer r.Close()
	ends := []int64{r.Size()}
	for _, change := range []int{1000, 2000} {
		must(t, r.Append(change))
		ends = append(ends, r.Size())
	}
	for size := r.Size(); size >= 0; size-- {
		must(t, unix.Ftruncate(r.fd, size))
		whole, _ := slices.BinarySearch(ends, size+1)
		state, changes := reread(t, r)
		if (state == "\xffstate") != (whole > 0) || !slices.Equal(changes, []int{1000, 2000}[:max(whole-1, 0)]) {
			t.Fatalf("%d bytes read as %q and %v", size, state, changes)
		}
	}
}

func TestCompactionKeepsTheNumber(t *testing.T) {
	r, err := New("test", "old")
	must(t, err)
	defer r.Close()
	fd := r.FD()
	for i := range slack {
		must(t, r.Append(i))
		r.Compact(func() any { return "new" })
	}
	if state, changes := reread(t, r); r.FD() != fd || state != "new" || r.Size() > 2*slack || changes[len(changes)-1] != slack-1 {
		t.Errorf("record %d has %d bytes, and the state %q", r.FD(), r.Size(), state)
	}
}

func TestNewerVersionIsRefused(t *testing.T) {
	r, err := New("test", "")
	must(t, err)
	defer r.Close()
	_, err = unix.Pwrite(r.fd, []byte{version + 1}, 0)
	must(t, err)
	if _, err := ownEstate(t); err == nil || !strings.Contains(err.Error(), "version 2") {
		t.Errorf("got %v", err)
	}
}
