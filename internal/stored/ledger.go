package stored

import (
	"encoding/binary"
	"fmt"
	"os"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/ledger"
)

// KeepRecord is Format.Keep for a kind of record in the ledger, with one change.
func KeepRecord[State, Change any](t *testing.T, kind string) {
	t.Helper()
	type entries struct {
		State   State
		Changes []Change
	}
	Format[entries]{
		Header: "\x01",
		Encode: func(e entries) ([]byte, error) {
			r, err := ledger.New(kind, e.State)
			must(t, err)
			defer r.Close()
			for _, change := range e.Changes {
				must(t, r.Append(change))
			}
			return os.ReadFile(fmt.Sprint("/proc/self/fd/", r.FD()))
		},
		Decode: func(b []byte) (e entries, _ error) {
			left, err := inherit(t, kind, b)
			if err == nil {
				e.Changes, err = ledger.Read[Change](left, &e.State)
			}
			return e, err
		},
		Unframe: func(b []byte) (values []byte) {
			for len(b) > 0 {
				end := 4 + binary.BigEndian.Uint32(b)
				values, b = append(values, b[4:end]...), b[end:]
			}
			return values
		},
	}.Keep(t, "ledger-"+kind+".b64")
}

// inherit finds a record as the next daemon does, with this process for the warden.
func inherit(t *testing.T, kind string, record []byte) (*ledger.Left, error) {
	t.Helper()
	fd, err := unix.MemfdCreate("runm-ledger:"+kind, unix.MFD_CLOEXEC)
	must(t, err)
	defer unix.Close(fd)
	_, err = unix.Write(fd, record)
	must(t, err)
	pidfd, err := unix.PidfdOpen(os.Getpid(), 0)
	must(t, err)
	defer unix.Close(pidfd)
	estate, err := ledger.Open(os.Getpid(), pidfd)
	if err != nil {
		return nil, err
	}
	return estate.Record(ledger.FD(fd))
}
