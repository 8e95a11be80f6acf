package cli

import (
	"fmt"
	"os"
	"sync/atomic"
	"time"

	"github.com/docker/go-units"
	"golang.org/x/sys/unix"
)

// progress counts the bytes written to it, and shows them if stderr is a terminal.
type progress struct {
	done, total atomic.Uint64
}

func isTerminal(f *os.File) bool {
	_, err := unix.IoctlGetTermios(int(f.Fd()), unix.TCGETS)
	return err == nil
}

func (p *progress) Write(b []byte) (int, error) {
	p.done.Add(uint64(len(b)))
	return len(b), nil
}

func (p *progress) String() string {
	done, total := p.done.Load(), p.total.Load()
	if total == 0 {
		return units.BytesSize(float64(done))
	}
	done = min(done, total)
	return fmt.Sprintf("%s of %s (%d%%)", units.BytesSize(float64(done)), units.BytesSize(float64(total)), 100*done/total)
}

// show keeps one line up to date until stop is called.
func (p *progress) show(verb string) (stop func()) {
	if !isTerminal(os.Stderr) {
		return func() {}
	}
	stopping, stopped := make(chan struct{}), make(chan struct{})
	go func() {
		defer close(stopped)
		for {
			select {
			case <-time.After(100 * time.Millisecond):
				fmt.Fprintf(os.Stderr, "\r%s %v\x1b[K", verb, p)
			case <-stopping:
				if p.done.Load() > 0 {
					fmt.Fprintf(os.Stderr, "\r%s %v\x1b[K\n", verb, p)
				}
				return
			}
		}
	}()
	return func() {
		close(stopping)
		<-stopped
	}
}
