package store

import (
	"bytes"
	"context"
	"os"
	"slices"
	"sync"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/ledger"
	"github.com/runm-project/runm/internal/span"
)

type ones struct{}

func (ones) ReadPages(_ context.Context, _ span.Set, buf []byte) error {
	copy(buf, bytes.Repeat([]byte{1}, len(buf)))
	return nil
}

func page(n uint64) span.Set { return span.Set{span.Page(n * 2 * span.PageSize)} }

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func newCache(t *testing.T, pages ...uint64) *Store {
	t.Helper()
	s, err := New()
	must(t, err)
	t.Cleanup(s.Close)
	s.AllowEviction()
	_, err = s.Save()
	must(t, err)
	for _, n := range pages {
		must(t, s.Fill(t.Context(), page(n), ones{}))
	}
	return s
}

func TestEvictionTakesTheOldestThatIsNotPinned(t *testing.T) {
	s := newCache(t, 3, 1, 2, 0)
	unpin := s.Pin(page(1))
	freed, err := s.Evict(2 * span.PageSize)
	must(t, err)
	if freed != 2*span.PageSize || !slices.Equal(s.held, slices.Concat(page(0), page(1))) {
		t.Errorf("it freed %d bytes, and holds %v", freed, s.held)
	}
	unpin()
	if _, err := s.Evict(1 << 30); err != nil || s.Bytes() != 0 {
		t.Errorf("it holds %v (%v)", s.held, err)
	}
}

func TestPinnedReadsNeverSeeAHole(t *testing.T) {
	s := newCache(t)
	var readers sync.WaitGroup
	for reader := range uint64(4) {
		readers.Go(func() {
			buf := make([]byte, span.PageSize)
			for i := range uint64(2000) {
				pages := page((i + reader) % 3)
				unpin := s.Pin(pages)
				err := s.Fill(t.Context(), pages, ones{})
				if err == nil {
					err = Each(pages, buf, s.File().ReadAt)
				}
				unpin()
				if _, evictErr := s.Evict(1 << 30); err != nil || evictErr != nil || bytes.IndexByte(buf, 0) >= 0 {
					t.Errorf("read %v: %v, %v", buf[:4], err, evictErr)
					return
				}
			}
		})
	}
	readers.Wait()
}

func TestRecoveredStoreHoldsWhatWasRecorded(t *testing.T) {
	s := newCache(t, 0, 1, 2)
	_, err := s.Evict(1)
	must(t, err)
	_, err = s.cache.WriteAt([]byte("torn"), int64(page(7)[0].Start))
	must(t, err)

	pidfd, err := unix.PidfdOpen(os.Getpid(), 0)
	must(t, err)
	defer unix.Close(pidfd)
	estate, err := ledger.Open(os.Getpid(), pidfd)
	must(t, err)
	next, err := Recover(estate, s.record.FD(), InMemfd)
	must(t, err)
	defer next.Close()
	if !slices.Equal(next.held, slices.Concat(page(1), page(2))) {
		t.Errorf("it holds %v", next.held)
	}
}
