package stub

import (
	"math"
	"strings"
	"testing"

	"golang.org/x/sys/unix"
)

// A count that wrapped would land a thread among the steps of another.
func TestAStepPassesOverAllOfItsBodyOrIsRefused(t *testing.T) {
	run := func(steps int) error {
		s := spawn(t)
		p := s.Program()
		p.Call("fail", unix.SYS_CLOSE, -1).Tolerate(unix.EBADF).Then(func() {
			for range steps {
				p.Call("run the body", unix.SYS_CLOSE, -1)
			}
		})
		_, err := s.Run(t.Context(), p)
		return err
	}
	if err := run(math.MaxUint16); err != nil {
		t.Error(err)
	}
	if err := run(math.MaxUint16 + 1); err == nil || !strings.Contains(err.Error(), "limit of 65535") {
		t.Errorf("got %v", err)
	}
}

func TestAProgramThatDoesNotFitIsRefused(t *testing.T) {
	p := NewProgram(DefaultBase)
	p.Bytes(make([]byte, arenaSize))
	if _, err := p.encode(); err == nil || !strings.Contains(err.Error(), "the limit is 64 MiB") {
		t.Errorf("got %v", err)
	}
}
