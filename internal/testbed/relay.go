package testbed

import (
	"bytes"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"
)

// relayBatch is how many frames a relay reads before it looks at the clock.
const relayBatch = 64

// A relay carries frames from one tap to another.
type relay struct {
	from, to int
	faults   atomic.Pointer[saboteur]
	held     []heldFrame // oldest first
	err      error       // why run ended early
}

type heldFrame struct {
	frame []byte
	due   time.Time
}

// run relays until the descriptor stop is readable. It sleeps in ppoll because
// the timers of an idle Go program are up to a millisecond late.
func (r *relay) run(stop int) {
	buf := make([]byte, ethernetHeader+maxMTU)
	fds := []unix.PollFd{{Fd: int32(r.from), Events: unix.POLLIN}, {Fd: int32(stop), Events: unix.POLLIN}}
	for r.err == nil && fds[1].Revents == 0 {
		r.err = r.receive(buf)
		if _, err := unix.Ppoll(fds, r.release(), nil); err != nil && !errors.Is(err, unix.EINTR) {
			r.err = fmt.Errorf("poll a tap: %w", err)
		}
	}
}

func (r *relay) receive(buf []byte) error {
	for range relayBatch {
		size, err := unix.Read(r.from, buf)
		if errors.Is(err, unix.EAGAIN) {
			break
		}
		if err != nil {
			return fmt.Errorf("read a tap: %w", err)
		}
		r.forward(buf[:size])
	}
	return nil
}

func (r *relay) forward(frame []byte) {
	if !isIP(frame) {
		r.send(frame)
		return
	}
	faults := r.faults.Load()
	switch frame = faults.apply(frame); {
	case frame == nil:
	case faults.Delay == 0 && len(r.held) == 0:
		r.send(frame)
	default:
		r.held = append(r.held, heldFrame{bytes.Clone(frame), time.Now().Add(faults.Delay)})
	}
}

// release sends the frames that are due. It returns the time until the next one
// is, or nil if none is left.
func (r *relay) release() *unix.Timespec {
	for len(r.held) > 0 {
		if wait := time.Until(r.held[0].due); wait > 0 {
			return new(unix.NsecToTimespec(wait.Nanoseconds()))
		}
		r.send(r.held[0].frame)
		r.held[0] = heldFrame{}
		r.held = r.held[1:]
	}
	return nil
}

func (r *relay) send(frame []byte) {
	_, _ = unix.Write(r.to, frame) // A frame that the kernel refuses is lost, as on any wire.
}
